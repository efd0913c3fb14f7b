"""A digest of what in an experiment file shapes its moments.

Stored moments carry it, so what goes in must never change. A new key may join only when it is set.
"""

import hashlib
import json

from forme_sql.spec.model import Spec

_SOURCE_KEYS = {
    *("table", "query", "file", "where", "time", "period", "variant", "group", "unit"),
    *("timezone", "time_format"),
}


def fingerprint(spec: Spec, shaped_by_data: bool = False) -> str:
    shape: list[object] = [
        spec.unit,
        [
            sorted((key, _tidy(value)) for key, value in source if key in _SOURCE_KEYS and value)
            for source in (spec.events, spec.assignments)
            if source
        ],
        list(spec.sequences.items()),
        [(p.name, p.role, str(p.start), str(p.end)) for p in spec.periods],
        spec.timezone,
        spec.segments,
        [(_tidy(metric.sql), _tidy(metric.baseline or "")) for metric in spec.metrics.values()],
    ]
    shape += ["one_row_per_unit"] * spec.events.one_row_per_unit
    # The prefix keeps a spreadsheet from reading it as a number.
    digest = "fp_" + hashlib.sha256(json.dumps(shape).encode()).hexdigest()[:16]
    return digest + "_once" * shaped_by_data


def _tidy(sql: str) -> str:
    """Layout does not matter, unless there is a quote that it could be inside of."""
    return sql if any(quote in sql for quote in "'\"`") else " ".join(sql.split())
