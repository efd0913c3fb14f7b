"""The per-unit pieces of metrics. Pieces that metrics share are one object, computed once.

A `RowValue` is read from each event row. An `Aggregate` folds it over a unit's rows in a window.
A `UnitValue` combines aggregates. A `Component` is a unit value as a double, or its indicator.
"""

import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Literal, TypeVar, cast

from sqlglot import exp

from forme_sql.query.contexts import is_column_among
from forme_sql.query.dialects import Dialect

# `double` is cast to floating point. `number` keeps its type, so that it compares as in plain SQL,
# and so does `sum` unless it is a float, whose 32 bits would be too few for a total.
Use = Literal["double", "sum", "number", "any"]
Piece = TypeVar("Piece")

# Two names, their windows and `_x_` must fit Postgres's 63 characters.
_STEM_LENGTH = 19
_NULL_ONLY_OF_NULL = (
    *(exp.Paren, exp.Neg, exp.Add, exp.Sub, exp.Mul, exp.Least, exp.Greatest),
    *(exp.GT, exp.GTE, exp.LT, exp.LTE, exp.EQ, exp.NEQ),
)


@dataclass(frozen=True, eq=False)
class RowValue:
    name: str
    node: exp.Expr
    use: Use


@dataclass(frozen=True, eq=False)
class Aggregate:
    name: str
    function: type[exp.Func]
    value: RowValue | None  # None counts rows
    distinct: bool

    @property
    def additive(self) -> bool:
        return self.function in (exp.Sum, exp.Count) and not self.distinct


@dataclass(frozen=True, eq=False)
class UnitValue:
    name: str
    node: exp.Expr  # its columns are the names of `aggregates`
    aggregates: tuple[Aggregate, ...]
    # A row-level total needs no test for presence: it is 0 or NULL for an absent unit.
    only_if_present: bool


@dataclass(frozen=True, eq=False)
class Component:
    name: str
    value: UnitValue
    indicator: bool  # 1 where the value is not NULL; otherwise the value, whose NULL counts as 0


class Pieces:
    """Makes each piece once, under a name that says what it holds."""

    def __init__(
        self,
        dialect: Dialect,
        short_names: bool = False,
        one_row: bool = False,
        never_null: frozenset[str] = frozenset(),
    ) -> None:
        """`one_row`: no unit has more than one. `never_null` names columns, case-folded."""
        self.dialect, self.one_row = dialect, one_row
        self._never_null_columns = never_null
        self._short_names = short_names
        self._made: dict[Hashable, object] = {}
        self._names: set[tuple[str, str]] = set()
        self._subjects: dict[object, str] = {None: "rows"}
        self.row_count = self.aggregate(exp.Count, None)
        one = UnitValue("present", exp.Literal.number(1), (), only_if_present=True)
        self.present = Component(self._name("component", "present"), one, indicator=True)

    def row_value(self, node: exp.Expr, use: Use) -> RowValue:
        def make() -> RowValue:
            subject = _subject(column.name for column in node.find_all(exp.Column))
            stem = subject if isinstance(node, exp.Column) else f"{subject}_expr"
            value = RowValue(f"row_{self._name('row', stem)}", node.copy(), use)
            self._subjects[value] = subject
            return value

        return self._once(("row", self.dialect.sql(node), use), make)

    def aggregate(
        self, function: type[exp.Func], value: RowValue | None, distinct: bool = False
    ) -> Aggregate:
        if function is exp.Count and value and not distinct and self._never_null(value.node):
            return self.row_count

        def make() -> Aggregate:
            stem = f"{'distinct' if distinct else function.key}_{self._subjects[value]}"
            return Aggregate(f"unit_{self._name('aggregate', stem)}", function, value, distinct)

        return self._once(("aggregate", function.key, value, distinct), make)

    def unit_value(self, node: exp.Expr, aggregates: Iterable[Aggregate]) -> UnitValue:
        used = tuple(dict.fromkeys(aggregates))
        if isinstance(node, exp.Column) and used[0].function is not exp.Count:
            return self.total(used[0])
        stem = f"{_subject(self._subjects[a.value] for a in used)}_expr"
        key = ("unit", self.dialect.sql(node))
        return self._once(key, lambda: UnitValue(stem, node, used, only_if_present=True))

    def total(self, aggregate: Aggregate) -> UnitValue:
        stem, node = aggregate.name.removeprefix("unit_"), exp.column(aggregate.name)
        return self._once(("total", aggregate), lambda: UnitValue(stem, node, (aggregate,), False))

    def component(self, value: UnitValue, indicator: bool = False) -> Component:
        if indicator and self._never_null(value.node, value):
            return self.present
        stem = f"has_{value.name}" if indicator else value.name
        return self._once(
            ("component", value, indicator),
            lambda: Component(self._name("component", stem), value, indicator),
        )

    def _never_null(self, node: exp.Expr | None, value: UnitValue | None = None) -> bool:
        """Whether a present unit surely has a value. A wrong `False` only costs a column."""
        if isinstance(node, exp.Literal):
            return True
        if isinstance(node, _NULL_ONLY_OF_NULL):
            return all(self._never_null(part, value) for part in node.iter_expressions())
        if isinstance(node, exp.Coalesce):
            return any(self._never_null(part, value) for part in node.iter_expressions())
        if isinstance(node, exp.Case):
            branches = [node.args.get("default"), *(arm.args["true"] for arm in node.args["ifs"])]
            return all(self._never_null(branch, value) for branch in branches)
        if isinstance(node, exp.If):
            return all(self._never_null(node.args.get(arm), value) for arm in ("true", "false"))
        if isinstance(node, exp.Column) and value:
            aggregate = next(a for a in value.aggregates if a.name == node.name)
            keeps_a_value = aggregate.function in (exp.Sum, exp.Min, exp.Max, exp.Avg)
            if keeps_a_value and aggregate.value:
                return self._never_null(aggregate.value.node)
            return aggregate.function is exp.Count
        return is_column_among(node, self._never_null_columns)

    def _once(self, key: Hashable, make: Callable[[], Piece]) -> Piece:
        if key not in self._made:
            self._made[key] = make()
        return cast(Piece, self._made[key])

    def _name(self, kind: str, stem: str) -> str:
        stem = kind[0] if self._short_names else stem[:_STEM_LENGTH].rstrip("_")
        name = stem
        if self._short_names or (kind, name) in self._names:
            numbers = range(len(self._names) if self._short_names else 2, len(self._names) * 2 + 3)
            name = next(f"{stem}_{n}" for n in numbers if (kind, f"{stem}_{n}") not in self._names)
        self._names.add((kind, name))
        return name


def _subject(names: Iterable[str]) -> str:
    """Users' column names, reduced to what is safe in any identifier."""
    words = "_".join(sorted({"_".join(re.findall("[a-z0-9]+", name.lower())) for name in names}))
    return words if words[:1].isalpha() else f"value_{words}".strip("_")
