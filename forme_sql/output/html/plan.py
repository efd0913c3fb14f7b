"""A plan as a page to share."""

from typing import NamedTuple

from markupsafe import Markup

from forme_sql.output import plan_wording, wording
from forme_sql.output.html import charts, page, plan_charts
from forme_sql.results.plan import Sizing

# Further metrics are in the tables alone, so that the page stays quick and readable.
_CHARTED_METRICS = 8


class Charts(NamedTuple):
    metric: str
    effect: str
    traffic: Markup
    power: Markup


def to_html(plan: Sizing) -> str:
    by_metric = plan_wording.by_metric(plan)
    charted = list(plan.curves.items())[:_CHARTED_METRICS] if charts.available() else []
    return page.render(
        "plan.html",
        plan=plan,
        words=plan_wording,
        by_metric=by_metric,
        query_facts=wording.query_facts(plan.query),
        drawn=[
            Charts(
                metric,
                " ".join(plan_wording.aim(by_metric[metric][0])),
                plan_charts.traffic_bars(by_metric[metric]),
                plan_charts.power_curves(
                    metric,
                    curves,
                    None if plan.solved_for == "power" else by_metric[metric][0].power,
                ),
            )
            for metric, curves in charted
        ],
    )
