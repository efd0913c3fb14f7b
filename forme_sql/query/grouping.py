"""How the statement gets from the labels in the data to each unit's group."""

from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

from forme_sql.query.dialects import Dialect, Sql
from forme_sql.spec.labels import spellings
from forme_sql.spec.model import Spec

# Partial sequences double with each period. Past this many, a unit's first variant is its key.
_MOST_PERIODS_AS_KEYS = 8


class CodedGroup(NamedTuple):
    number: int
    name: Sql
    codes: tuple[int, ...]  # one for each slot


@dataclass(frozen=True)
class Labels:
    """With no slots there are no labels at all, as in a history."""

    # A unit has one label in each slot, read from these period numbers; from every row if none.
    slots: list[list[int]] = field(default_factory=list)
    # The rest is for groups that the file lists. Otherwise Python infers them from the labels.
    codes: list[Sql] = field(default_factory=list)  # the spellings of label 1, 2, ...
    groups: list[CodedGroup] = field(default_factory=list)
    # Where one row tells a unit's group: for each label and group, the periods when they meet.
    meanings: list[dict[int, list[int]]] = field(default_factory=list)
    may_fit_several: bool = False
    unknown: str = "unknown_variant"

    @property
    def periods(self) -> list[int]:
        return [number for slot in self.slots for number in slot]

    @property
    def by_first_variant(self) -> bool:
        return not self.groups and len(self.slots) > _MOST_PERIODS_AS_KEYS

    @property
    def keys(self) -> list[str]:
        if self.groups:
            return ["group_number", "unknown_label", *["fits_several"] * self.may_fit_several]
        return ["conflicting_label"] if self.slots else ["group_number"]

    @property
    def hidden_keys(self) -> list[str]:
        """Keys that are grouped by, and shown under other names."""
        if self.by_first_variant:
            return ["first_period", "first_variant"]
        return [] if self.groups else [f"label_{i + 1}" for i in range(len(self.slots))]


def labels_by_period(spec: Spec) -> bool:
    return bool(spec.assignments.period if spec.assignments else spec.events.variant)


def names_groups(spec: Spec) -> bool:
    """Whether the labels in the data are the groups' names, and not variants."""
    return bool(spec.assignments and spec.assignments.group)


def expected_labels(spec: Spec) -> dict[str, tuple[str, ...]]:
    """The label in each slot, for each listed group."""
    if names_groups(spec):
        return {name: (name,) for name in spec.groups}
    slots = None if labels_by_period(spec) else 1
    return {name: sequence[:slots] for name, sequence in spec.sequences.items()}


def share_a_label(sequences: list[tuple[str, ...]]) -> bool:
    """Whether a unit seen in one period only could belong to two of these."""
    return any(a == b for pair in combinations(sequences, 2) for a, b in zip(*pair, strict=True))


def plan_labels(spec: Spec, dialect: Dialect) -> Labels:
    if not (names_groups(spec) or (spec.assignments or spec.events).variant):
        return Labels()
    slots = [[i + 1] for i in spec.experiment_periods] if labels_by_period(spec) else [[]]
    expected = expected_labels(spec)
    labels = list(dict.fromkeys(label for each in expected.values() for label in each))
    groups = [
        CodedGroup(number, dialect.text(name), tuple(labels.index(x) + 1 for x in each))
        for number, (name, each) in enumerate(expected.items(), start=1)
    ]
    may_fit_several = share_a_label(list(expected.values()))
    meanings: list[dict[int, list[int]]] = []
    if groups and len(slots) > 1 and not may_fit_several:
        # One slot then serves all periods, which spares two aggregates for each.
        meanings = [{} for _ in labels]
        for group in groups:
            for code, (period,) in zip(group.codes, slots, strict=True):
                meanings[code - 1].setdefault(group.number, []).append(period)
        slots = [[period for (period,) in slots]]
        groups = [group._replace(codes=(group.number,)) for group in groups]
    return Labels(
        slots=slots,
        codes=[Sql(", ".join(map(dialect.text, spellings(label, labels)))) for label in labels],
        groups=groups,
        meanings=meanings,
        may_fit_several=may_fit_several,
        unknown="unknown_group" if names_groups(spec) else "unknown_variant",
    )
