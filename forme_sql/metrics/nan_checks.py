"""The columns in which to look for NaN and infinity, which `LEAST` or `>` would hide."""

import re

from sqlglot import exp

from forme_sql.metrics.aggregates import SOURCE
from forme_sql.sql.contexts import function_name, wants_number

_SPELLS_NAN = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)
_TESTS_NAN = re.compile(r"is_?(nan|finite|inf)", re.IGNORECASE)


def columns_to_check(metric: exp.Expr) -> dict[tuple[str, exp.Column], bool]:
    """Each source and column whose values matter, and whether it is surely a number.

    Beside `-` or another column it may be a date or text, and then only its type can tell.
    """
    handled = {
        column.name.casefold()
        for test in map(_test_for_nan, metric.dfs())
        for column in (test.find_all(exp.Column) if test else ())
    }
    found: dict[tuple[str, exp.Column], bool] = {}
    for column in sorted(metric.find_all(exp.Column), key=lambda column: column.name):
        only_counted = isinstance(column.parent, exp.Count | exp.Distinct | exp.Is)
        if not only_counted and column.name.casefold() not in handled:
            key = column.meta.get(SOURCE, ""), column
            found[key] = found.get(key, False) or wants_number(column)
    return found


def _test_for_nan(node: exp.Expr) -> exp.Expr | None:
    """The expression in which the analyst deals with NaN already, if this node shows one."""
    if node.is_string and _SPELLS_NAN.fullmatch(node.name):
        return node.find_ancestor(exp.Predicate, exp.Nullif)
    return node if _TESTS_NAN.fullmatch(function_name(node)) else None
