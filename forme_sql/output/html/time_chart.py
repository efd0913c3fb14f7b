"""The frame that charts over time share: a legend, values up the side, and named steps."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from markupsafe import Markup

from forme_sql.output import formats
from forme_sql.output.html import charts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLOT_HEIGHT, _TICKS_HEIGHT, _LEGEND_ROW = 150, 24, 17
_CHARACTER = 6.5  # a generous mean width, in pixels
_SHORTEST_TICK = 16  # characters: a date and a time are never cut


class TimeChart:
    """Draw on `axes`, where the steps are at 0, 1, 2 and so on."""

    def __init__(self, figure: "Figure", steps: Sequence[str]) -> None:
        self.axes, self._figure, self._steps = figure.add_subplot(), figure, steps

    def to_svg(self, description: str, unit: str) -> Markup:
        height = self._figure.get_figheight() * 72
        labels = _value_ticks(self.axes, unit)
        _step_ticks(self.axes, self._steps, charts.WIDTH - labels)
        left = labels / charts.WIDTH
        self.axes.set_position((left, _TICKS_HEIGHT / height, 1 - left, _PLOT_HEIGHT / height))
        return charts.to_svg(self._figure, description)


@contextmanager
def time_chart(lines: Sequence[str], steps: Sequence[str]) -> Iterator[TimeChart]:
    """The legend names the `lines` in the order of `charts.SERIES`."""
    # Matplotlib leaves out of a legend any name that starts with `_`.
    names = [" " + charts.label(line, 44) for line in lines]
    columns = max(1, int(charts.WIDTH // (44 + _CHARACTER * max(map(len, names), default=0))))
    legend_height = _LEGEND_ROW * math.ceil(len(names) / columns) + 10
    with charts.figure(legend_height + _PLOT_HEIGHT + _TICKS_HEIGHT) as figure:
        chart = TimeChart(figure, steps)
        handles = [
            chart.axes.plot([], [], **series._asdict(), linewidth=1.4, markerfacecolor="white")[0]
            for series in charts.SERIES[: len(names)]
        ]
        if names:
            figure.legend(
                handles,
                names,
                loc="upper left",
                ncols=columns,
                borderaxespad=0,
                borderpad=0.1,
                handletextpad=0.2,
                columnspacing=1,
            )
        yield chart


def _value_ticks(axes: "Axes", unit: str) -> float:
    """Label the values in full, with no offset. Returns the width that the labels take."""
    from matplotlib.ticker import MaxNLocator

    low, high = axes.get_ylim()
    ticks = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
    step = ticks[1] - ticks[0]
    ticks = [tick for tick in ticks if low <= tick <= high]
    if 1e-7 < step < 1e10:
        decimals = max(0, -math.floor(math.log10(step * 1.01)))
        labels = [f"{tick:z,.{decimals}f}{unit}" for tick in ticks]
    else:
        labels = [formats.number(tick) + unit for tick in ticks]
    axes.set_yticks(ticks, labels)
    axes.grid(axis="y")
    return 8 + _CHARACTER * max(map(len, labels), default=0)


def _step_ticks(axes: "Axes", steps: Sequence[str], width: float) -> None:
    """Name every step, or every few where the names would collide."""
    most = max(int(width / len(steps) / _CHARACTER) - 1, _SHORTEST_TICK)
    names = [charts.label(step, most) for step in steps]
    every = math.ceil((max(map(len, names)) + 1) * _CHARACTER * len(names) / width)
    shown = range((every - 1) // 2, len(names) - (every - 1) // 2, every)
    axes.set_xticks(shown, [names[i] for i in shown])
    axes.tick_params(axis="x", pad=7)
    axes.set_xlim(-0.5, len(steps) - 0.5)
