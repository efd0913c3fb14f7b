"""A shop whose rows arrive night by night, some of them late, and experiments to run on it."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

START, DAYS, DAYS_BEFORE = pd.Timestamp("2026-03-23"), 10, 6  # summer time begins on day 6
METRICS = {
    "revenue": {"sql": "SUM(orders.amount) / UNITS()", "cap": "p90"},
    "basket": "AVG(orders.amount)",
    "largest": "AVG(MAX(orders.amount))",
    "usual": "AVG(AVG(visits.pages))",
    "per_visit": "COUNT(orders.*) / COUNT(visits.*)",
    "heavy_visitor": "PERCENTILE(SUM(visits.pages), 0.5)",
    "came_back": "SUM(CASE WHEN MAX(visits.ts) > MIN(orders.ts) THEN 1 ELSE 0 END) / UNITS()",
}
WINDOWED = {
    "bought_2d": {"source": "orders", "sql": "COUNT(DISTINCT id) / UNITS()", "window": "2d"},
    "day_two": {"sql": "SUM(visits.pages) / UNITS()", "window": ["1d", "2d"]},
}
UNMERGEABLE = {
    "devices": "AVG(COUNT(DISTINCT visits.device))",
    "median_order": "PERCENTILE(orders.amount, 0.5)",
}
DATES = {"start": "2026-03-23", "end": "2026-04-02"}
WEEKS = [
    {"name": "before", "start": "2026-03-17", "end": "2026-03-23", "role": "baseline"},
    {"name": "first", "start": "2026-03-23", "end": "2026-03-27"},
    {"name": "second", "start": "2026-03-28", "end": "2026-04-02"},
]
ON_CLOCKS = [
    {"name": "before", "start": "-3d", "end": "0d", "role": "baseline"},
    {"name": "first", "start": "0d", "end": "1d"},
    {"name": "second", "start": "1d", "end": "3d"},
]
SWAPS = {"C": {"variants": ["C", "T"]}, "T": {"variants": ["T", "C"]}}
BY_GROUP = {"table": "exposures", "group": "arm", "time": "ts"}
RAMP = [
    {"start": "2026-03-23", "shares": {"C": 0.5, "T": 0.5}},
    {"start": "2026-03-26", "shares": {"C": 0.45, "T": 0.55}},
]
DESIGNS = {
    "look-back": DATES | {"lookback": "4d", "covariates": ["town"], "metrics": METRICS | WINDOWED},
    "segments": DATES | {"lookback": "2d", "segments": ["town", "visits.device"]},
    "ramp": DATES | {"ramp": RAMP, "metrics": METRICS | WINDOWED, "sequential": "hybrid"},
    "crossover": {"periods": WEEKS, "groups": SWAPS, "assignments": BY_GROUP},
    "parallel": {"periods": WEEKS, "assignments": {"table": "exposures", "variant": "arm"}},
    "on clocks": DATES | {"periods": ON_CLOCKS, "groups": SWAPS, "assignments": BY_GROUP},
    "unmergeable": DATES | {"lookback": "3d", "metrics": METRICS | UNMERGEABLE},
    "variants on the rows": {
        "periods": WEEKS,
        "assignments": None,
        "sources": {"visits": {"table": "visits", "time": "ts", "variant": "arm"}},
        "metrics": {"pages": "AVG(SUM(pages))", "per_visit": "AVG(pages)"},
        "covariates": ["device"],
    },
}


def spec(design="look-back", /, **keys):
    plain = {
        "name": "live",
        "unit": "id",
        "control": "C",
        "sources": {name: {"table": name, "time": "ts"} for name in ("orders", "visits")},
        "assignments": {"table": "exposures", "variant": "arm", "time": "ts"},
        "metrics": METRICS,
    }
    return plain | DESIGNS[design] | keys


def night(number):
    """The as-of date of the run that follows so many days of the experiment."""
    return date(2026, 3, 23) + timedelta(days=number)


def make_tables(seed=0, users=240, lateness=2.0, early=0.0):
    """Each row `arrives` so many days after the start.

    Events are up to `lateness` days late. Some exposures are far later, and so come after a repeat
    of theirs. The share `early` of the units was exposed before the start.
    """
    random = np.random.default_rng(seed)
    ids, arms = np.array([f"u{i}" for i in range(users)], object), random.choice(["C", "T"], users)

    def table(user, day, late, **columns):
        times = pd.Series(START + pd.to_timedelta((day * 86_400).round(), unit="s"))
        rows = pd.DataFrame({"id": ids[user], "ts": times, **columns, "arrives": day + late})
        for column in ("id", "ts"):
            rows.loc[random.random(len(rows)) < 0.005, column] = None
        return rows

    def events(size, **columns):
        user, day = (
            random.integers(0, users, size),
            random.uniform(-DAYS_BEFORE - 1, DAYS + 1, size),
        )
        day = np.where(random.random(size) < 0.05, day.round(), day)
        late = 0.999 * lateness * random.random(size) * (random.random(size) < 0.3)
        return table(user, day, late, arm=arms[user], **columns)

    size = 12 * users
    visits = events(
        size, pages=random.integers(1, 30, size), device=random.choice(["a", "b"], size)
    )
    size = 5 * users
    amounts = np.where(random.random(size) < 0.4, np.nan, random.gamma(3, 10, size).round(2))
    orders = events(size, amount=amounts)
    orders.loc[0, ["ts", "arrives"]] = pd.Timestamp("2099-01-01"), 0
    user = np.concatenate([np.arange(int(0.7 * users)), random.integers(0, users // 2, users // 4)])
    day = random.uniform(0, DAYS, len(user)) - 3 * (random.random(len(user)) < early)
    late = random.uniform(0, 6, len(user)) * (random.random(len(user)) < 0.1)
    towns = np.array(["north", "south", None])[user % 3]
    exposures = table(user, day, late, arm=arms[user], town=towns)
    return {"orders": orders, "visits": visits, "exposures": exposures}


def arrived(tables, days):
    return {n: rows[rows.arrives < days].drop(columns="arrives") for n, rows in tables.items()}


def load(connection, tables, days, time="ts"):
    """Into DuckDB, the rows that have arrived. `time` is the SQL of each table's time."""
    for name, rows in arrived(tables, days).items():
        connection.register("rows", rows.astype({"ts": "datetime64[us]"}))
        connection.execute(
            f"CREATE OR REPLACE TABLE {name} AS SELECT * REPLACE ({time} AS ts) FROM rows"
        )
        connection.unregister("rows")


def assert_same_rows(found, expected):
    assert len(found) == len(expected)
    for row, other in zip(found, expected, strict=True):
        near = [pytest.approx(x, rel=1e-9, abs=1e-9) if isinstance(x, float) else x for x in other]
        assert list(row) == near


def assert_same(found, expected):
    assert (found.units, found.partial) == (expected.units, expected.partial)
    for part in ("estimates", "cells", "checks", "decisions"):
        assert_same_rows(getattr(found, part), getattr(expected, part))
