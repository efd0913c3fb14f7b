"""One metric's cells: a line for each group, over the periods."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from markupsafe import Markup

from forme_sql.design import Design
from forme_sql.output import formats, summary
from forme_sql.output.html import charts
from forme_sql.results.rows import Cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOT_HEIGHT, _TICKS_HEIGHT, _LEGEND_ROW = 150, 24, 17
_CHARACTER = 6.5  # a generous mean width, in pixels
_SHORTEST_TICK = 16  # characters: a date and a time are never cut


def draw(cells: Sequence[Cell], layout: Design) -> Markup | None:
    """None where there is nothing to draw, or there are more groups than can be told apart."""
    # A baseline expression is no period, and its scale may be far from the metric's.
    timeline = {period.name for period in layout.periods}
    cells = [cell for cell in cells if cell.period in timeline]
    groups = summary.group_by(cells, lambda cell: cell.group)
    if len(groups) > len(charts.SERIES) or all(cell.value is None for cell in cells):
        return None
    periods = list(dict.fromkeys(cell.period for cell in cells))
    # Matplotlib leaves out of a legend any name that starts with `_`.
    names = [" " + charts.label(group, 44) for group in groups]
    columns = max(1, int(charts.WIDTH // (44 + _CHARACTER * max(map(len, names)))))
    legend_height = _LEGEND_ROW * math.ceil(len(names) / columns) + 10
    height = legend_height + _PLOT_HEIGHT + _TICKS_HEIGHT
    with charts.figure(height) as figure:
        axes = figure.add_subplot()
        spacing = 0.3 if len(periods) == 1 else 0.07
        handles = []
        for i, (group, series) in enumerate(zip(groups.values(), charts.SERIES, strict=False)):
            shift = (i - (len(groups) - 1) / 2) * min(spacing, 0.7 / len(groups))
            x = [periods.index(cell.period) + shift for cell in group]
            _line(axes, x, group, series, layout.control, size=7 if len(periods) <= 10 else 4)
            handles += axes.plot([], [], **series._asdict(), linewidth=1.4, markerfacecolor="white")
        for period in {cell.period for cell in cells if cell.variant is None}:
            middle = periods.index(period)
            axes.axvspan(middle - 0.5, middle + 0.5, color=charts.SHADE, linewidth=0, zorder=0)
        margin = _value_ticks(axes)
        _period_ticks(axes, periods, charts.WIDTH - margin)
        left = margin / charts.WIDTH
        axes.set_position((left, _TICKS_HEIGHT / height, 1 - left, _PLOT_HEIGHT / height))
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
        return charts.to_svg(figure, f"{cells[0].metric} in each group and period")


def _line(
    axes: "Axes", x: list[float], cells: list[Cell], series: charts.Series, control: str, size: int
) -> None:
    values = [math.nan if cell.value is None else cell.value for cell in cells]
    errors = [cell.std_error or 0 for cell in cells]
    axes.errorbar(x, values, errors, color=series.color, linestyle=series.linestyle, linewidth=1.4)
    for treated in (False, True):
        chosen = [i for i, c in enumerate(cells) if (c.variant not in (None, control)) == treated]
        axes.plot(
            [x[i] for i in chosen],
            [values[i] for i in chosen],
            linestyle="none",
            color=series.color,
            marker=series.marker,
            markersize=size,
            markeredgewidth=1.4,
            markerfacecolor=series.color if treated else "white",
            zorder=3,
        )


def _value_ticks(axes: "Axes") -> float:
    """Label the values in full, with no offset. Returns the width that the labels take."""
    from matplotlib.ticker import MaxNLocator

    low, high = axes.get_ylim()
    ticks = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
    step = ticks[1] - ticks[0]
    ticks = [tick for tick in ticks if low <= tick <= high]
    if 1e-7 < step < 1e10:
        decimals = max(0, -math.floor(math.log10(step * 1.01)))
        labels = [f"{tick:z,.{decimals}f}" for tick in ticks]
    else:
        labels = [formats.number(tick) for tick in ticks]
    axes.set_yticks(ticks, labels)
    axes.grid(axis="y")
    return 8 + _CHARACTER * max(map(len, labels), default=0)


def _period_ticks(axes: "Axes", periods: list[str | None], width: float) -> None:
    """Name every period, or every few where the names would collide."""
    most = max(int(width / len(periods) / _CHARACTER) - 1, _SHORTEST_TICK)
    names = [charts.label(formats.period(period), most) for period in periods]
    step = math.ceil((max(map(len, names)) + 1) * _CHARACTER * len(names) / width)
    shown = range((step - 1) // 2, len(names) - (step - 1) // 2, step)
    axes.set_xticks(shown, [names[i] for i in shown])
    axes.tick_params(axis="x", pad=7)
    axes.set_xlim(-0.5, len(periods) - 0.5)
