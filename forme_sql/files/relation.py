"""A local file or a data frame as a DuckDB relation with the right kinds of column."""

from dataclasses import dataclass
from pathlib import Path

from sqlglot import exp

from forme_sql.columns import Columns
from forme_sql.errors import FormeError
from forme_sql.files.convert import convert
from forme_sql.files.delimited import delimited_table, open_part
from forme_sql.files.needs import Needs
from forme_sql.files.paths import Files, Format, find_files, format_of
from forme_sql.files.structured import frame_table, json_table, parquet_table
from forme_sql.files.table import Table
from forme_sql.files.text import DAMAGE
from forme_sql.spec.file_format import FileFormat
from forme_sql.warehouses.base import Warehouse
from forme_sql.warehouses.failures import RejectedInput


@dataclass(frozen=True)
class Relation:
    source: exp.Expr  # stands after FROM, with no alias
    columns: Columns


def read_file(path: Path, file_format: FileFormat, needs: Needs, warehouse: Warehouse) -> Relation:
    """Read a file, a glob or a folder of Parquet files. The source stands alone in any DuckDB."""
    try:
        path = path.absolute()
        path = path.resolve() if ".." in path.parts else path
        files = find_files(path)
        kind = _common_format(path, files)

        def read(irregular: bool) -> Relation:
            table = _table(str(path), files, kind, file_format, needs, warehouse, irregular)
            return Relation(*convert(table, file_format, needs, warehouse))

        try:
            return read(irregular=False)
        except RejectedInput:
            if kind != "csv":
                raise
        # A copy either mends what DuckDB stopped at, or names the row.
        return read(irregular=True)
    except RejectedInput as error:
        said = str(error).split("\n\n")[0].split("Try ")[0].strip()
        raise FormeError(f"{path} cannot be read. Correct it, or export it again. {said}") from None
    except DAMAGE as error:
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise FormeError(
            f"{path} cannot be read: {reason}. Check it, or export it again."
        ) from None


def read_frame(name: str, file_format: FileFormat, needs: Needs, warehouse: Warehouse) -> Relation:
    """Read a data frame that is registered under `name`."""
    return Relation(*convert(frame_table(name, needs, warehouse), file_format, needs, warehouse))


def _common_format(path: Path, files: Files) -> Format:
    formats = {format_of(file): file for file in files.paths}
    if len(formats) > 1:
        examples = " and ".join(file.name for file in formats.values())
        raise FormeError(f"{path} matches files of different formats: {examples}. Narrow it.")
    return next(iter(formats))


def _table(
    origin: str,
    files: Files,
    kind: Format,
    file_format: FileFormat,
    needs: Needs,
    warehouse: Warehouse,
    irregular: bool,
) -> Table:
    if kind == "parquet":
        return parquet_table(origin, files, needs, warehouse)
    if kind == "json":
        return json_table(origin, files.paths, file_format.encoding, needs, warehouse)
    if kind == "xlsx":
        from forme_sql.files.workbook import open_sheet  # openpyxl is slow to import

        parts = [open_sheet(path, file_format, needs) for path in files.paths]
    else:
        parts = [open_part(path, file_format, needs, irregular) for path in files.paths]
    return delimited_table(origin, parts, needs)
