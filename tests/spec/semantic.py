"""The metrics of the dbt project in fixtures/semantic, each beside the same in our own SQL."""

from pathlib import Path

import duckdb
import pytest

import forme_sql
from tests.ordinary import rolling

PROJECT = Path(__file__).parents[2] / "fixtures" / "semantic"
WRITTEN_OUT = {
    "revenue": "SUM(orders.amount) / UNITS()",
    "order_count": "COUNT(orders.*) / UNITS()",
    "paid_orders": "COUNT(orders.amount) / UNITS()",
    "free_orders": "(COUNT(orders.*) - COUNT(orders.amount)) / UNITS()",
    "buyers": "COUNT(DISTINCT orders.customer_id) / UNITS()",
    "order_value": "AVG(orders.amount)",
    "session_count": "COUNT(sessions.*) / UNITS()",
    "late_large_revenue": "SUM(orders.amount) FILTER (amount > 30 AND ordered_at >= '2026-03-21')"
    " / UNITS()",
    "orders_per_phone_session": "COUNT(orders.*) / COUNT_IF(sessions.device = 'phone')",
    "small_share": "SUM(orders.amount) FILTER (amount <= 30) / SUM(orders.amount)",
}


def assert_imports(manifest, folder):
    with duckdb.connect() as shop:
        rolling.store(shop, rolling.make_shop(first_day=0))
        ours = forme_sql.analyze(rolling.experiment(folder, metrics=WRITTEN_OUT), shop)
        shop.execute("ATTACH ':memory:' AS built")
        for name in ("orders", "sessions"):
            shop.execute(f"CREATE TABLE built.main.{name} AS FROM shop.{name}")
        copy = folder / "semantic_manifest.json"
        copy.write_text(manifest.replace(r"\"shop\".", r"\"built\"."))
        spec = rolling.experiment(folder, library=str(copy), metrics=list(WRITTEN_OUT))
        imported = forme_sql.analyze(spec, shop)
    assert len(imported.estimates) == len(ours.estimates) == 4 * len(WRITTEN_OUT)
    for got, wanted in zip(imported.estimates, ours.estimates, strict=True):
        assert (got.estimate, got.std_error) == pytest.approx((wanted.estimate, wanted.std_error))
