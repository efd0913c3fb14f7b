"""The keys that settle how a local file is read, where the file itself does not say."""

import codecs
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from forme_sql.spec.values import Label, OrShort, Text, label_text


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError(
            f"{name!r} is not an encoding. Use a name such as utf-8, windows-1252 or shift_jis."
        ) from None
    return codecs.lookup(name).name


def _delimiter(text: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text.lower(), text)
    if len(character) != 1 or not character.isascii() or character in '"\r\n\0':
        raise ValueError(f'{text!r} cannot separate fields. Give one character, as ";", or tab.')
    return character


def _spellings(value: object) -> object:
    values = value if isinstance(value, list | tuple) else [value]
    return [each for each in values if label_text(each)]


class FileFormat(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    encoding: Annotated[Text, AfterValidator(_encoding)] | None = None
    """A text file's encoding, such as windows-1251, where it is not Unicode or Windows-1252."""
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = None
    """The character between a text file's fields, or `tab` or `space`."""
    header_row: int | None = Field(default=None, ge=1, le=10_000)
    """The row of a text file or sheet that names the columns, counted from 1."""
    sheet: Label | None = None
    """The name of the sheet to read from an xlsx workbook."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, which says whether 1,234 is about one or about a thousand."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year in a date such as 01/02/2026."""
    missing: Annotated[list[Label], BeforeValidator(_spellings), OrShort(Label)] | None = None
    """The spellings of a missing value, in place of NULL, NA and the like."""
