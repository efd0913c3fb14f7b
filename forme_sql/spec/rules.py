"""The rules that tie an experiment file's keys to one another."""

from collections import Counter
from itertools import pairwise

from forme_sql import limits
from forme_sql.design import PATTERN_METHODS
from forme_sql.errors import counted, quote_list, suggest
from forme_sql.spec.file_format import FileFormat
from forme_sql.spec.model import Assignments, Events, Spec

# Thirds written as 0.33 should pass.
SHARE_ROUNDING = 0.0101
_GROUP_OR_VARIANT = "give exactly one of `group` and `variant`."


def check_consistent(spec: Spec) -> None:
    """What holds for every command."""
    _check_source(spec, "events", spec.events)
    _check_periods(spec)
    _check_assignments(spec)
    _check_groups(spec)
    if repeated := _repeated([segment.casefold() for segment in spec.segments]):
        raise spec.origin.error(("segments",), f"{repeated!r} is repeated. List it once.")


def check_measurable(spec: Spec) -> None:
    """What an analysis and a plan both need."""
    if not spec.metrics:
        raise spec.origin.error(
            ("metrics",), "there is no metric. Add one, such as `revenue: SUM(x) / UNITS()`."
        )
    if spec.method in PATTERN_METHODS and len(spec.periods) > limits.PATTERN_PERIODS:
        raise spec.origin.error(
            ("method",),
            f"`{spec.method}` has a limit of {limits.PATTERN_PERIODS} periods, and there are "
            f"{len(spec.periods)}. Use `robust`, or longer periods.",
        )


def check_analysable(spec: Spec) -> None:
    """What an analysis needs beyond a plan or an assignment."""
    error = spec.origin.error
    check_measurable(spec)
    if spec.control is None:
        raise error(("control",), "this key is missing. Give the control variant's label.")
    if not spec.assignments and not spec.events.variant:
        raise error(
            ("events",),
            "nothing says who got which variant. Add `variant: COLUMN` here, or an "
            "`assignments` block.",
        )
    if spec.assignments and spec.assignments.group:
        return
    if spec.assignments and not spec.assignments.variant:
        raise error(("assignments",), _GROUP_OR_VARIANT)
    one_variant_a_unit = spec.assignments and not spec.assignments.period
    named: dict[tuple[str, ...], str] = {}
    for name, sequence in spec.sequences.items():
        if one_variant_a_unit and len(set(sequence)) > 1:
            raise error(
                ("groups", name),
                "this group swaps variants, but `assignments.variant` gives a unit only one. "
                "Use `assignments.group`, or add `assignments.period`.",
            )
        if (twin := named.setdefault(sequence, name)) != name:
            raise error(
                ("groups", name),
                f"{twin!r} and {name!r} have the same variants, so they cannot be told apart. "
                "Merge them and add their shares, or name each unit's group in "
                "`assignments.group`.",
            )


def _check_source(spec: Spec, key: str, source: Events | Assignments) -> None:
    for name in ("timezone", "time_format"):
        if getattr(source, name) and not source.time:
            raise spec.origin.error((key, name), "this describes `time`. Add that, or remove this.")
    given = [name for name in ("table", "query", "file") if getattr(source, name)]
    if len(given) != 1:
        found = " and ".join(given) or "none"
        raise spec.origin.error((key,), f"give exactly one of table, query and file, not {found}.")
    for name in FileFormat.model_fields.keys() & source.model_fields_set if source.query else ():
        raise spec.origin.error((key, name), "this key is for a `file`. Remove it.")


def _check_periods(spec: Spec) -> None:
    error, events = spec.origin.error, spec.events
    if events.time and events.period:
        raise error(("events", "period"), "give `time` or `period`, not both.")
    if events.period and not spec.periods:
        raise error(("events", "period"), "list this column's values, as in `periods: [1, 2]`.")
    if not events.time and not events.period and len(spec.periods) > 1:
        raise error(("periods",), "add `events.time` or `events.period` to place rows in these.")
    if repeated := _repeated([period.name for period in spec.periods]):
        raise error(("periods",), f"the name {repeated!r} is repeated. Rename one.")
    if not spec.timeline.experiment:
        raise error(("periods",), "none is an experiment period. Add one with no `role`.")
    for i, period in enumerate(spec.periods):
        key = ("periods", i)
        if period.role == "baseline" and i > spec.timeline.experiment[0]:
            raise error(key, f"the baseline {period.name!r} must come before the experiment.")
        if period.role == "washout" and i < spec.timeline.experiment[0]:
            raise error(key, f"the wash-out {period.name!r} must follow an experiment period.")
        if not events.time:
            if period.start or period.end:
                raise error(key, "dates need `events.time`. Add it, or remove `start` and `end`.")
        elif not period.start or not period.end:
            raise error(key, f"with `events.time`, {period.name!r} needs a `start` and an `end`.")
        elif spec.local(period.end) <= spec.local(period.start):
            raise error(
                key,
                f"{period.name!r} ends at {period.end}, which is not after its start, "
                f"{period.start}. `end` is the first moment after the period.",
            )
    for i, (earlier, later) in enumerate(pairwise(spec.periods), start=1):
        if earlier.end and later.start and spec.local(later.start) < spec.local(earlier.end):
            raise error(
                ("periods", i),
                f"{later.name!r} starts at {later.start}, before {earlier.name!r} ends at "
                f"{earlier.end}. List periods in time order, with no overlap.",
            )


def _check_assignments(spec: Spec) -> None:
    error, assignments = spec.origin.error, spec.assignments
    if assignments is None:
        return
    _check_source(spec, "assignments", assignments)
    if spec.events.variant:
        raise error(("events", "variant"), "give this or an `assignments` block, not both.")
    if assignments.group and assignments.variant:
        raise error(("assignments",), _GROUP_OR_VARIANT)
    if assignments.group and not spec.groups:
        raise error(("assignments", "group"), "list this column's values under `groups`.")
    if assignments.period and not (assignments.variant and spec.periods):
        raise error(
            ("assignments", "period"), "this goes with `assignments.variant` and `periods`."
        )
    if assignments.time and not spec.events.time:
        raise error(("assignments", "time"), "add `events.time`, to compare rows with it.")


def _check_groups(spec: Spec) -> None:
    error, count = spec.origin.error, len(spec.timeline.experiment)
    if not spec.groups:
        return
    for name, group in spec.groups.items():
        if len(group.variants) not in (1, count):
            raise error(
                ("groups", name, "variants"),
                f"there are {len(group.variants)} variants for "
                f"{counted(count, 'experiment period')}. Give one for each, or one for all; "
                "baselines and wash-outs take none.",
            )
    stated = [group.share for group in spec.groups.values() if group.share is not None]
    all_stated = len(stated) == len(spec.groups)
    if abs(sum(stated) - 1) > SHARE_ROUNDING if all_stated else sum(stated) >= 1:
        wanted = "1" if all_stated else "less than 1, to leave some for the groups without one"
        raise error(("groups",), f"the shares add up to {sum(stated):g}. Make that {wanted}.")
    variants = list(dict.fromkeys(v for group in spec.groups.values() for v in group.variants))
    if spec.control is not None and spec.control not in variants:
        raise error(
            ("control",),
            f"{spec.control!r} is not among the groups' variants: {quote_list(variants)}."
            + (suggest(spec.control, variants) or " Name one of them."),
        )
    if repeated := _repeated([variant.casefold() for variant in variants]):
        twins = [variant for variant in variants if variant.casefold() == repeated]
        raise error(("groups",), f"{quote_list(twins)} differ only in case. Use one spelling.")


def _repeated(names: list[str]) -> str | None:
    return next((name for name, count in Counter(names).items() if count > 1), None)
