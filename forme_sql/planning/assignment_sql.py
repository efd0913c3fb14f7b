"""The SELECT statement that assigns units, with the columns that `assignments` names."""

import logging

from sqlglot import exp

from forme_sql.api import describe_sources
from forme_sql.planning.assignment import allocate
from forme_sql.planning.hashing import digest_node, draw_node
from forme_sql.query.dialects import Sql, get_dialect
from forme_sql.query.parsing import at_key, parse_table
from forme_sql.query.render import render
from forme_sql.query.scans import read_filters
from forme_sql.query.sources import BoundSource, kind_of
from forme_sql.query.statement import expression_dialect
from forme_sql.spec.load import SpecLike, load
from forme_sql.spec.model import Assignments, Events, Spec
from forme_sql.warehouses.connect import dialect_of

log = logging.getLogger("forme_sql")


def assignment_sql(
    spec: SpecLike,
    dialect: str | None = None,
    *,
    connection: object | None = None,
    table: str | None = None,
    salt: str | None = None,
) -> str:
    """Every unit of `table`, or else of the events, with its group."""
    loaded = load(spec)
    allocation = allocate(loaded, salt)
    wanted = loaded.assignments or Assignments(columns={})
    if wanted.time:
        log.warning(
            f"No hash tells when a unit was first exposed: join {wanted.time!r} from your own log."
        )
    source = _units_source(loaded, dialect, connection, table)
    target = source.dialect
    output = BoundSource("assignments", source.node, target)

    def named(column: str) -> Sql:
        return target.sql(output.column(column).this)

    if wanted.variant and not wanted.period and len(set(allocation.variants.values())) > 1:
        raise loaded.origin.error(
            ("assignments", "variant"),
            "the groups swap variants, and this gives a unit only one. Use `assignments.group`, "
            "or add `assignments.period`.",
        )
    stages = list(allocation.variants.items())[: None if wanted.period else 1]
    with at_key(loaded, "unit"):
        unit = source.column(loaded.unit)
    where = None if table else loaded.events.where
    return render(
        "assign.sql.j2",
        target,
        source=target.sql(source.node, pretty=True),
        unit=target.sql(unit),
        filters=read_filters(loaded, source, where, expression_dialect(loaded, target)),
        digest=target.sql(digest_node(allocation.salt, _spelled(unit))),
        draw=target.sql(draw_node(exp.column("digest"))),
        ends=allocation.ends[:-1],
        unit_column=named(wanted.unit or loaded.unit),
        period_column=wanted.period and named(wanted.period),
        periods=[target.text(name or "") for name, _ in stages],
        label_column=named(wanted.group or wanted.variant or "group_name"),
        labels=[
            [target.text(label) for label in (variants if wanted.variant else allocation.groups)]
            for _, variants in stages
        ],
    )


def _units_source(
    spec: Spec, dialect: str | None, connection: object | None, table: str | None
) -> BoundSource:
    target = get_dialect(dialect or dialect_of(connection))
    events = spec.events
    if table is not None:
        parse_table(table, target)
        events = Events(table=table, columns=events.columns)
    # The assignments may not exist yet: they are what is being made.
    units = spec.model_copy(
        update={"events": events, "assignments": None, "metrics": {}, "segments": []}
    )
    return describe_sources(units, dialect, connection).events


def _spelled(unit: exp.Column) -> exp.Expr:
    """`unit_id` in a type that casts to the text that Python hashes: 7, never 7.0."""
    unit_id, kind = exp.column("unit_id"), kind_of(unit)
    if kind is None:
        log.warning(
            f"Assuming that {unit.name!r} holds integers or text. If it holds floats or decimals, "
            f"add `events.columns: {{{unit.name}: float | decimal}}`, or use --connect."
        )
    if kind in ("float", "decimal"):
        return exp.cast(unit_id, "BIGINT" if kind == "float" else "DECIMAL(38, 0)")
    return unit_id
