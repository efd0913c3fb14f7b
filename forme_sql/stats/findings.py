"""What a check finds, and the one rule for what that may do.

A check takes a verdict away only where the verdict could be wrong because of what it found. Then,
and only then, it has failed. Anything else that it finds is a warning, which changes no verdict.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

from forme_sql.results.rows import Check, Status

# These levels hold for all tests of one check together, whatever the experiment's alpha.
WARNING_LEVEL = 0.05
# A randomization is rarely broken, so it takes strong evidence to say that one is.
GRAVE_LEVEL = 0.001


class Severity(IntEnum):
    NOT_TESTED = 0
    NONE = 1
    NOTABLE = 2  # worth a look, though chance may explain it
    GRAVE = 3  # chance does not explain it


class Comparison(NamedTuple):
    """One verdict's subject. None stands for every metric, or every treatment."""

    metric: str | None = None
    treatment: str | None = None
    spares_pass: bool = False  # a guardrail's pass is beyond the doubt that is cast on its verdict


EVERY_VERDICT = (Comparison(),)


@dataclass(frozen=True)
class Finding:
    check: str
    severity: Severity
    message: str
    metric: str | None = None
    segment: str | None = None
    p_value: float | None = None
    voids: tuple[Comparison, ...] = ()

    @property
    def status(self) -> Status:
        if self.voids:
            return "failed"
        if self.severity is Severity.NOT_TESTED:
            return "not_tested"
        return "passed" if self.severity is Severity.NONE else "warning"

    def voiding(self, *comparisons: Comparison) -> "Finding":
        """The finding with these verdicts taken away, which only a grave one can do."""
        return replace(self, voids=comparisons) if self.severity is Severity.GRAVE else self

    def voided(self, metric: str, treatment: str) -> list[Comparison]:
        """Those of `voids` that concern this verdict."""
        return [
            c for c in self.voids if c.metric in (None, metric) and c.treatment in (None, treatment)
        ]

    def as_row(self) -> Check:
        subject = self.check, self.metric, self.segment, None
        return Check(*subject, self.p_value, not self.voids, self.message, self.status)


class PValueCheck(NamedTuple):
    """A check that goes by a p-value."""

    check: str
    if_passed: str
    if_found: str
    grave_level: float = GRAVE_LEVEL

    def judge(self, p_value: float, metric: str | None = None, tests: int = 1) -> Finding:
        """The finding of one of so many `tests`, with Bonferroni's allowance for their number."""
        if math.isnan(p_value):
            message = "Not tested: there are too few units, or nothing varies."
            return Finding(self.check, Severity.NOT_TESTED, message, metric)
        if p_value * tests >= WARNING_LEVEL:
            severity, message = Severity.NONE, self.if_passed
        elif p_value * tests >= self.grave_level:
            severity, message = Severity.NOTABLE, f"{self.if_found} This may be chance."
        else:
            severity, message = Severity.GRAVE, self.if_found
        return Finding(self.check, severity, message, metric, p_value=float(p_value))
