"""The result of an analysis."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from forme_sql.design import Correction, Design, DesignName, Method
from forme_sql.findings import Cell, Check, Decision, Estimate
from forme_sql.output import export
from forme_sql.output.reported import Reported

if TYPE_CHECKING:
    import pandas

FORMAT = 1


@dataclass(frozen=True)
class Units:
    """An account of every unit."""

    analyzed: int
    excluded: dict[str, int]  # by reason; reasons with no unit are left out
    by_group: dict[str, int]
    rows_left_out: dict[str, int]  # event rows that could not be placed, by reason


@dataclass(frozen=True)
class Query:
    """The statement that the warehouse ran."""

    sql: str = field(repr=False)
    dialect: str
    seconds: float | None = None  # None where the moments came from elsewhere
    query_id: str | None = None
    bytes_scanned: int | None = None


@dataclass(frozen=True, repr=False)
class Result(Reported):
    """What an experiment showed. Print it, show it in a notebook, or convert it with `to_…`."""

    experiment: str
    design: DesignName
    method: Method
    alpha: float
    correction: Correction
    sequential: bool
    as_of: str | None  # an ISO date
    partial: bool  # the experiment is still running
    units: Units
    estimates: list[Estimate]
    cells: list[Cell]
    checks: list[Check]
    decisions: list[Decision]
    advice: list[str]
    layout: Design  # the groups and periods that were analysed
    spec_text: str  # the experiment file
    query: Query | None

    def to_dict(self) -> dict[str, Any]:
        """Everything that was found, as plain values. The same data always gives the same dict."""
        return {
            "format": FORMAT,
            "experiment": self.experiment,
            "design": self.design,
            "method": self.method,
            "alpha": self.alpha,
            "correction": self.correction,
            "sequential": self.sequential,
            "as_of": self.as_of,
            "partial": self.partial,
            "units": asdict(self.units),
            "decisions": [row._asdict() for row in self.decisions],
            "advice": list(self.advice),
            "estimates": [
                row._asdict() | {"note": row.note and str(row.note)} for row in self.estimates
            ],
            "cells": [row._asdict() for row in self.cells],
            "checks": [row._asdict() for row in self.checks],
        }

    def to_csv(self) -> str:
        """The estimates as CSV. A label that a spreadsheet would run gains a leading `'`."""
        return export.to_csv(Estimate._fields, self.estimates)

    def to_pandas(self) -> "pandas.DataFrame":
        """The estimates as a data frame. What cannot be estimated is `pandas.NA`."""
        return export.to_pandas(Estimate, self.estimates)

    def to_html(self) -> str:
        """The report: one page that needs no network. Its charts need matplotlib."""
        # The renderings are imported on use, so that a program that wants numbers pays for none.
        from forme_sql.output.report import to_html

        return to_html(self)

    def __repr__(self) -> str:
        from forme_sql.output.terminal import to_text

        return to_text(self)
