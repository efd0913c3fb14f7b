"""A shop whose users enter over time, and each metric of it in pandas, with none of our code."""

import numpy as np
import pandas as pd

START, END, DAY = pd.Timestamp("2026-03-09"), pd.Timestamp("2026-03-30"), pd.Timedelta(days=1)
LIBRARY = """
sources:
  orders:     {table: shop.orders, time: ordered_at, unit: customer_id}
  sessions:   {table: shop.sessions, time: started_at}
  page_loads: {table: web.page_loads, time: ts, time_format: epoch_us}
  unused:     {table: nowhere}
metrics:
  revenue: SUM(orders.amount) / UNITS()
  conversion_7d: {source: orders, sql: COUNT(DISTINCT customer_id) / UNITS(), window: 7d}
  retention_d7: {source: sessions, sql: COUNT(DISTINCT user_id) / UNITS(), window: [7d, 8d]}
  orders_per_session: COUNT(orders.*) / COUNT(sessions.*)
  latency: {sql: AVG(page_loads.latency_ms), better: lower}
"""
METRICS = ["revenue", "conversion_7d", "retention_d7", "orders_per_session", "latency"]


def make_shop(seed=0, users=600, grain="s", first_day=-3):
    """Some are exposed early, late, twice or never. A coarse `grain` puts rows on boundaries."""
    rng = np.random.default_rng(seed)
    ids, keenness = np.array([f"u{i}" for i in range(users)]), rng.gamma(2, 0.5, users)

    def times(size, low, high):
        return (START + pd.to_timedelta(rng.uniform(low, high, size), unit="D")).floor(grain)

    def rows(rate):
        who = np.repeat(ids, rng.poisson(rate * keenness))
        return pd.DataFrame({"id": who, "t": times(len(who), -40, 25)})

    exposures = pd.DataFrame(
        {
            "user_id": ids,
            "experiment": rng.choice(["checkout", "other"], users, p=[0.8, 0.2]),
            "variant": rng.choice(["control", "new"], users),
            "exposed_at": times(users, first_day, 22),
            "country": rng.choice(["DE", "FR"], users),
        }
    )
    again = exposures[::3].assign(exposed_at=lambda each: each.exposed_at + 2 * DAY)
    orders, sessions, loads = rows(4), rows(20), rows(8)
    orders["amount"] = np.where(rng.random(len(orders)) < 0.3, np.nan, rng.gamma(3, 9, len(orders)))
    sessions["device"] = np.where(sessions.id.str[-1] < "5", "phone", "desk")
    loads["latency_ms"] = rng.integers(100, 900, len(loads))
    return {
        "exposures": pd.concat([again, exposures], ignore_index=True),
        "orders": orders,
        "sessions": sessions,
        "page_loads": loads,
    }


def store(connection, shop):
    connection.execute("CREATE SCHEMA IF NOT EXISTS shop; CREATE SCHEMA IF NOT EXISTS web")
    micros = (shop["page_loads"].t - pd.Timestamp(0)) // pd.Timedelta(microseconds=1)
    tables = {
        "shop.exposures": shop["exposures"],
        "shop.orders": shop["orders"].rename(columns={"id": "customer_id", "t": "ordered_at"}),
        "shop.sessions": shop["sessions"].rename(columns={"id": "user_id", "t": "started_at"}),
        "web.page_loads": shop["page_loads"].rename(columns={"id": "user_id"}).assign(ts=micros),
    }
    for name, frame in tables.items():
        connection.register("frame", frame)
        connection.execute(f"CREATE OR REPLACE TABLE {name} AS FROM frame")


def experiment(folder, **keys):
    (folder / "metrics.yml").write_text(LIBRARY)
    exposures = {"table": "shop.exposures", "variant": "variant", "time": "exposed_at"}
    return {
        "name": "checkout",
        "unit": "user_id",
        "control": "control",
        "library": str(folder / "metrics.yml"),
        "assignments": exposures | {"where": "experiment = 'checkout'"},
        "start": str(START),
        "end": str(END),
        "lookback": "28d",
        "metrics": METRICS,
    } | keys


def enrolled(shop, start=START, end=END):
    exposures = shop["exposures"].query("experiment == 'checkout'")
    units = exposures.groupby("user_id").agg(
        variant=("variant", "first"), seen=("exposed_at", "min"), country=("country", "first")
    )
    return units[units.seen < end].assign(clock=lambda each: each.seen.clip(lower=start))


def between(rows, units, low, high):
    """Each unit's rows from its `low` up to its `high`."""
    rows = rows.join(units.assign(low=low, high=high)[["low", "high"]], on="id", how="inner")
    return rows[(rows.t >= rows.low) & (rows.t < rows.high)]


def parts(shop, metric, units, low, high):
    """Each unit's numerator and denominator, and whether the metric rests on it."""

    def total(table, column=None):
        rows = between(shop[table], units, low, high).groupby("id")
        return (rows[column].sum() if column else rows.size()).reindex(units.index, fill_value=0)

    if metric == "orders_per_session":
        top, bottom = total("orders"), total("sessions")
        return pd.DataFrame({"top": top, "bottom": bottom, "used": top + bottom > 0})
    if metric == "latency":
        top, bottom = total("page_loads", "latency_ms"), total("page_loads")
        return pd.DataFrame({"top": top, "bottom": bottom, "used": bottom > 0})
    table = "sessions" if metric == "retention_d7" else "orders"
    top = total(table, "amount") if metric == "revenue" else (total(table) > 0) * 1.0
    return pd.DataFrame({"top": top, "bottom": 1, "used": True})


def linearized(each):
    """The ratio, plus each unit's first-order part in it."""
    value = each.top.sum() / each.bottom.sum()
    return value + (each.top - value * each.bottom) / each.bottom.mean()


def expected(shop, metric, units, end=END, window=None, lookback=28 * DAY):
    """The figures of the plain comparison and of CUPED, and how many units were left out."""
    low, high, unfinished = units.clock, end, 0
    if window:
        finished = units.clock + window[1] <= end
        units, unfinished = units[finished], (~finished).sum()
        low, high = units.clock + window[0], units.clock + window[1]
    after = parts(shop, metric, units, low, high)
    before = parts(shop, metric, units, units.seen - lookback, units.seen)
    arms = [units.variant == name for name in ("control", "new")]
    y, x = ([linearized(each[arm]) for arm in arms] for each in (after, before))
    # A variance is corrected by the units that it rests on, as docs/mathematics.md has it.
    sizes = [(arm.sum(), after.used[arm].sum()) for arm in arms]
    factors = [used / (used - 1) * (n - 1) / n / n for n, used in sizes]
    scatter = sum(np.cov(a, b) * (len(a) - 1) for a, b in zip(y, x, strict=True))
    adjusted = [a - scatter[0, 1] / (scatter[1, 1] or 1) * b for a, b in zip(y, x, strict=True)]

    def figures(values):
        variance = sum(each.var() * factor for each, factor in zip(values, factors, strict=True))
        return values[1].mean() - values[0].mean(), np.sqrt(variance)

    return figures(y), figures(adjusted), unfinished
