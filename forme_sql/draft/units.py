"""Which id was randomized, judged by how complete each is and whether it keeps one variant."""

from collections.abc import Sequence
from typing import NamedTuple

from forme_sql.draft.data import Data
from forme_sql.draft.profile import Profile
from forme_sql.draft.text import Lines, column_key, guess, question, switched_off
from forme_sql.sources.files.needs import ROW_NUMBER

# Up to this share of rows with no id, or of units in several variants, are strays.
STRAY_SHARE = 0.05


class ChosenUnit(NamedTuple):
    column: Profile | None  # None where each row is a unit
    lines: Lines
    is_settled: bool = True  # if not, the rest of the draft must suit any id


def count_mixed(data: Data, unit: str, variant: str, period: str | None = None) -> int:
    """The units that have several variants: within one period, if that column is given."""
    return data.count(
        "SELECT DISTINCT u FROM forme_rows WHERE u IS NOT NULL "
        f"GROUP BY u{', p' if period else ''} HAVING MIN(x) <> MAX(x)",
        u=data.label(unit),
        x=data.label(variant),
        p=data.label(period or variant),
    )


def choose_unit(
    data: Data, ids: Sequence[Profile], variant: str | None, period: str | None, is_dated: bool
) -> ChosenUnit:
    """`ids` has the likeliest first. Where rows are dated, a unit may have swapped variants."""
    if not ids:
        why = "no column looks like an id, so each row is taken to be a unit of its own."
        return ChosenUnit(None, [*guess(why), f"unit: {ROW_NUMBER}"])
    mixed = {p: count_mixed(data, p.name, variant, period) if variant else 0 for p in ids}
    facts = " ".join(_describe(p, mixed[p]) for p in ids)
    # An id such as session_id is never preferred to one that names a person or a device.
    likely = [p for p in ids if p.names_unit] or ids
    fullest = max(p.filled for p in likely)
    complete = [p for p in likely if p.filled >= max((1 - STRAY_SHARE) * p.rows, 0.99 * fullest)]
    steady = [p for p in complete if _keeps_variant(p, complete, mixed)]
    if steady or (complete and is_dated):
        # If all of an account's users share a variant, then accounts were randomized.
        unit = min(steady, key=lambda p: p.distinct) if steady and variant else complete[0]
        why = f"this is what was randomized. {facts}"
        return ChosenUnit(unit, [*guess(why), f"unit: {column_key(unit.name)}"])
    why = (
        f"which column was randomized? {facts} Rows with no id and units with several variants "
        "are left out, which can bias the result. Name the column, and add it if need be."
    )
    choices = [f"unit: {column_key(p.name)}" for p in ids]
    return ChosenUnit(likely[0], [*question(why), *switched_off(choices)], is_settled=False)


def _keeps_variant(p: Profile, ids: Sequence[Profile], mixed: dict[Profile, int]) -> bool:
    # Had a finer id been randomized, about half of the units with two such ids would be mixed.
    split_by_finer = any(
        mixed[p] - mixed[finer] > 0.2 * (finer.distinct - p.distinct) > 0 for finer in ids
    )
    return mixed[p] <= STRAY_SHARE * p.distinct and not split_by_finer


def _describe(p: Profile, mixed: int) -> str:
    text = f"{p.name!r} has {p.distinct:,} values in {p.rows:,} rows"
    if p.filled < p.rows:
        text += f", is empty in {p.rows - p.filled:,} of them"
    if mixed:
        text += f", and has several variants for {mixed:,} of its values"
    return f"{text}."
