"""Where a text file's table starts, and what separates its fields."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from forme_sql.files.errors import UnclearFile
from forme_sql.files.needs import Needs
from forme_sql.files.text import open_text
from forme_sql.spec.file_format import FileFormat

HEAD_ROWS = 100
DELIMITERS = ",;\t|"
_LONGEST_FIELD = 2_000_000  # DuckDB's own limit on a line


@dataclass(frozen=True)
class Layout:
    encoding: str
    delimiter: str
    skip: int  # the rows above the header
    header: tuple[str, ...]


def split_rows(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_FIELD))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def find_layout(path: Path, encoding: str, file_format: FileFormat, needs: Needs) -> Layout:
    with open_text(path, encoding) as file:
        lines = list(islice(file, HEAD_ROWS + (file_format.header_row or 0)))
    told = re.match(r'"?sep=([^\r\n"])', lines[0]) if lines else None
    candidates = []
    for delimiter in file_format.delimiter or (told[1] if told else DELIMITERS):
        with suppress(csv.Error):
            rows = list(split_rows(lines, delimiter))
            if header := find_header(rows, file_format.header_row, needs):
                score, skip = header
                candidates.append((score, Layout(encoding, delimiter, skip, tuple(rows[skip]))))
    if not candidates:
        raise UnclearFile(
            f"{path} has no row of column names where one was looked for. Add one, or give its "
            "number as `header_row`.",
            "header_row=NUMBER",
        )
    return max(candidates, key=lambda candidate: candidate[0])[1]


def find_header(
    rows: Sequence[Sequence[str]], header_row: int | None, needs: Needs
) -> tuple[tuple[int, ...], int] | None:
    """The likeliest header's score and position: the first row with the most names in it."""
    filled = [i for i, row in enumerate(rows) if any(cell.strip() for cell in row)]

    def score(position: int) -> tuple[int, ...]:
        row = rows[position]
        wanted = needs.count_in(row)
        below = [len(rows[i]) == len(row) for i in filled if i > position][:10]
        regular = len(row) > 1 and 2 * sum(below) >= max(len(below), 1)
        names = sum(_is_name(cell) for cell in row)
        # pandas and R leave the name of their index blank.
        names += not row[0].strip() and names == len(row) - 1
        # One match alone may be a value that is spelled like a column.
        return (wanted if wanted > 1 else 0, regular or len(filled) == 1, names, wanted, -position)

    places = [i for i in filled if header_row in (None, i + 1)]
    return max(((score(i), i) for i in places), default=None)


def _is_name(cell: str) -> bool:
    text = cell.strip()
    return any(map(str.isalpha, text)) and not re.fullmatch(r"[\d.,:+ TZeE-]{3,}", text)
