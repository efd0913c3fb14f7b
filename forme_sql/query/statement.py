"""The one SELECT statement that yields an experiment's moments."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

from sqlglot import exp

from forme_sql.design import PATTERN_METHODS
from forme_sql.errors import FormeError
from forme_sql.moments import Centring
from forme_sql.query.dialects import Dialect, Sql, get_dialect
from forme_sql.query.grouping import plan_labels
from forme_sql.query.layout import FORMAT, Layout
from forme_sql.query.packing import most_rows, named_columns, packed_columns, parts_needed
from forme_sql.query.parsing import at_key
from forme_sql.query.render import render
from forme_sql.query.scans import Scans
from forme_sql.query.sources import BoundSource, Sources
from forme_sql.query.unit_columns import UnitColumns
from forme_sql.spec.model import Spec

DIGITS_CHECK = 0.1234567890123456
# Up to here, all units are split by presence under every method, so that the result can say
# whether `stratified` would help.
_CHEAP_PATTERN_PERIODS = 6
# Past this, checking every unit for a repeat would cost more than the analysis.
_MOST_ROWS_CHECKED_WHOLE, _UNITS_CHECKED = 1_000_000, 20_000
# Room for the columns that are not moments or components, beside two labels for each period.
_OTHER_COLUMNS = 32


@dataclass(frozen=True)
class Statement:
    sql: str
    layout: Layout


def expression_dialect(spec: Spec, target: Dialect) -> Dialect:
    with at_key(spec, "dialect"):
        written_in = get_dialect(spec.dialect or target.name)
    return target if written_in.name == target.name else written_in


def build_statement(
    spec: Spec,
    sources: Sources,
    *,
    as_of: date | None = None,
    centrings: Mapping[str, Centring] | None = None,
    bucket: exp.Expr | None = None,
) -> Statement:
    """`bucket`, of the column `unit_id`, numbers the groups of a history, which has no labels."""
    dialect = sources.events.dialect
    written_in = expression_dialect(spec, dialect)
    scans = Scans(spec, sources, written_in, as_of)
    never_null = sources.events.never_null
    layout = Layout(spec, written_in, centrings or {}, never_null)
    if len(layout.moments) <= dialect.max_stored_columns:
        sql = _render(layout, scans, bucket)
        if _fits(sql, dialect):
            return Statement(sql, layout)
    layout = Layout(spec, written_in, centrings or {}, never_null, short_names=True)
    sql = _render(layout, scans, bucket)
    if not _fits(sql, dialect):
        raise _too_big(
            dialect, f"{len(sql.encode()):,} bytes of SQL", dialect.max_statement_bytes or 0
        )
    return Statement(sql, layout)


def _render(layout: Layout, scans: Scans, bucket: exp.Expr | None) -> str:
    spec, dialect = layout.spec, scans.dialect
    one_row_per_unit = layout.pieces.one_row
    # A unit's only row takes the unit with it when it is left out.
    all_rows_count = one_row_per_unit or (len(layout.periods) == 1 and not scans.events.left_out)
    columns = UnitColumns(layout, scans.sources.events, all_rows_count)
    width = columns.width + len(layout.centred) + _OTHER_COLUMNS
    width += 2 * (len(layout.periods) + len(spec.segments))
    if width > dialect.max_columns:
        raise _too_big(dialect, f"{width:,} columns for each unit", dialect.max_columns)
    parts = parts_needed(layout, dialect.max_stored_columns)
    moments = packed_columns(layout, parts) if layout.short_names else named_columns(layout)
    labels = plan_labels(spec, dialect)
    patterns = _where_patterns_split(spec, is_history=bucket is not None)
    keys = [
        *["part"] * (parts > 1),
        *["segment_number", "segment_value"] * bool(spec.segments),
        "status",
        *["presence_pattern"] * bool(patterns),
        *labels.keys,
    ]

    def number(value: float) -> Sql:
        # As text, since some warehouses would read a long literal as a decimal and round it.
        return dialect.text(repr(value))

    return render(
        "moments.sql.j2",
        dialect,
        format=FORMAT,
        fingerprint=dialect.text(layout.fingerprint),
        written_in=dialect.text(layout.written_in.name),
        as_of=dialect.text(scans.as_of.isoformat()) if scans.as_of else Sql("NULL"),
        digits_check=number(DIGITS_CHECK),
        double=dialect.sql(exp.DType.DOUBLE.into_expr()),
        events=scans.events,
        assignments=scans.assignments,
        exposure=scans.exposure,
        timing=scans.timing,
        unmatchable_unit=scans.unmatchable_unit,
        experiment_periods=[i + 1 for i in spec.experiment_periods],
        one_row_per_unit=one_row_per_unit,
        check_one_in=_check_one_in(spec, scans.sources.events),
        labels=labels,
        bucket=dialect.sql(bucket) if bucket else 1,
        patterns=patterns,
        segments=range(len(spec.segments)),
        row_values=columns.row_values,
        masks=columns.masks,
        row_counts=columns.row_counts,
        whole_row_count=columns.whole_row_count,
        aggregates=columns.aggregates,
        added_up=columns.added_up,
        components=columns.components,
        centred=[
            {
                "name": centred.name,
                "variable": centred.variable.name,
                "slopes": [(number(slope), other.name) for slope, other in centred.slopes],
                "intercept": number(centred.intercept),
            }
            for centred in layout.centred
        ],
        keys=keys,
        moments=moments,
        parts=parts,
        most_rows=most_rows(len(moments)),
    )


def _check_one_in(spec: Spec, events: BoundSource) -> int:
    """For how many units one is checked for repeats by a second read of the ids; 0 for none.

    A statement to keep names the events once, and no warehouse runs a user's query twice.
    """
    if events.statistics is None or (spec.events.query and events.dialect.name != "duckdb"):
        return 0
    rows = events.statistics.rows
    return rows // _UNITS_CHECKED if rows > _MOST_ROWS_CHECKED_WHOLE else 1


def _where_patterns_split(spec: Spec, is_history: bool) -> str | None:
    if spec.method in PATTERN_METHODS:
        return "everywhere"
    always_present = len(spec.timeline) == 1 and not spec.assignments
    cheap = len(spec.timeline) <= _CHEAP_PATTERN_PERIODS
    return "overall" if cheap and not (is_history or always_present) else None


def _fits(sql: str, dialect: Dialect) -> bool:
    return dialect.max_statement_bytes is None or len(sql.encode()) <= dialect.max_statement_bytes


def _too_big(dialect: Dialect, needed: str, limit: int) -> FormeError:
    return FormeError(
        f"These metrics and periods need {needed}, and {dialect.name} has a limit of {limit:,}. "
        "Split the metrics over several experiment files."
    )
