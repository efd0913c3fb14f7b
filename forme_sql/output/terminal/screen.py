"""Paragraphs and tables on a terminal. Text is never read as markup, and no number is cut."""

import io
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from forme_sql.output import formats

_WIDEST = 100  # for prose
_HANG = 2
_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "—": "-", "×": "x", "…": "...", "‘": "'", "’": "'", "“": '"', "”": '"'}
)


class Line(NamedTuple):
    """A row of a table: a name, right-aligned figures, and a closing word in `style`."""

    name: str
    figures: Sequence[str] = ()
    word: str = ""
    style: str = ""


class Screen:
    def __init__(self, console: Console) -> None:
        self._console = console

    def blank(self) -> None:
        self._console.line()

    def paragraph(self, text: str, *, lead: str = "", style: str = "bold", indent: int = 0) -> None:
        """Wrapped text after a `lead` in `style`; its later lines hang."""
        whole = Text.assemble(
            (self._safe(lead), style), " " if lead and text else "", self._safe(text)
        )
        width = max(min(self._console.width, _WIDEST) - indent, 20)
        # The first line alone has the whole width.
        first = whole.wrap(self._console, width, overflow="fold")[0]
        rest = whole[len(first) :]
        rest = rest[len(rest) - len(rest.plain.lstrip(" ")) :]
        self._print(Text(" " * indent) + first)
        for line in rest.wrap(self._console, width - _HANG, overflow="fold") if rest else ():
            self._print(Text(" " * (indent + _HANG)) + line)

    def table(self, header: Line, lines: Sequence[Line]) -> None:
        """Columns close up to make room for names. One still too long gets a line to itself."""
        rows = [line._replace(name=self._safe(line.name)) for line in (header, *lines)]
        widths = [
            max(len(row.figures[i]) for row in rows if row.figures)
            for i in range(len(header.figures))
        ]
        word_width = max(len(row.word) for row in rows)
        gaps = len(widths) + bool(word_width)
        room = self._console.width - sum(widths) - word_width
        name_width = max((n for row in rows if (n := cell_len(row.name)) <= room - gaps), default=0)
        gap = " " * (2 if name_width + 2 * gaps <= room else 1)
        figures_end = name_width + sum(widths) + len(gap) * len(widths)
        for i, row in enumerate(rows):
            figures = gap.join(map(str.rjust, row.figures, widths)).lstrip()
            name, style = row.name, "" if i else "dim"
            if cell_len(name) + len(figures) >= figures_end:
                self.paragraph("", lead=name, style=style)
                name = ""
            text = Text(name + figures.rjust(figures_end - cell_len(name)), style=style)
            if text.append(gap).append(row.word, row.style).plain.strip():
                self._print(text)

    def _print(self, line: Text) -> None:
        line.rstrip()
        self._console.print(line, soft_wrap=True)

    def _safe(self, text: str) -> str:
        text, encoding = formats.printable(text), self._console.encoding
        if encoding.startswith("utf"):
            return text
        return text.translate(_PLAIN).encode(encoding, "backslashreplace").decode(encoding)


def as_text(show: Callable[[Console], None]) -> str:
    """What `show` prints, at 80 columns and with no colour."""
    text = io.StringIO()
    show(Console(file=text, width=80, color_system=None, force_jupyter=False))
    return text.getvalue().rstrip("\n")
