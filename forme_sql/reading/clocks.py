"""Checks that the events' times and the exposures' times mean what they were taken to mean."""

import numpy as np

from forme_sql.errors import counted
from forme_sql.query.times import utc_offsets
from forme_sql.reading.table import Table
from forme_sql.spec.model import Spec
from forme_sql.stats.findings import EVERY_VERDICT, Finding, Severity

_DAY, _HOUR = 86_400, 3_600
# With fewer units than this, rows may share a time of day by chance.
_FEWEST_UNITS = 3
# The shares of the active units that must be touched for a doubt about the zone to matter. The
# second is for an experiment in UTC, where nothing points to any other zone.
_MANY, _MANY_IN_UTC = 0.01, 0.25


def daily_clock(table: Table) -> int | None:
    """The one time of day, in seconds, of the rows around each exposure; None if there are many.

    It is also None where reading such rows as days would change next to nothing.
    """
    rows = table.analysed_rows
    if table.count("units_cut_within_a_day")[rows].sum() < _FEWEST_UNITS:
        return None
    names = (f"{end}_clock_{side}" for end in ("least", "greatest") for side in ("before", "after"))
    clocks = np.unique([table.output.numbers(name)[rows] for name in names])
    clocks = clocks[np.isfinite(clocks)]
    # Summer time moves a midnight in another zone by an hour.
    moved_by_summer = np.diff(clocks).tolist() == [_HOUR]
    return int(clocks[-1]) if len(clocks) == 1 or moved_by_summer else None


def check_clocks(spec: Spec, table: Table, active_units: int) -> list[Finding]:
    rows = table.analysed_rows
    if (clock := daily_clock(table)) is not None:
        return [_daily_rows(spec, clock, int(table.count("units_cut_within_a_day")[rows].sum()))]
    cut, added = (int(table.count(f"units_{x}_by_zone")[rows].sum()) for x in ("cut", "added"))
    in_utc = utc_offsets(spec.timezone) == {0}
    if cut + added <= (_MANY_IN_UTC if in_utc else _MANY) * active_units:
        return []
    fate = "left out as before the exposure" if cut else "counted as after the exposure"
    message = (
        f"One of `events.time` and `assignments.time` has no time zone, and was read in "
        f"{spec.timezone}. If it is in {'another' if in_utc else 'UTC'}, the rows of "
        f"{counted(cut + added, 'unit')} were wrongly {fate}. Say which zone it is in, as with "
        "`timezone: UTC` under `events` or `assignments`."
    )
    # Rows from before the exposure only dilute an effect, and cannot turn it around.
    severity = Severity.GRAVE if cut and not in_utc else Severity.NOTABLE
    return [Finding("clocks", severity, message).voiding(*EVERY_VERDICT)]


def _daily_rows(spec: Spec, clock: int, units: int) -> Finding:
    midnight_in_utc = clock in {offset % _DAY for offset in utc_offsets(spec.timezone)}
    keys = "`time_format: date`" + " and `timezone: UTC`" * bool(clock and midnight_in_utc)
    message = (
        f"The times in {spec.events.time!r} are all at {clock // _HOUR:02}:{clock // 60 % 60:02}, "
        f"so they seem to stand for whole days, and {counted(units, 'unit')} lost the day of "
        f"exposure. If so, add {keys} under `events`."
    )
    severity = Severity.GRAVE if midnight_in_utc or not clock else Severity.NOTABLE
    return Finding("clocks", severity, message).voiding(*EVERY_VERDICT)


def read_as_days(spec: Spec) -> tuple[Spec, Finding]:
    """The experiment with its events' times read as days, and a warning that says so."""
    events = spec.events.model_copy(update={"time_format": "date"})
    message = (
        f"The times in {spec.events.time!r} are all at midnight, so they were read as whole days, "
        "in a second query. To say so, add `time_format: date` under `events`."
    )
    return spec.model_copy(update={"events": events}), Finding("clocks", Severity.NOTABLE, message)
