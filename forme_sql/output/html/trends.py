"""The report's charts of how lifts changed, with the numbers behind each."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from markupsafe import Markup

from forme_sql.output import summary
from forme_sql.output.html import lift_chart
from forme_sql.output.summary import Effect
from forme_sql.results.analysis import Analysis
from forme_sql.results.rows import Estimate


class Trend(NamedTuple):
    metric: str
    chart: Markup
    effects: dict[str, dict[str, Effect]]  # by treatment, and then by step


class Trends(NamedTuple):
    anchor: str
    axis: str
    explanation: str
    metrics: list[Trend]


def find_trends(result: Analysis, featured: Collection[str]) -> Iterator[Trends]:
    """Each kind that the result has."""
    by_date = {
        day: [row for row in rows if row.segment is None and row.period is None]
        for day, rows in (result.daily or {}).items()
    }
    if charted := _charts(result, featured, by_date, "date"):
        explanation = (
            "The result as it stood at the start of each date, in the band of its interval."
        )
        if not result.sequential:
            explanation += " These intervals make no allowance for looking every day."
        yield Trends("by-date", "date", explanation, charted)
    layout = result.layout
    periods = [layout.periods[i] for i in layout.experiment_periods]
    rows = (row for row in result.estimates if row.model == "by_period" and row.segment is None)
    by_period = summary.group_by(rows, lambda row: row.period or "")
    by_period = {period.name or "": by_period.get(period.name or "", []) for period in periods}
    axis = "time since exposure" if periods[0].span else "period"
    explanation = "Each period's own effect, in the band of its interval."
    if charted := _charts(result, featured, by_period, axis):
        yield Trends("by-period", axis, explanation, charted)


def _charts(
    result: Analysis, featured: Collection[str], steps: Mapping[str, Sequence[Estimate]], axis: str
) -> list[Trend]:
    found: dict[str, dict[str, dict[str, Effect]]] = {}
    for step, rows in steps.items():
        for effect in summary.pair_scales(row for row in rows if row.metric in featured):
            if (row := effect.absolute).p_value is not None:
                found.setdefault(row.metric, {}).setdefault(row.variant, {})[step] = effect
    trends = []
    for name in filter(found.__contains__, summary.metrics_of(result.decisions)):
        metric, effects = result.setup.metric(name), found[name]
        has_lifts = any(each.relative for line in effects.values() for each in line.values())
        if not has_lifts or (metric.margin and metric.margin.scale == "absolute"):
            effects = {t: {s: e.in_own_units for s, e in own.items()} for t, own in effects.items()}
        else:
            effects = {
                t: {s: e for s, e in own.items() if e.relative} for t, own in effects.items()
            }
        lines = {t: {step: e.shown for step, e in own.items()} for t, own in effects.items()}
        if chart := lift_chart.draw(metric, lines, list(steps), axis):
            trends.append(Trend(name, chart, effects))
    return trends
