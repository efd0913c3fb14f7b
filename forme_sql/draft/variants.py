"""The control and the groups, from a column of labels."""

from collections.abc import Mapping, Sequence

from forme_sql.draft import vocabulary as v
from forme_sql.draft.data import Data
from forme_sql.draft.text import Lines, guess, indented, listing, question, scalar, switched_off
from forme_sql.errors import quote_list

# Groups that differ by this many standard deviations were hardly meant to be equal.
_UNEQUAL = 3.3


def count_units(data: Data, variant: str, unit: str | None) -> dict[str, int]:
    count = "COUNT(DISTINCT u)" if unit else "COUNT(*)"
    rows = data.ask(
        f"SELECT x, {count} AS n FROM forme_rows WHERE x IS NOT NULL GROUP BY x",
        x=data.label(variant),
        u=data.label(unit or variant),
    )
    return {row[0]: row[1] for row in sorted(rows, key=lambda row: v.natural(row[0]))}


def periods_spelled(labels: Sequence[str]) -> int:
    """For labels such as AB and BA, how many periods they spell; otherwise 0."""
    letters = set("".join(labels))
    spelled = all(x.isalpha() and x.isupper() and len(x) == len(labels[0]) for x in labels)
    swapping = any(len(set(label)) > 1 for label in labels)
    return len(labels[0]) if spelled and swapping and len(letters) <= len(labels) else 0


def control_lines(labels: Sequence[str]) -> Lines:
    def rank(label: str) -> tuple[int, int]:
        # Of numbers, 0 is the control, or else the lowest, which is listed first.
        words = v.words(label) if v.number(label) is None else ("0",) * (float(label) == 0)
        return v.rank(words, v.CONTROLS), v.rank(words, v.WEAK_CONTROLS)

    control = min(labels, key=rank)
    sure = sum(v.has(v.words(label), v.CONTROLS) for label in labels) == 1
    why = [] if sure else guess(f"which of {quote_list(labels)} is the control.")
    return [*why, f"control: {scalar(control)}"]


def sequence_lines(labels: Sequence[str]) -> Lines:
    return [
        *guess("each letter of a group's name is its variant in one period."),
        "groups:",
        *indented(f"{scalar(label)}: {{variants: {listing(label)}}}" for label in labels),
    ]


def share_lines(units: Mapping[str, int]) -> Lines:
    """Shares are never taken from the data, or the sample-ratio check could not fail."""
    total = sum(units.values())
    expected = total / len(units)
    spread = (expected * (1 - 1 / len(units))) ** 0.5
    if all(abs(count - expected) <= _UNEQUAL * spread for count in units.values()):
        return []
    found = ", ".join(f"{count:,} in {label!r}" for label, count in units.items())
    why = (
        f"was the split meant to be unequal? There are {found}, so the sample_ratio check will "
        "fail. That is right if units were lost, or if the split changed while the experiment ran. "
        "Only if one unequal split was set for the whole run, switch these lines on, with each "
        "SHARE from the experiment's settings and never from these counts."
    )
    groups = [f"{scalar(label)}: {{variants: {listing([label])}, share: SHARE}}" for label in units]
    return [*question(why), *switched_off(["groups:", *indented(groups)])]
