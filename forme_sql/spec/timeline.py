"""An experiment's periods, in time."""

from dataclasses import dataclass
from datetime import date, datetime, time
from zoneinfo import ZoneInfo

from forme_sql.design import Period

# A half-open stretch of time. None leaves that end open.
Stretch = tuple[datetime | None, datetime | None]


@dataclass(frozen=True)
class Timeline:
    periods: tuple[Period, ...]  # in time order; a file that lists none has one, with no name
    zone: str

    @property
    def experiment(self) -> tuple[int, ...]:
        """The indices of the experiment periods."""
        return tuple(i for i, period in enumerate(self.periods) if period.role == "experiment")

    def start_of(self, day: date) -> datetime:
        return datetime.combine(day, time(), ZoneInfo(self.zone))

    def ends_after(self, moment: datetime) -> bool:
        """Whether the last period is still running then. One with no dates never is."""
        end = self.periods[-1].end
        return end is not None and moment < end

    def last_entry(self, as_of: date | None) -> datetime | None:
        """The moment from which a first exposure comes too late to be analysed."""
        ends = self.periods[self.experiment[-1]].end, self.start_of(as_of) if as_of else None
        return min(filter(None, ends), default=None)

    def stretches(self, as_of: date | None) -> list[Stretch]:
        """The periods as unbroken stretches of time, cut off at the start of `as_of`."""
        joined: list[Stretch] = []
        for period in self.periods:
            if joined and joined[-1][1] == period.start:
                joined[-1] = joined[-1][0], period.end
            else:
                joined.append((period.start, period.end))
        if as_of is None:
            return joined
        cutoff = self.start_of(as_of)
        begun = [(start, end) for start, end in joined if start is None or start < cutoff]
        return [(start, min(end or cutoff, cutoff)) for start, end in begun]
