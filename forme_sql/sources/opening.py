"""All of an experiment's sources, on a connection or with none."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from sqlglot import exp

from forme_sql.errors import FormeError
from forme_sql.sources.dbt_manifest import Manifest
from forme_sql.sources.dbt_references import TableOf
from forme_sql.sources.lookup import Finder, refuse_missing_table, register_frames
from forme_sql.sources.relation import Sources
from forme_sql.spec.model import SourceBlock, Spec
from forme_sql.sql.contexts import dotted
from forme_sql.sql.dialects import Dialect, get_dialect
from forme_sql.sql.parsing import at_key, parse_expression
from forme_sql.warehouses.base import QueryOptions, Warehouse
from forme_sql.warehouses.connect import connect, dialect_of


@contextmanager
def open_sources(
    spec: Spec,
    connection: object | None,
    options: QueryOptions,
    tables: Mapping[str, object] | None = None,
    writable: bool = False,
) -> Iterator[tuple[Warehouse, Sources]]:
    """Connect, and look every source up there.

    Args:
        connection: As `forme_sql.analyze` takes it. Without one, DuckDB in memory.
        tables: Data frames, under the names that the experiment uses for them.
        writable: Whether results will be written on this connection.
    """
    with connect(connection, options, writable=writable) as warehouse:
        frames = register_frames(warehouse, {} if tables is None else tables)
        for block in _blocks(spec) if connection is None else ():
            refuse_missing_table(block, frames)
        yield warehouse, _find(spec, get_dialect(warehouse.dialect), None, warehouse, frames)


def describe_sources(
    spec: Spec, dialect: Dialect, connection: object | None, table_of: TableOf | None = None
) -> Sources:
    """For SQL that runs later. With no connection, only local files can be looked into."""
    if connection is not None:
        with open_sources(spec, connection, QueryOptions(spec.name)) as (_, sources):
            return sources
    if dialect.name != "duckdb" or not any(block.keys.file for block in _blocks(spec)):
        return _find(spec, dialect, table_of)
    with connect(None, QueryOptions(spec.name)) as warehouse:
        return _find(spec, dialect, table_of, warehouse, only_local=True)


def target_dialect(name: str | None, connection: object | None) -> Dialect:
    """The dialect that SQL is to be written in, which must be the connection's if there is one."""
    target = get_dialect(name or dialect_of(connection))
    if connection is not None and target.name != dialect_of(connection):
        raise FormeError(
            f"The dialect is {target.name}, and the connection is to {dialect_of(connection)}. "
            "Leave out one of them."
        )
    return target


def _blocks(spec: Spec) -> list[SourceBlock]:
    return [*spec.event_blocks.values(), *filter(None, [spec.assignments_block])]


def _find(
    spec: Spec,
    dialect: Dialect,
    table_of: TableOf | None,
    warehouse: Warehouse | None = None,
    frames: list[str] | None = None,
    only_local: bool = False,
) -> Sources:
    with at_key(spec.origin, "dialect"):
        written_in = get_dialect(spec.dialect or dialect.name)
    written_in = dialect if written_in.name == dialect.name else written_in
    table_of = table_of or Manifest(spec.origin, dialect).table_of
    finder = Finder(dialect, written_in, table_of, warehouse, frames or (), only_local)
    values: set[str] = set()
    for name, metric in spec.metrics.items():
        for key, text in (((), metric.sql), (("baseline",), metric.baseline)):
            with at_key(spec.origin, "metrics", name, *key):
                node = parse_expression(text, written_in) if text else exp.Null()
            values.update(map(dotted, node.find_all(exp.Column)))
    block = spec.assignments_block
    assignments = finder.find(block, spec.segments, ()) if block else None
    events = {name: finder.find(b, spec.segments, values) for name, b in spec.event_blocks.items()}
    return Sources(events, assignments, dialect, written_in)
