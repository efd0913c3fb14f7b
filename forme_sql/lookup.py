"""From the sources that an experiment file names to what stands after FROM, and its columns."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from sqlglot import exp

from forme_sql.columns import ColumnKind, Statistics
from forme_sql.dbt_project.manifest import Manifest
from forme_sql.dbt_project.references import with_tables
from forme_sql.errors import FormeError, quote_list, suggest
from forme_sql.files.frames import unmixed
from forme_sql.files.needs import Needs
from forme_sql.files.relation import read_file, read_frame
from forme_sql.query.dialects import Dialect
from forme_sql.query.parsing import at_key, parse_expression, parse_query, parse_table
from forme_sql.query.sources import BoundSource, Sources, kind_of, split_quotes
from forme_sql.query.statement import expression_dialect
from forme_sql.spec.model import Assignments, Events, Spec
from forme_sql.warehouses.base import Warehouse
from forme_sql.warehouses.duckdb import DuckDB

log = logging.getLogger("forme_sql")

# By a column's real kind, the others that it can safely be said to have.
_ALSO_STATED: dict[ColumnKind, tuple[ColumnKind, ...]] = {
    "text": ("date", "datetime", "timestamptz"),
    "integer": ("decimal", "float"),
    "decimal": ("integer", "float"),
    "float": ("decimal",),
}


def register_frames(warehouse: Warehouse, tables: Mapping[str, object]) -> list[str]:
    if not isinstance(tables, Mapping):
        raise FormeError('`tables` must name each data frame, as in tables={"events": frame}.')
    for name, frame in tables.items():
        if not isinstance(warehouse, DuckDB):
            raise FormeError(
                f"Data frames are read through DuckDB, and this connects to {warehouse.dialect}. "
                "Leave out `connection`, or load the frames into the warehouse."
            )
        warehouse.register(str(name), unmixed(frame))
    return [str(name) for name in tables]


def look_up(
    spec: Spec,
    dialect: Dialect,
    warehouse: Warehouse | None,
    frames: list[str] | None = None,
    files_only: bool = False,
) -> Sources:
    """With no warehouse, only what the experiment file states is known of the columns."""
    spec = with_tables(spec, expression_dialect(spec, dialect), Manifest(spec, dialect).table_of)

    def bind(name: str, source: Events | Assignments) -> BoundSource:
        if source.file and dialect.name == "duckdb" and warehouse:
            return _local(spec, name, source, dialect, warehouse)
        frame = next((f for f in frames or () if f.lower() == (source.table or "").lower()), None)
        if frame and warehouse:
            return _local(spec, name, source, dialect, warehouse, frame)
        with at_key(spec, name, "file" if source.file else "query" if source.query else "table"):
            node = _from_clause(name, source, expression_dialect(spec, dialect), dialect, warehouse)
            select = f"SELECT * FROM {dialect.sql(node)}"
        columns = warehouse.columns(select) if warehouse and not files_only else None
        bound = BoundSource(name, node, dialect, columns, source.columns)
        _refuse_contradictions(spec, bound)
        return bound

    assignments = bind("assignments", spec.assignments) if spec.assignments else None
    return Sources(bind("events", spec.events), assignments)


def _refuse_contradictions(spec: Spec, source: BoundSource) -> None:
    """SQL that is written with no connection would follow the stated kind, and differ."""
    for name, stated in source.stated.items():
        real = kind_of(source.column(name)) if source.columns and source.has(name) else None
        if (
            real is None
            or "other" in (real, stated)
            or stated in (real, *_ALSO_STATED.get(real, ()))
        ):
            continue
        as_days = " If each time stands for a whole day, add `time_format: date`."
        raise spec.origin.error(
            (source.name, "columns", name),
            f"this says {stated}, and the warehouse holds {name!r} as {real}. Correct the key or "
            f"remove it.{as_days * (stated == 'date' and real in ('datetime', 'timestamptz'))}",
        )


def with_statistics(sources: Sources, warehouse: Warehouse) -> Sources:
    """For a statement that runs at once: a column with no NULL needs fewer aggregates."""
    events, statistics = sources.events, Statistics()
    if isinstance(events.node, exp.Table) and events.columns:
        alike = Counter(name.casefold() for name in events.columns)
        plain = [n for n, k in events.columns.items() if k != "other" and alike[n.casefold()] == 1]
        statistics = warehouse.statistics(f"SELECT * FROM {events.dialect.sql(events.node)}", plain)
    return replace(sources, events=replace(events, statistics=statistics))


def refuse_missing_tables(spec: Spec, frames: list[str]) -> None:
    """An empty DuckDB has no table but the frames, so its error would only mislead."""
    for name, source in (("events", spec.events), ("assignments", spec.assignments)):
        table = source and source.table
        if not table or "(" in table or table.strip('"').lower() in map(str.lower, frames):
            continue
        fix = (
            f"`tables` has {quote_list(frames)}.{suggest(table, frames)}"
            if frames
            else "Say where with --connect, FORME_CONNECT or `connection=`; a path goes in `file`."
        )
        raise spec.origin.error((name, "table"), f"nothing says where {table!r} is. {fix}")


def _from_clause(
    name: str,
    source: Events | Assignments,
    written_in: Dialect,
    dialect: Dialect,
    warehouse: Warehouse | None,
) -> exp.Expr:
    if source.query:
        return exp.Subquery(this=parse_query(source.query, written_in), alias=_alias(name))
    if source.table:
        try:
            return parse_table(source.table, dialect)
        except FormeError:
            if written_in is dialect:
                raise
            return parse_table(source.table, written_in)
    if warehouse:
        raise FormeError(
            f"a local file is read through DuckDB, and the connection is to {dialect.name}. Leave "
            "out --connect and FORME_CONNECT, or load the file and name its `table`."
        )
    stem = Path(source.file or "").name.split(".")[0] or name
    log.warning(f"{dialect.name} cannot read a local file: assuming a table called {stem!r}.")
    return exp.Table(this=exp.to_identifier(stem))


def _local(
    spec: Spec,
    name: str,
    source: Events | Assignments,
    dialect: Dialect,
    warehouse: Warehouse,
    frame: str | None = None,
) -> BoundSource:
    needs = _needs(spec, name, source, expression_dialect(spec, dialect))
    with at_key(spec, name, "table" if frame else "file"):
        if frame:
            relation = read_frame(frame, source, needs, warehouse)
        else:
            relation = read_file(spec.resolve_path(source.file or ""), source, needs, warehouse)
    relation.source.set("alias", _alias(frame or name))
    labels = frozenset(column.casefold() for column in needs.text)
    return BoundSource(name, relation.source, dialect, relation.columns, source.columns, labels)


def _needs(spec: Spec, name: str, source: Events | Assignments, written_in: Dialect) -> Needs:
    unit = (source.unit if isinstance(source, Assignments) else None) or spec.unit
    labels = [unit, source.variant, source.period, *spec.segments]
    expressions: dict[tuple[str, ...], str | None] = {(name, "where"): source.where}
    if isinstance(source, Assignments):
        labels.append(source.group)
    else:
        for metric, block in spec.metrics.items():
            expressions["metrics", metric] = block.sql
            expressions["metrics", metric, "baseline"] = block.baseline
    values: set[str] = set()
    for key, text in expressions.items():
        with at_key(spec, *key):
            columns = parse_expression(text, written_in).find_all(exp.Column) if text else ()
            values.update(column.name for column in columns)
    return Needs(
        text=frozenset(split_quotes(label)[0] for label in labels if label),
        time=frozenset([split_quotes(source.time)[0]] if source.time else []),
        ids=frozenset([split_quotes(unit)[0]]),
        values=frozenset(values),
        stated={split_quotes(column)[0]: kind for column, kind in source.columns.items()},
        timezone=source.timezone or spec.timezone,
    )


def _alias(name: str) -> exp.TableAlias:
    return exp.TableAlias(this=exp.to_identifier(name))
