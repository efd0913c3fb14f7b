"""Whether units have several rows, and whether rows that are exactly alike are copies."""

from typing import Literal, NamedTuple

from sqlglot import exp

from forme_sql.draft import vocabulary
from forme_sql.draft.data import Data
from forme_sql.draft.profile import Profile
from forme_sql.draft.roles import Roles

# Among this many different amounts, a unit seldom has the same one twice.
_MANY_VALUES = 100


class Repeats(NamedTuple):
    rows: int  # how many rows repeat another exactly
    are_copies: bool  # too alike to be separate events
    # What a unit has in a period: one row, copies of one row, or a log of different rows.
    shape: Literal["one", "copies", "log"]

    @property
    def harm_metrics(self) -> bool:
        """Copies of a unit's only row do no harm, since the metrics take its value once."""
        return self.are_copies and self.shape != "copies"


def find_repeats(data: Data, profiles: list[Profile], roles: Roles) -> Repeats:
    cell = [name for name in (roles.unit, roles.period) if name]
    keys = [p.name for p in profiles if p in roles.times or vocabulary.is_id(p.words)]
    keys += [p.name for p in profiles if not cell and p.kind == "text"]

    # Rows with no id are left out of an analysis, so they are left out here.
    identified = data.label(roles.unit).is_(exp.Null()).not_() if roles.unit else None

    def combinations(*names: str) -> int:
        return data.count_different([*cell, *names], identified)

    rows = roles.units[0].filled if roles.unit else profiles[0].rows
    different = combinations(*(p.name for p in profiles if not p.is_index))
    repeated = rows - different
    if cell and roles.is_unit_settled and (cells := combinations()) >= different:
        return Repeats(repeated, bool(repeated), "one" if cells >= rows else "copies")
    if not cell and different < rows / 2:
        # With no id, rows that are alike are just units that did the same.
        return Repeats(0, False, "one")
    # Where a time or an id tells a unit's different rows apart, it would tell real repeats apart.
    are_copies = bool(repeated) and (
        any(combinations(key) >= 0.99 * different for key in keys)
        or (bool(cell) and _amounts_repeat(data, profiles))
    )
    return Repeats(repeated, are_copies, "log" if cell else "one")


def _amounts_repeat(data: Data, profiles: list[Profile]) -> bool:
    """Whether the repeated rows hold over 1% of the amounts in a column of many values."""
    names = [p.name for p in profiles if not p.is_index]
    return any(
        data.count_different(names, where=data.column(p.name).neq(0)) < 0.99 * p.nonzero
        for p in profiles
        if p.is_measure and p.distinct >= _MANY_VALUES
    )
