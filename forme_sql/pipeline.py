"""From a checked experiment and an open warehouse to a result."""

import logging
import time
from dataclasses import replace
from datetime import UTC, date, datetime

from forme_sql.design import Design, DesignName, ModelName
from forme_sql.errors import FormeError
from forme_sql.findings import Findings
from forme_sql.output.result import Query, Result, Units
from forme_sql.query.sources import Sources
from forme_sql.query.statement import Statement, build_statement
from forme_sql.reading.breakdowns import for_all_windows
from forme_sql.reading.clocks import daily_clock, read_as_days
from forme_sql.reading.experiment import Experiment, read_experiment
from forme_sql.reading.table import Table, read_table
from forme_sql.spec.model import Spec
from forme_sql.stats.analysis import analyze_moments
from forme_sql.stats.centring import find_centrings
from forme_sql.stats.settings import Metric, Settings
from forme_sql.warehouses.base import Rows, Warehouse

log = logging.getLogger("forme_sql")


def analyze_sources(
    spec: Spec, sources: Sources, warehouse: Warehouse, as_of: date | None
) -> Result:
    def measure(statement: Statement) -> Table:
        rows, query = run_statement(statement, warehouse)
        queries.append(query)
        return read_table(spec, rows, statement.layout)

    queries: list[Query] = []
    table, warnings = measure(build_statement(spec, sources, as_of=as_of)), []
    if daily_clock(table) == 0:
        spec, warning = read_as_days(spec)
        table, warnings = measure(build_statement(spec, sources, as_of=as_of)), [warning]
    experiment = read_experiment(table)
    overall = experiment.breakdowns[0].metrics
    centrings = {
        name: for_all_windows(centring, overall[name], table.layout.metrics[name])
        for name, centring in find_centrings(overall).items()
    }
    if centrings:
        log.info("A mean dwarfs its spread, so the statement runs again around a centre.")
        statement = build_statement(spec, sources, as_of=as_of, centrings=centrings)
        experiment = read_experiment(measure(statement))
    query = replace(queries[-1], seconds=sum(each.seconds or 0 for each in queries))
    return conclude(spec, replace(experiment, findings=experiment.findings + warnings), query)


def run_statement(statement: Statement, warehouse: Warehouse) -> tuple[Rows, Query]:
    started = time.monotonic()
    rows = warehouse.run(statement.sql)
    seconds = time.monotonic() - started
    named = f" {rows.query_id}" if rows.query_id else ""
    scanned = f" and scanned {rows.bytes_scanned:,} bytes" if rows.bytes_scanned else ""
    log.info(f"Query{named} took {seconds:.1f} s on {warehouse.dialect}{scanned}.")
    return rows, Query(statement.sql, warehouse.dialect, seconds, rows.query_id, rows.bytes_scanned)


def conclude(spec: Spec, experiment: Experiment, query: Query | None) -> Result:
    design, account = experiment.design, experiment.account
    partial = experiment.partial or spec.ends_after(datetime.now(UTC))
    complete = len(design.experiment_periods) == len(spec.experiment_periods)
    name = _design_name(spec, design, complete)
    findings = _find(spec, experiment, complete)
    return Result(
        experiment=spec.name,
        design=name,
        method=spec.method,
        alpha=spec.alpha,
        correction=spec.correction,
        sequential=spec.sequential,
        as_of=experiment.as_of.isoformat() if experiment.as_of else None,
        partial=partial,
        units=Units(
            account.analyzed, account.excluded, experiment.units_by_group, account.rows_left_out
        ),
        estimates=findings.estimates,
        cells=findings.cells,
        checks=findings.checks,
        decisions=findings.decisions,
        advice=findings.advice,
        layout=design,
        spec_text=spec.origin.text,
        query=query,
    )


def _design_name(spec: Spec, design: Design, complete: bool) -> DesignName:
    """Until its last period has begun, only the file's own groups show an experiment's design."""
    if spec.groups:
        design, complete = Design(design.control, spec.timeline, spec.listed_groups), True
    name = design.name(spec.has_baseline)
    # Without swaps, `ab` and `cuped` over several periods are the paper's cumulative designs.
    plain = ("ab", "cuped") if spec.has_baseline else ("ab",)
    cumulative = name == "parallel" and spec.design in plain
    if complete and spec.design not in (None, "custom", name) and not cumulative:
        listed = "; ".join(f"{g.name}: {', '.join(g.variants)}" for g in design.groups[:8])
        raise spec.origin.error(
            ("design",),
            f"this says {spec.design}, but the groups ({listed}) and periods make it {name}. "
            "Correct this key, or the groups and periods.",
        )
    return spec.design or name


def _find(spec: Spec, experiment: Experiment, complete: bool) -> Findings:
    metrics = [Metric(name, metric.better) for name, metric in spec.metrics.items()]
    design, breakdowns = experiment.design, experiment.breakdowns

    def under(model: ModelName | None) -> Findings:
        settings = Settings(spec.method, model, spec.alpha, spec.correction, spec.sequential)
        return analyze_moments(design, metrics, breakdowns, settings, experiment.findings)

    try:
        return under(spec.model)
    except FormeError:
        if complete or spec.model is None:
            raise
    findings = under(None)
    findings.advice.append(f"The pinned model, {spec.model}, needs periods that have not begun.")
    return findings
