"""Everything that the statement's output says of an experiment."""

from dataclasses import dataclass
from datetime import date

import numpy as np
from sqlglot import exp

from forme_sql.design import Design
from forme_sql.errors import FormeError, counted, quote_list
from forme_sql.query.arithmetic import capped_values
from forme_sql.query.parsing import parse_expression
from forme_sql.query.times import start_of
from forme_sql.reading.account import Account, exclusion_checks, refuse_empty_groups, take_account
from forme_sql.reading.breakdowns import read_breakdowns
from forme_sql.reading.clocks import check_clocks
from forme_sql.reading.groups import find_groups, find_strays
from forme_sql.reading.table import Table
from forme_sql.stats.cells import counts_absent_units
from forme_sql.stats.findings import Finding, Severity
from forme_sql.stats.randomization import EntryTimes, check_entry_times
from forme_sql.stats.settings import Breakdown


@dataclass(frozen=True)
class Experiment:
    design: Design  # of the periods that have begun
    breakdowns: list[Breakdown]
    account: Account
    units_by_group: dict[str, int]
    as_of: date | None
    partial: bool
    findings: list[Finding]


def read_experiment(table: Table) -> Experiment:
    spec, layout = table.layout.spec, table.layout
    assert spec.control is not None
    strays = find_strays(spec, table)
    account = take_account(spec, table, strays)
    statuses = enumerate(table.output.labels("status"))
    rows = [row for row, status in statuses if status == "analyzed" and row not in strays]
    overall = np.array(rows)[table.output.counts("segment_number")[rows] == 0]
    present = table.values[np.ix_(overall, layout.presence.present)].sum(axis=0)
    if not present[list(spec.experiment_periods)].any():
        causes = [finding.message for finding in check_clocks(spec, table, 0)]
        raise FormeError(" ".join([_no_rows(account, table.as_of), *causes]))
    periods = int(np.flatnonzero(present)[-1]) + 1
    stages = sum(i < periods for i in spec.experiment_periods)
    groups, group_of_row = find_groups(spec, table, rows, stages)
    breakdowns = read_breakdowns(table, group_of_row, len(groups), periods)
    sizes = breakdowns[0].presence.units.sum(axis=(0, 2))
    by_group = {group.name: int(size) for group, size in zip(groups, sizes, strict=True)}
    refuse_empty_groups(spec, account, by_group)
    cut_off = table.as_of is not None and spec.ends_after(start_of(spec, table.as_of))
    design = Design(spec.control, spec.timeline[:periods], groups)
    # Units with a row in any period, where the patterns tell, and else in the fullest one.
    absent = table.count("units") * (table.output.counts("presence_pattern") == 0)
    split = "presence_pattern" in table.output
    active = account.analyzed - int(absent[overall].sum()) if split else int(present.max())
    findings = [
        *_entry_times(table, design, {row: group_of_row[row] for row in overall.tolist()}),
        *exclusion_checks(spec, account, int(table.count("event_rows")[overall].sum()), active),
        *check_clocks(spec, table, active),
        *_old_caps(table),
    ]
    if empty := [spec.timeline[i].name for i in range(periods) if not present[i]]:
        message = f"No unit has a row in {quote_list(empty)}. Check `periods` against the data."
        findings.append(Finding("empty_period", Severity.NOTABLE, message))
    return Experiment(
        design=design,
        breakdowns=breakdowns,
        account=account,
        units_by_group=by_group,
        as_of=table.as_of,
        partial=cut_off or periods < len(spec.timeline),
        findings=findings + _segment_checks(breakdowns[1:]),
    )


def _entry_times(table: Table, design: Design, group_of_row: dict[int, int]) -> list[Finding]:
    if "units_entered" not in table.output:
        return []
    rows, groups = list(group_of_row), list(group_of_row.values())
    units, sums, squares = (
        np.bincount(groups, table.count(name)[rows], len(design.groups)).astype(float)
        for name in ("units_entered", "entry_days", "entry_days_squared")
    )
    assignments = table.layout.spec.assignments
    entry = EntryTimes(units, sums, squares, are_exposures=bool(assignments and assignments.time))
    return [check_entry_times(design, entry)]


def _old_caps(table: Table) -> list[Finding]:
    """The statement of format 1 let a cap stand in for a missing value."""
    written_in = table.layout.written_in
    if table.output.counts("forme_format")[0] > 1 or not written_in.least_skips_nulls:
        return []
    message = (
        "These moments come from an older statement, in which LEAST or GREATEST gave the cap "
        "itself wherever a value is NULL. Run `forme sql` or `forme dbt` again."
    )
    return [
        Finding("statement", Severity.NOTABLE, message, name)
        for name, metric in table.layout.spec.metrics.items()
        if any(
            capped_values(node)
            for node in parse_expression(metric.sql, written_in).find_all(exp.Least, exp.Greatest)
        )
    ]


def _no_rows(account: Account, as_of: date | None) -> str:
    when = f" before the as-of date, {as_of}" if as_of else ""
    if unassigned := account.excluded.get("unassigned"):
        return (
            f"No assigned unit has a row in an experiment period{when}, while `events` has "
            f"{counted(unassigned, 'unit')} that `assignments` lacks. Check that both spell ids "
            "alike, and the periods."
        )
    first = "Give a later one, or" if as_of else "If the experiment has begun,"
    return (
        f"No unit has a row in an experiment period{when}. {first} check `periods` and `where` "
        "against the data."
    )


def _segment_checks(segments: list[Breakdown]) -> list[Finding]:
    checks = []
    for breakdown in segments:
        name, faults = breakdown.segment, []
        units = dict(zip(breakdown.values, breakdown.presence.units.sum(axis=(1, 2)), strict=True))
        if several := units.get("(several)"):
            faults.append(
                f"{name!r} has several values for {counted(several, 'unit')}, listed under "
                "'(several)'. Treatment may decide who has several."
            )
        absent, metrics = units.get("(no rows)"), breakdown.metrics
        if absent and (per_assigned := [m for m in metrics if counts_absent_units(metrics[m])]):
            faults.append(
                f"{name!r} is unknown for {counted(absent, 'unit')} with no rows. Within each "
                f"value, {quote_list(per_assigned, 3)} is per active unit, not per assigned one."
            )
        if faults:
            message = f"{' '.join(faults)} Use a value fixed beforehand, from `assignments`."
            checks.append(Finding("segment_values", Severity.NOTABLE, message, segment=name))
    return checks
