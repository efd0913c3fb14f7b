"""The moments' statement as dbt's Jinja: references are live, and all else is text."""

import logging
import re
import secrets
from dataclasses import replace

from sqlglot import exp

from forme_sql.dbt.text import verbatim
from forme_sql.sources.dbt_references import DbtReference
from forme_sql.sources.opening import describe_sources
from forme_sql.sources.relation import Sources
from forme_sql.spec.model import Spec
from forme_sql.sql.dialects import Dialect
from forme_sql.statement.build import build_statement

log = logging.getLogger("forme_sql")


def moments_sql(spec: Spec, dialect: Dialect, connection: object | None) -> str:
    """With a connection, the columns' types are looked up."""
    references: list[DbtReference] = []
    marker = f"m{secrets.token_hex(6)}_"  # which no user's text can contain

    def stand_in(reference: DbtReference) -> exp.Table:
        references.append(reference)
        return exp.table_(f"{marker}{len(references) - 1}")

    sources = describe_sources(spec, dialect, None, stand_in)
    if connection is not None:
        sources = _with_columns(sources, describe_sources(spec, dialect, connection))
    for source in (*sources.events.values(), sources.assignments):
        if source and (file := source.block.keys.file) and dialect.name == "duckdb":
            log.warning(
                f"The model reads {file} as it is today, by a path on this machine. For a "
                "scheduled run, make it a dbt seed or source, and write `table: ref('NAME')`."
            )
    sql = verbatim(build_statement(spec, sources).sql)
    return re.sub(rf"{marker}(\d+)", lambda found: f"{{{{ {references[int(found[1])]} }}}}", sql)


def _with_columns(sources: Sources, found: Sources) -> Sources:
    assignments = sources.assignments
    if assignments and found.assignments:
        assignments = replace(assignments, columns=found.assignments.columns)
    events = {n: replace(s, columns=found.events[n].columns) for n, s in sources.events.items()}
    return replace(sources, events=events, assignments=assignments)
