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
    # A unit's rows are counted within each period, where a column names one.
    identity = [name for name in (roles.unit, roles.period) if name]
    keys = [p.name for p in profiles if p in roles.times or vocabulary.is_id(p.words)]
    keys += [p.name for p in profiles if not identity and p.kind == "text"]

    # Rows with no id are left out of an analysis, so they are left out here.
    identified = data.label(roles.unit).is_(exp.Null()).not_() if roles.unit else None

    def combinations(*names: str) -> int:
        return data.count_different([*identity, *names], identified)

    rows = roles.units[0].filled if roles.unit else profiles[0].rows
    different = combinations(*(p.name for p in profiles if not p.is_index))
    repeated = rows - different
    if identity and roles.chosen.is_settled and (identities := combinations()) >= different:
        return Repeats(repeated, bool(repeated), "one" if identities >= rows else "copies")
    if not identity and different < rows / 2:
        # With no id, rows that are alike are just units that did the same.
        return Repeats(0, False, "one")
    # If a time or an id differs between nearly all of a unit's other rows, then separate events
    # would differ in it too, so rows that do not are copies.
    are_copies = bool(repeated) and (
        any(combinations(key) >= 0.99 * different for key in keys)
        or (bool(identity) and _amounts_repeat(data, profiles))
    )
    return Repeats(repeated, are_copies, "log" if identity else "one")


def _amounts_repeat(data: Data, profiles: list[Profile]) -> bool:
    """Whether the repeated rows hold over 1% of the amounts in a column of many values."""
    names = [p.name for p in profiles if not p.is_index]
    return any(
        data.count_different(names, where=data.column(p.name).neq(0)) < 0.99 * p.nonzero
        for p in profiles
        if p.is_measure and p.distinct >= _MANY_VALUES
    )
