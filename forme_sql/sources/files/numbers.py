"""Columns of numbers, however they are written."""

from collections.abc import Iterable

from forme_sql.sources.files.column import Column, Unreadable
from forme_sql.sources.files.shapes import CURRENCIES, CURRENCY, GROUPING

# Shapes by the decimal mark that they prove: none, a point, a comma, or either, as in 1,234.
_WHOLE = {"integer", "long_integer", "zero_padded", "digits"}
_POINT = {"point", "whole_with_point", "exponent", "rounded", "comma_groups"}
_COMMA = {"comma", "rounded_comma", "point_groups"}
_EITHER = {"three_after_point", "three_after_comma"}
_FORMATTED = {"formatted", "percent", *CURRENCIES}
NUMBERS = _WHOLE | _POINT | _COMMA | _EITHER | _FORMATTED | {"nan", "not_finite"}

_CHOOSE = 'add `decimal: "."` or `decimal: ","` to name the decimal mark'


def strip_symbols(column: Column) -> bool:
    """Take off currency signs, per cent signs and spaces, and put the minus sign first."""
    found = column.found
    if len(currencies := sorted(found & CURRENCIES.keys())) > 1:
        raise Unreadable(
            column, "in different currencies. Convert them to one.", *([c] for c in currencies)
        )
    if "percent" in found and (others := found - {"percent", "nan", "not_finite"}):
        raise Unreadable(
            column, "with and without a per cent sign. Write all one way.", ["percent"], others
        )
    return bool(found & _FORMATTED) and column.repair(
        "percent" if "percent" in found else "formatted",
        r"REGEXP_REPLACE(REGEXP_REPLACE(x, signs, '', 'g'), negative, '-\1\2\3')",
        signs=rf"{CURRENCY}|{GROUPING}|\pZ|%",
        negative=r"^\((.*)\)$|^(.*)-$|^−(.*)$",
    )


def marks_shown(columns: Iterable[Column]) -> set[str]:
    """The decimal marks that some cell of these columns proves."""
    found = {shape for column in columns for shape in column.found}
    return {mark for mark, shapes in ((".", _POINT), (",", _COMMA)) if found & shapes}


def read_numbers(column: Column, stated: str | None, shown: set[str], point_is_usual: bool) -> None:
    """Settle a column whose cells are all numbers. `shown` are the marks of the whole file."""
    found = column.found
    if not found and not column.stated:
        # An empty column has no kind to find. A bare NULL can be summed, or compared with text.
        column.rewrite("NULL")
        column.settle("integer")
        return
    if left := found & _FORMATTED:
        raise Unreadable(column, "which is not a number. Correct it.", left)
    mark = stated or _mark(column, shown, point_is_usual)
    if wrong := found & (_COMMA if mark == "." else _POINT):
        raise Unreadable(
            column,
            f'which does not fit `decimal: "{mark}"`. Correct the value or the key.',
            wrong,
            setting="decimal=," if mark == "." else "decimal=.",
        )
    groups = {"three_after_comma", "comma_groups"}
    decimals = {"three_after_point"}
    if mark == ",":
        groups, decimals = {"three_after_point", "point_groups"}, {"three_after_comma"}
    if found & groups:
        column.rewrite("REPLACE(x, mark, '')", mark="," if mark == "." else ".")
    if mark == "," and found & (_COMMA | decimals):
        column.rewrite("REPLACE(x, ',', '.')")

    fractions = found - _WHOLE - (groups & _EITHER)
    if column.stated == "integer":
        if fractions := fractions - {"whole_with_point"} - groups:
            raise Unreadable(
                column,
                f"which is not a whole number. Use {column.state('float')}.",
                fractions,
            )
    elif column.stated or "percent" in column.repairs:
        fractions = {"stated"}
    if fractions or "digits" in found:
        column.settle("float", "DOUBLE")
    else:
        column.settle("integer", "HUGEINT" if "long_integer" in found else "BIGINT")
    if "percent" in column.repairs:
        column.kind = "float"
        column.rewrite("x / 100")


def _mark(column: Column, shown: set[str], point_is_usual: bool) -> str:
    """The decimal mark that the column's own cells prove, or else those of the other columns."""
    found = column.found
    points = found & (_POINT | ({"three_after_point"} if point_is_usual else set()))
    if points and found & _COMMA:
        raise Unreadable(
            column,
            f"with different decimal marks. Write all one way, or {_CHOOSE}.",
            points,
            found & _COMMA,
            setting="decimal=.",
        )
    if own := marks_shown([column]):
        return own.pop()
    if not found & _EITHER:
        return "."
    if point_is_usual and found & _EITHER == {"three_after_point"}:
        if "," not in shown:
            return "."
    elif len(shown) == 1:
        return next(iter(shown))
    raise Unreadable(
        column,
        f"where the mark could set off decimals or thousands. To settle it, {_CHOOSE}.",
        found & _EITHER,
        setting="decimal=.",
    )
