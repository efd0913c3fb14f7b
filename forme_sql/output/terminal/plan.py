"""A plan on one screen."""

from rich.console import Console

from forme_sql.output import plan_wording
from forme_sql.output.terminal.screen import Line, Screen, as_text
from forme_sql.results.plan import Sizing


def print_plan(plan: Sizing, console: Console) -> None:
    screen = Screen(console)
    screen.paragraph(", ".join(plan_wording.facts(plan)), lead=f"{plan.experiment}:")
    brief, sentence = plan_wording.answer(plan)
    screen.paragraph(sentence, lead=f"{brief}.")
    screen.blank()
    _designs(screen, plan)
    screen.blank()
    periods = ", ".join(f"{name} {units}" for name, units in plan_wording.presence(plan).items())
    screen.paragraph(periods, lead="Units present:")
    screen.table(
        Line("Metric", ["Latest value", "Correlation of periods", "With baseline"]),
        [Line(row.metric, row[1:]) for row in plan_wording.past_rows(plan)],
    )
    screen.blank()
    first, *others = plan.advice
    screen.paragraph(first, lead="Recommendation:")
    for advice in others:
        screen.paragraph(advice, lead="-")
    if plan.notes:
        screen.blank()
    for note in plan.notes:
        screen.paragraph(note, lead="Note:")


def to_text(plan: Sizing) -> str:
    return as_text(lambda console: print_plan(plan, console))


def _designs(screen: Screen, plan: Sizing) -> None:
    by_metric, lines = plan_wording.by_metric(plan), []
    for metric, needs in by_metric.items():
        figures = [plan_wording.figure(need, plan.solved_for) for need in needs]
        label = plan_wording.label(needs, plan.solved_for)
        lines.append(Line(f"{metric}, {label}" if label else metric, figures))
        if len(needs) > 1 and needs[0].units:
            lines.append(Line("  traffic", [plan_wording.traffic(need) for need in needs]))
        if needs[0].days:
            lines.append(Line("  days", [plan_wording.days(need) for need in needs]))
    designs = [need.design for need in next(iter(by_metric.values()))]
    screen.paragraph("", lead=plan_wording.question(plan))
    screen.table(Line("Metric", [plan_wording.heading(design) for design in designs]), lines)
    for subject, note in plan_wording.gaps(plan):
        screen.paragraph(note, lead=f"No figure for {subject}:")
