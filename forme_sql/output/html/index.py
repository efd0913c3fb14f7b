"""One page that lists several experiments, each with a link to its report."""

from collections.abc import Mapping
from urllib.parse import quote

from forme_sql.output import summary, wording
from forme_sql.output.html import page
from forme_sql.results.analysis import Analysis


def to_html(reports: Mapping[str, Analysis], failures: Mapping[str, str]) -> str:
    """`reports` are by the names of their files, and `failures` by those of experiment files."""
    return page.render(
        "index.html",
        reports=[(quote(name), each, summary.headlines(each)) for name, each in reports.items()],
        failures=failures,
        wording=wording,
        summary=summary,
    )
