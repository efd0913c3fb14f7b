"""CSV, TSV and the like. DuckDB reads a regular UTF-8 file itself, and any other from a copy."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import TextIO

from sqlglot import exp

from forme_sql.errors import FormeError
from forme_sql.files.cache import cached_copy
from forme_sql.files.errors import UnclearFile
from forme_sql.files.layout import Layout, find_layout, split_rows
from forme_sql.files.needs import Needs
from forme_sql.files.nodes import table_function
from forme_sql.files.paths import literal
from forme_sql.files.shapes import TOTALS
from forme_sql.files.table import Table
from forme_sql.files.text import compression_of, duckdb_reads, encoding_of, open_text
from forme_sql.spec.file_format import FileFormat


@dataclass(frozen=True)
class Part:
    """One file that DuckDB can read. A copy keeps each row where the original has it."""

    origin: str
    path: Path
    layout: Layout


def open_part(path: Path, file_format: FileFormat, needs: Needs, irregular: bool) -> Part:
    layout = find_layout(path, encoding_of(path, file_format.encoding), file_format, needs)
    if duckdb_reads(path, layout.encoding) and not irregular:
        return Part(str(path), path, layout)

    def write(out: TextIO) -> None:
        csv.writer(out, delimiter=layout.delimiter).writerows(_regular_rows(path, layout))

    copy = cached_copy(path, layout, ".csv", write)
    return Part(str(path), copy, replace(layout, encoding="utf-8"))


def delimited_table(origin: str, parts: Sequence[Part], needs: Needs) -> Table:
    names = [needs.clean_names(part.layout.header, part.origin) for part in parts]
    columns = {name.lower(): name for header in reversed(names) for name in header}
    names = [[columns[name.lower()] for name in header] for header in names]
    alike: dict[tuple[tuple[str, ...], str, int, str], list[str]] = {}
    for part, header in zip(parts, names, strict=True):
        if absent := [name for name in columns.values() if needs.use(name) and name not in header]:
            raise FormeError(
                f"{part.origin} has no column {absent[0]!r}, which other files of {origin} have. "
                "Add it, or narrow the glob."
            )
        compression = compression_of(part.path) or "none"
        key = (tuple(header), part.layout.delimiter, part.layout.skip, compression)
        alike.setdefault(key, []).append(literal(part.path))

    def scan(types: Mapping[str, str]) -> exp.Expr:
        scans = [
            table_function(
                "read_csv",
                files if len(files) > 1 else files[0],
                auto_detect=False,
                header=True,
                delim=delimiter,
                quote='"',
                escape='"',
                skip=skip,
                compression=compression,
                hive_partitioning=False,
                columns={name: types.get(name, "VARCHAR") for name in header},
            )
            for (header, delimiter, skip, compression), files in alike.items()
        ]
        if len(scans) == 1:
            return scans[0]
        selects: list[exp.Query] = [exp.select("*").from_(each) for each in scans]
        return reduce(_union_by_name, selects).subquery()

    def locate(column: str, value: str) -> str | None:
        for part, header in zip(parts, names, strict=True):
            place = header.index(column)
            with open_text(part.path, "utf-8") as file:
                for number, row in enumerate(split_rows(file, part.layout.delimiter), 1):
                    below = number > part.layout.skip + 1
                    if below and len(row) > place and row[place].strip() == value.strip():
                        return f"{part.origin}, row {number:,}"
        return None

    ordered = dict.fromkeys(name for header in names for name in header)
    return Table(
        origin,
        scan,
        dict.fromkeys(ordered, "text"),
        untyped=frozenset(ordered),
        delimited=True,
        point_is_usual=all(part.layout.delimiter == "," for part in parts),
        locate=locate,
    )


def _union_by_name(first: exp.Query, second: exp.Query) -> exp.Query:
    return exp.Union(this=first, expression=second, distinct=False, by_name=True)


def _regular_rows(path: Path, layout: Layout) -> Iterator[list[str]]:
    """Each row at the header's width, or empty where it is blank or a note below the table."""
    width = len(layout.header)
    named = max(i for i, name in enumerate(layout.header, 1) if name.strip())
    note: FormeError | None = None
    number = 0
    with open_text(path, layout.encoding) as file:
        try:
            for number, row in enumerate(split_rows(file, layout.delimiter, strict=True), 1):
                if number <= layout.skip or not "".join(row).strip(" \t\0\x1a\xa0"):
                    yield []
                elif len(row) < named and _is_note(row):
                    note = note or _ragged(path, number, row, layout)
                    yield []
                elif len(row) < named or "".join(row[width:]).strip():
                    raise _ragged(path, number, row, layout)
                elif note:
                    raise note
                else:
                    yield (row + [""] * width)[:width]
        except csv.Error as error:
            raise FormeError(
                f"{path}, row {number + 1:,}: a quote is not closed, or has more text after it "
                f'({error}). Inside quotes, write a quote as "".'
            ) from None


def _is_note(row: Sequence[str]) -> bool:
    first = row[0].strip()
    prose = len(row) == 1 and " " in first and not first[0].isdigit()
    return prose or first.startswith(("#", "```")) or first.lower() in TOTALS


def _ragged(path: Path, number: int, row: Sequence[str], layout: Layout) -> FormeError:
    fix = (
        f"Put quotes around a value that holds {layout.delimiter!r}"
        if len(row) > len(layout.header)
        else "Complete or delete the row"
    )
    return UnclearFile(
        f"{path}, row {number:,}: {layout.delimiter.join(row)[:80]!r} has {len(row)} "
        f"field{'s' * (len(row) != 1)}, and the header in row {layout.skip + 1} has "
        f"{len(layout.header)}. {fix}; or if the header is misread, give `delimiter` or "
        "`header_row`.",
        "delimiter=CHARACTER",
    )
