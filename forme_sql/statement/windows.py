"""Windows: which of a unit's rows stand behind one cell."""

from typing import NamedTuple

from forme_sql.spec.timeline import Timeline


class Window(NamedTuple):
    name: str
    periods: tuple[int, ...]  # indices into the timeline


class Windows:
    """The windows of an experiment: each period, and the periods taken together."""

    def __init__(self, timeline: Timeline) -> None:
        self.periods = [Window(f"p{i + 1}", (i,)) for i in range(len(timeline.periods))]
        self.whole = self._together("whole", timeline.experiment)
        self.every_period = self._together("all", tuple(range(len(self.periods))))

    def _together(self, name: str, periods: tuple[int, ...]) -> Window:
        return self.periods[periods[0]] if len(periods) == 1 else Window(name, periods)

    def parts_of(self, window: Window) -> list[Window]:
        """Smaller windows that make this one up, with no row in two of them."""
        return [self.periods[i] for i in window.periods] if len(window.periods) > 1 else []
