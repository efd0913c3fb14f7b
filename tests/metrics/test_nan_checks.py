import pytest

import forme_sql
from tests.data import ab_spec

ROWS = """
    CREATE TABLE events AS SELECT
      i AS id, IF(i % 2 = 0, 'C', 'T') AS arm, IF(i = 1, 'NaN'::DOUBLE, i) AS x, 1.5::DOUBLE AS y,
      TRUE AS is_influencer, DATE '2026-03-02' + i::INT AS day, DATE '2026-03-04' AS due
    FROM range(6) t(i)
"""


@pytest.mark.parametrize(
    "metric",
    [
        "AVG(LEAST(x - y, 9))",
        "AVG(CASE WHEN x > y THEN 1 ELSE 0 END)",
        "AVG(CASE WHEN ROUND(x) + y > 2 THEN 1 ELSE 0 END)",
        "AVG(LEAST(x, 9)) FILTER (WHERE is_influencer)",
        "AVG(LEAST(x, 9)) FILTER (WHERE NOT ISNAN(y))",
    ],
)
def test_a_nan_that_a_comparison_would_hide_is_named(duck, metric):
    duck.execute(ROWS)
    result = forme_sql.analyze(ab_spec(metric), duck)
    assert {cell.value for cell in result.cells} == {None}
    assert "'x' holds NaN" in result.estimates[0].note


@pytest.mark.parametrize(
    ("metric", "treated"),
    [
        ("AVG(x) FILTER (WHERE NOT ISNAN(x))", 4),
        ("AVG(CASE WHEN ISFINITE(x) THEN x END)", 4),
        ("AVG(NULLIF(x, 'NaN'::DOUBLE))", 4),
        ("COUNT(x) / UNITS()", 1),
        ("AVG(CASE WHEN day > due THEN day - due ELSE 0 END)", 4 / 3),
    ],
)
def test_a_nan_that_is_dealt_with_or_unread_does_no_harm(duck, metric, treated):
    duck.execute(ROWS)
    spec = ab_spec(metric)
    for result in (
        forme_sql.analyze(spec, duck),
        forme_sql.fit(spec, duck.execute(forme_sql.to_sql(spec))),
    ):
        assert result.cells[1].value == pytest.approx(treated)
