"""The result of A/A splits of a history, and its renderings."""

import json
from dataclasses import dataclass
from typing import NamedTuple

from rich.console import Console

from forme_sql.design import Method, ModelName
from forme_sql.errors import counted
from forme_sql.output import export, formats, summary
from forme_sql.output.screen import Line, Screen

FORMAT = 1


class Rate(NamedTuple):
    metric: str
    false_positive_rate: float | None
    ci_low: float | None
    ci_high: float | None
    splits: int  # those that gave a p-value
    passed: bool | None  # the interval does not lie above alpha
    note: str | None


@dataclass(frozen=True)
class FalsePositives:
    experiment: str
    design: str
    model: ModelName
    method: Method
    alpha: float
    splits: int
    history_units: int
    metrics: list[Rate]
    notes: list[str]

    def to_json(self) -> str:
        rows = {"metrics": [rate._asdict() for rate in self.metrics]}
        return json.dumps({"format": FORMAT} | vars(self) | rows, indent=2, allow_nan=False)

    def to_csv(self) -> str:
        return export.to_csv(Rate._fields, self.metrics)


def print_false_positives(found: FalsePositives, console: Console) -> None:
    screen = Screen(console)
    screen.paragraph(
        f"{counted(found.splits, 'A/A split')} of {found.history_units:,} units, design "
        f"{found.design}, method {found.method}",
        lead=f"{found.experiment}:",
    )
    screen.paragraph(
        f"No split has a true effect, so about {found.alpha * 100:g}% should find one."
    )
    screen.blank()
    header = Line("Metric", ["Splits", "False positives", "95% interval"], "Verdict")
    screen.table(header, [_line(rate) for rate in found.metrics])
    noted = summary.group_by((r for r in found.metrics if r.note), lambda rate: rate.note or "")
    if noted or found.notes:
        screen.blank()
    for note, rates in noted.items():
        screen.paragraph(note, lead=f"{formats.listing([rate.metric for rate in rates])}:")
    for note in found.notes:
        screen.paragraph(note, lead="Note:")


def _line(rate: Rate) -> Line:
    if rate.false_positive_rate is None:
        return Line(rate.metric, ["0", formats.MISSING, formats.MISSING], "no test")
    interval = f"{rate.ci_low:.1%} to {rate.ci_high:.1%}"
    verdict = ("ok", "") if rate.passed else ("TOO HIGH", "bold red")
    return Line(
        rate.metric, [f"{rate.splits:,}", f"{rate.false_positive_rate:.1%}", interval], *verdict
    )
