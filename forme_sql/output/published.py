"""The two kinds of result that users get, each with its renderings as methods.

A rendering is imported on use, so that a program that wants only numbers does not wait for it.
"""

import json
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from forme_sql.output import export
from forme_sql.results.analysis import Analysis
from forme_sql.results.plan import Need, Sizing
from forme_sql.results.rows import Estimate

if TYPE_CHECKING:
    import pandas


class _Published(ABC):
    experiment: str

    @abstractmethod
    def to_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def to_html(self) -> str: ...

    def to_json(self) -> str:
        """`to_dict()` as JSON, in ASCII so that it survives any encoding."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def _repr_html_(self) -> str:
        from forme_sql.output.html.page import in_frame

        return in_frame(self.to_html(), self.experiment)


class Result(Analysis, _Published):
    """What an experiment showed. Print it, show it in a notebook, or convert it with `to_…`."""

    def to_csv(self) -> str:
        """The estimates as CSV. A label that a spreadsheet would run gains a leading `'`."""
        return export.to_csv(Estimate._fields, self.estimates)

    def to_pandas(self) -> "pandas.DataFrame":
        """The estimates as a data frame. What cannot be estimated is `pandas.NA`."""
        return export.to_pandas(Estimate, self.estimates)

    def to_html(self) -> str:
        """The report: one page that needs no network."""
        from forme_sql.output.html.result import to_html

        return to_html(self)

    def __repr__(self) -> str:
        from forme_sql.output.terminal.result import to_text

        return to_text(self)


class Plan(Sizing, _Published):
    """What each design would need. Print it, show it in a notebook, or convert it with `to_…`."""

    def to_csv(self) -> str:
        """The rows of `designs` as CSV."""
        return export.to_csv(Need._fields, self.designs)

    def to_pandas(self) -> "pandas.DataFrame":
        """The rows of `designs` as a data frame."""
        return export.to_pandas(Need, self.designs)

    def to_html(self) -> str:
        """The report, with traffic by design and power curves."""
        from forme_sql.output.html.plan import to_html

        return to_html(self)

    def __repr__(self) -> str:
        from forme_sql.output.terminal.plan import to_text

        return to_text(self)
