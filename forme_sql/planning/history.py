"""A history: events from the past, read as if no unit had a variant."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np
from sqlglot import exp

from forme_sql.design import PATTERN_METHODS
from forme_sql.errors import FormeError, quote_list
from forme_sql.formula import Array
from forme_sql.lookup import with_statistics
from forme_sql.moments import Centring, Moments
from forme_sql.output.result import Query
from forme_sql.pipeline import run_statement
from forme_sql.planning.hashing import digest_node, draw_node
from forme_sql.planning.splits import pool
from forme_sql.query.layout import Layout
from forme_sql.query.packing import most_rows
from forme_sql.query.sources import Sources
from forme_sql.query.statement import Statement, build_statement
from forme_sql.reading.account import exclusion_checks, take_account
from forme_sql.reading.breakdowns import read_breakdowns
from forme_sql.reading.clocks import check_clocks
from forme_sql.reading.table import read_table
from forme_sql.spec.model import Spec
from forme_sql.spec.rules import check_measurable
from forme_sql.stats.centring import find_centrings
from forme_sql.stats.findings import Severity
from forme_sql.warehouses.base import Rows, Warehouse

# Buckets must owe nothing to any experiment's own assignment.
_BUCKET_SALT = "forme aa"
_BUCKET_DIGITS, _MOST_BUCKETS = 3, 2_048
# A period with fewer units than this, beside the fullest, may be cut short.
_THIN = 0.5
_MOVE_BACK = "A history is the past: copy the file, and give the copy periods that are over."


@dataclass(frozen=True)
class History:
    units: int
    metrics: dict[str, Moments]  # whose groups are the buckets
    notes: list[str]
    query: Query


def as_history(spec: Spec) -> Spec:
    """An experiment less its variants. Its assignments still say who the units are."""
    check_measurable(spec)
    if spec.ends_after(datetime.now(UTC)):
        last = spec.periods[-1]
        raise spec.origin.error(
            ("periods", len(spec.periods) - 1),
            f"{last.name!r} does not end until {last.end}. {_MOVE_BACK}",
        )
    unlabelled = dict.fromkeys(("group", "variant", "period"))
    return spec.model_copy(
        update={
            "events": spec.events.model_copy(update={"variant": None}),
            "assignments": spec.assignments and spec.assignments.model_copy(update=unlabelled),
            "groups": {},
            "segments": [],
        }
    )


def read_history(spec: Spec, sources: Sources, warehouse: Warehouse, buckets: int = 1) -> History:
    """In one scan, or two where a mean dwarfs its spread. `buckets` is a power of two."""
    sources = with_statistics(sources, warehouse)

    def measure(centrings: Mapping[str, Centring]) -> History:
        statement = build_statement(spec, sources, centrings=centrings, bucket=_bucket(buckets))
        return _read(spec, statement, *run_statement(statement, warehouse), buckets)

    history = measure({})
    if centrings := find_centrings({name: pool(each) for name, each in history.metrics.items()}):
        again = measure(centrings)
        seconds = (history.query.seconds or 0) + (again.query.seconds or 0)
        return replace(again, query=replace(again.query, seconds=seconds))
    return history


def most_buckets(spec: Spec, layout: Layout) -> int:
    """As many as keep the statement's output within its limits."""
    patterns = 2 ** len(spec.timeline) if spec.method in PATTERN_METHODS else 1
    # Units that are left out have rows of their own.
    rows = most_rows(len(layout.moments)) // (patterns + 3)
    return int(min(2 ** (max(rows, 1).bit_length() - 1), _MOST_BUCKETS))


def _bucket(buckets: int) -> exp.Expr:
    if buckets == 1:
        return exp.Literal.number(1)
    draw = draw_node(digest_node(_BUCKET_SALT, exp.column("unit_id")), _BUCKET_DIGITS)
    return exp.paren(draw) % buckets + 1


def _read(spec: Spec, statement: Statement, rows: Rows, query: Query, buckets: int) -> History:
    if not rows.rows:
        raise FormeError(
            "There is no history: no row of `events` is in the periods and passes `where`. Check "
            "both against the data."
        )
    table = read_table(spec, rows, statement.layout)
    account = take_account(spec, table)
    numbers = table.output.counts("group_number").astype(int).tolist()
    status = table.output.labels("status")
    bucket_of_row = {row: numbers[row] - 1 for row, s in enumerate(status) if s == "analyzed"}
    (everyone,) = read_breakdowns(table, bucket_of_row, buckets, len(spec.timeline))
    present: Array = everyone.presence.present.sum(axis=(0, 1, 2))
    if not present.all():
        empty = [p.name or "events" for p, n in zip(spec.timeline, present, strict=True) if not n]
        raise FormeError(
            f"There is no history in {quote_list(empty)}: no {'assigned ' * bool(spec.assignments)}"
            "unit has a row there. Check `periods` against the data."
        )
    event_rows = int(table.count("event_rows")[list(bucket_of_row)].sum())
    findings = exclusion_checks(spec, account, event_rows, int(present.max()))
    findings += check_clocks(spec, table, int(present.max()))
    notes = [finding.message for finding in findings if finding.severity > Severity.NONE]
    counts = present[list(spec.experiment_periods)]
    if counts.min() < _THIN * counts.max():
        thin = spec.timeline[spec.experiment_periods[int(np.argmin(counts))]].name
        notes.append(f"Far fewer units show up in {thin!r}. Check that the data covers all of it.")
    return History(account.analyzed, everyone.metrics, notes, query)
