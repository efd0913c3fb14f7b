{# Written by `forme dbt` from ../../experiments/checkout_button.yml; do not edit. 861a573dff86fdad #}
{{ config(materialized='table') }}
{% if execute and target.type in ['bigquery', 'databricks', 'postgres', 'redshift', 'snowflake', 'spark', 'trino'] %}
  {{ exceptions.raise_compiler_error(
    'This model is for duckdb. Run `forme dbt` again with --dialect ' ~ target.type
  ) }}
{% endif %}

WITH forme_looks AS (
  SELECT
    *
  FROM (
    SELECT
      1 AS look,
      1773100800000000 AS comes_at,
      1773100800000000 AS end_for_events
    UNION ALL
    SELECT
      2 AS look,
      1773187200000000 AS comes_at,
      1773187200000000 AS end_for_events
    UNION ALL
    SELECT
      3 AS look,
      1773273600000000 AS comes_at,
      1773273600000000 AS end_for_events
    UNION ALL
    SELECT
      4 AS look,
      1773360000000000 AS comes_at,
      1773360000000000 AS end_for_events
    UNION ALL
    SELECT
      5 AS look,
      1773446400000000 AS comes_at,
      1773446400000000 AS end_for_events
    UNION ALL
    SELECT
      6 AS look,
      1773532800000000 AS comes_at,
      1773532800000000 AS end_for_events
    UNION ALL
    SELECT
      7 AS look,
      1773619200000000 AS comes_at,
      1773619200000000 AS end_for_events
    UNION ALL
    SELECT
      8 AS look,
      1773705600000000 AS comes_at,
      1773705600000000 AS end_for_events
    UNION ALL
    SELECT
      9 AS look,
      1773792000000000 AS comes_at,
      1773792000000000 AS end_for_events
    UNION ALL
    SELECT
      10 AS look,
      1773878400000000 AS comes_at,
      1773878400000000 AS end_for_events
    UNION ALL
    SELECT
      11 AS look,
      1773964800000000 AS comes_at,
      1773964800000000 AS end_for_events
    UNION ALL
    SELECT
      12 AS look,
      1774051200000000 AS comes_at,
      1774051200000000 AS end_for_events
    UNION ALL
    SELECT
      13 AS look,
      1774137600000000 AS comes_at,
      1774137600000000 AS end_for_events
    UNION ALL
    SELECT
      14 AS look,
      1774224000000000 AS comes_at,
      1774224000000000 AS end_for_events
    UNION ALL
    SELECT
      9999 AS look,
      0 AS comes_at,
      1774224000000000 AS end_for_events
  ) AS forme_dates
), forme_assignments_scan AS (
  SELECT
    "user_id" AS assigned_unit,
    NULLIF(TRIM(CAST("bucket" AS TEXT)), '') AS label,
    1 AS first_look
  FROM {{ ref('assignments') }}
), forme_assignments_rows AS (
  SELECT
    forme_assignments_scan.*,
    CASE WHEN label IN ('TC') THEN 1 WHEN label IN ('CT') THEN 2 WHEN NOT label IS NULL THEN 0 END AS coded_label,
    first_look AS assigned_unit_look
  FROM forme_assignments_scan
), forme_assignments_steps AS (
  SELECT
    assigned_unit,
    assigned_unit_look,
    MIN(CASE WHEN coded_label = 0 THEN label END) AS unknown_label,
    MIN(coded_label) AS label_1,
    MAX(coded_label) AS other_label_1,
    MIN(first_look) AS entry_look
  FROM forme_assignments_rows
  GROUP BY
    assigned_unit,
    assigned_unit_look
), forme_assignments AS (
  SELECT
    assigned_unit,
    look AS assigned_unit_look,
    unknown_label,
    label_1,
    other_label_1,
    entry_look
  FROM (
    SELECT
      assigned_unit,
      assigned_unit_look AS first_look,
      LEAD(assigned_unit_look) OVER (PARTITION BY assigned_unit ORDER BY assigned_unit_look) AS next_look,
      MIN(unknown_label) OVER (
        PARTITION BY assigned_unit
        ORDER BY assigned_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS unknown_label,
      MIN(label_1) OVER (
        PARTITION BY assigned_unit
        ORDER BY assigned_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS label_1,
      MAX(other_label_1) OVER (
        PARTITION BY assigned_unit
        ORDER BY assigned_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS other_label_1,
      MIN(entry_look) OVER (
        PARTITION BY assigned_unit
        ORDER BY assigned_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS entry_look
    FROM forme_assignments_steps
  ) AS forme_running
  JOIN forme_looks
    ON look >= first_look AND look < COALESCE(next_look, 1000000)
), forme_exposed AS (
  SELECT
    *
  FROM forme_assignments
  WHERE
    assigned_unit_look = 9999
), forme_events_scan AS (
  SELECT
    unit_id AS events_unit,
    first_time AS row_time,
    kind AS kind,
    first_time AS first_time,
    last_time AS last_time,
    event_rows AS event_rows,
    COALESCE(first_look, 9999) AS first_look,
    period_number AS period_number,
    count_3aeaf3ad AS count_3aeaf3ad,
    sum_3aeaf3ad AS sum_3aeaf3ad,
    sum_715df6d8 AS sum_715df6d8,
    sum_7c12c679 AS sum_7c12c679
  FROM {{ ref('checkout_button_state_events') }}
  WHERE
    run = (SELECT run FROM {{ ref('checkout_button_state_events') }} WHERE kind = 'run' ORDER BY read_from DESC, run DESC LIMIT 1)
    AND kind IN ('rows', 'waiting')
), forme_events_rows AS (
  SELECT
    forme_events_scan.*,
    first_look AS events_unit_look,
    CASE WHEN period_number = 0 THEN 1 END AS missing_time,
    CASE WHEN period_number = 1 THEN 1 END AS in_p1,
    CASE WHEN period_number = 2 THEN 1 END AS in_p2
  FROM forme_events_scan
), forme_events_steps AS (
  SELECT
    events_unit,
    events_unit_look,
    CAST(COALESCE(SUM(missing_time * event_rows), 0) AS BIGINT) AS events_missing_time,
    CAST(COALESCE(SUM(in_p1 * event_rows), 0) AS BIGINT) AS unit_count_rows_p1,
    CAST(COALESCE(SUM(in_p1 * count_3aeaf3ad), 0) AS BIGINT) AS unit_count_revenue_p1,
    SUM(in_p1 * sum_3aeaf3ad) AS unit_sum_revenue_p1,
    SUM(in_p1 * sum_715df6d8) AS unit_sum_clicks_p1,
    SUM(in_p1 * sum_7c12c679) AS unit_sum_pageviews_p1,
    CAST(COALESCE(SUM(in_p2 * event_rows), 0) AS BIGINT) AS unit_count_rows_p2,
    CAST(COALESCE(SUM(in_p2 * count_3aeaf3ad), 0) AS BIGINT) AS unit_count_revenue_p2,
    SUM(in_p2 * sum_3aeaf3ad) AS unit_sum_revenue_p2,
    SUM(in_p2 * sum_715df6d8) AS unit_sum_clicks_p2,
    SUM(in_p2 * sum_7c12c679) AS unit_sum_pageviews_p2
  FROM forme_events_rows
  GROUP BY
    events_unit,
    events_unit_look
), forme_events AS (
  SELECT
    events_unit,
    look AS events_unit_look,
    CAST(events_missing_time AS BIGINT) AS events_missing_time,
    CAST(unit_count_rows_p1 AS BIGINT) AS unit_count_rows_p1,
    CAST(unit_count_revenue_p1 AS BIGINT) AS unit_count_revenue_p1,
    unit_sum_revenue_p1,
    unit_sum_clicks_p1,
    unit_sum_pageviews_p1,
    CAST(unit_count_rows_p2 AS BIGINT) AS unit_count_rows_p2,
    CAST(unit_count_revenue_p2 AS BIGINT) AS unit_count_revenue_p2,
    unit_sum_revenue_p2,
    unit_sum_clicks_p2,
    unit_sum_pageviews_p2
  FROM (
    SELECT
      events_unit,
      events_unit_look AS first_look,
      LEAD(events_unit_look) OVER (PARTITION BY events_unit ORDER BY events_unit_look) AS next_look,
      SUM(events_missing_time) OVER (
        PARTITION BY events_unit
        ORDER BY events_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS events_missing_time,
      SUM(unit_count_rows_p1) OVER (
        PARTITION BY events_unit
        ORDER BY events_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS unit_count_rows_p1,
      SUM(unit_count_revenue_p1) OVER (
        PARTITION BY events_unit
        ORDER BY events_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS unit_count_revenue_p1,
      SUM(unit_sum_revenue_p1) OVER (
        PARTITION BY events_unit
        ORDER BY events_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS unit_sum_revenue_p1,
      SUM(unit_sum_clicks_p1) OVER (
        PARTITION BY events_unit
        ORDER BY events_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS unit_sum_clicks_p1,
      SUM(unit_sum_pageviews_p1) OVER (
        PARTITION BY events_unit
        ORDER BY events_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS unit_sum_pageviews_p1,
      SUM(unit_count_rows_p2) OVER (
        PARTITION BY events_unit
        ORDER BY events_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS unit_count_rows_p2,
      SUM(unit_count_revenue_p2) OVER (
        PARTITION BY events_unit
        ORDER BY events_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS unit_count_revenue_p2,
      SUM(unit_sum_revenue_p2) OVER (
        PARTITION BY events_unit
        ORDER BY events_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS unit_sum_revenue_p2,
      SUM(unit_sum_clicks_p2) OVER (
        PARTITION BY events_unit
        ORDER BY events_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS unit_sum_clicks_p2,
      SUM(unit_sum_pageviews_p2) OVER (
        PARTITION BY events_unit
        ORDER BY events_unit_look
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ) AS unit_sum_pageviews_p2
    FROM forme_events_steps
  ) AS forme_running
  JOIN forme_looks
    ON look >= first_look AND look < COALESCE(next_look, 1000000)
), forme_units AS (
  SELECT
    *,
    COALESCE(events_unit, assigned_unit) AS unit_id
  FROM forme_events
  FULL JOIN forme_assignments
    ON events_unit = assigned_unit AND events_unit_look = assigned_unit_look
  JOIN forme_looks
    ON look = COALESCE(events_unit_look, assigned_unit_look)
), forme_components AS (
  SELECT
    unit_id,
    CASE
      WHEN unit_id IS NULL
      THEN 1
      WHEN assigned_unit IS NULL
      THEN 2
      WHEN unknown_label IS NOT NULL
      THEN 3
      WHEN label_1 IS NULL
      THEN 4
      WHEN label_1 <> other_label_1 OR CASE WHEN COALESCE(label_1, 1) = 1 THEN 1 WHEN COALESCE(label_1, 2) = 2 THEN 2 END IS NULL
      THEN 5
      ELSE 0
    END AS exclusion,
    CASE WHEN COALESCE(label_1, 1) = 1 THEN 1 WHEN COALESCE(label_1, 2) = 2 THEN 2 END AS group_number,
    unknown_label AS unknown_label,
    CASE WHEN unknown_label IS NOT NULL AND (other_label_1 > 0) THEN 1 ELSE 0 END AS has_listed_label_too,
    look AS look,
    COALESCE(unit_count_rows_p1, 0) + COALESCE(unit_count_rows_p2, 0) AS unit_event_rows,
    COALESCE(events_missing_time, 0) AS unit_rows_missing_time,
    COALESCE(CASE WHEN events_unit IS NOT NULL THEN 1 END, 0) AS unit_events_units,
    CASE WHEN unit_count_rows_p1 > 0 THEN 1 ELSE 0 END + CASE WHEN unit_count_rows_p2 > 0 THEN 2 ELSE 0 END AS presence_pattern,
    CAST(CASE WHEN unit_count_rows_p1 > 0 THEN 1 ELSE 0 END AS DOUBLE) AS present_p1,
    CAST(CASE WHEN unit_count_rows_p2 > 0 THEN 1 ELSE 0 END AS DOUBLE) AS present_p2,
    CAST(unit_count_revenue_p1 AS DOUBLE) AS count_revenue_p1,
    CAST(unit_sum_revenue_p1 AS DOUBLE) AS sum_revenue_p1,
    CAST(unit_count_revenue_p2 AS DOUBLE) AS count_revenue_p2,
    CAST(unit_sum_revenue_p2 AS DOUBLE) AS sum_revenue_p2,
    CAST(unit_sum_clicks_p1 AS DOUBLE) AS sum_clicks_p1,
    CAST(unit_sum_pageviews_p1 AS DOUBLE) AS sum_pageviews_p1,
    CAST(unit_sum_clicks_p2 AS DOUBLE) AS sum_clicks_p2,
    CAST(unit_sum_pageviews_p2 AS DOUBLE) AS sum_pageviews_p2
  FROM forme_units
)
SELECT
  2 AS forme_format,
  'fp_91859ee98284fe17' AS fingerprint,
  'duckdb' AS expression_dialect,
  CAST(NULL AS TEXT) AS as_of,
  CAST('0.1234567890123456' AS DOUBLE) AS digits_check,
  COUNT(*) OVER () AS total_rows,
  look,
  presence_pattern,
  group_number,
  unknown_label,
  has_listed_label_too,
  COUNT(*) AS units,
  CASE exclusion WHEN 0 THEN 'analyzed' WHEN 1 THEN 'missing_unit' WHEN 2 THEN 'unassigned' WHEN 3 THEN 'unknown_group' WHEN 4 THEN 'missing_variant' WHEN 5 THEN 'conflicting_variants' END AS status,
  CASE group_number WHEN 1 THEN 'TC' WHEN 2 THEN 'CT' END AS group_name,
  SUM(unit_event_rows) AS event_rows,
  SUM(unit_rows_missing_time) AS rows_missing_time,
  SUM(unit_events_units) AS events_units,
  COALESCE(SUM(present_p1), 0) AS total_present_p1,
  COALESCE(SUM(present_p2), 0) AS total_present_p2,
  COALESCE(SUM(present_p1 * present_p2), 0) AS present_p1_x_present_p2,
  COALESCE(SUM(count_revenue_p1), 0) AS total_count_revenue_p1,
  COALESCE(SUM(sum_revenue_p1), 0) AS total_sum_revenue_p1,
  COALESCE(SUM(count_revenue_p2), 0) AS total_count_revenue_p2,
  COALESCE(SUM(sum_revenue_p2), 0) AS total_sum_revenue_p2,
  COALESCE(SUM(count_revenue_p1 * count_revenue_p1), 0) AS count_revenue_p1_x_count_revenue_p1,
  COALESCE(SUM(count_revenue_p1 * sum_revenue_p1), 0) AS count_revenue_p1_x_sum_revenue_p1,
  COALESCE(SUM(count_revenue_p1 * count_revenue_p2), 0) AS count_revenue_p1_x_count_revenue_p2,
  COALESCE(SUM(count_revenue_p1 * sum_revenue_p2), 0) AS count_revenue_p1_x_sum_revenue_p2,
  COALESCE(SUM(sum_revenue_p1 * sum_revenue_p1), 0) AS sum_revenue_p1_x_sum_revenue_p1,
  COALESCE(SUM(sum_revenue_p1 * count_revenue_p2), 0) AS sum_revenue_p1_x_count_revenue_p2,
  COALESCE(SUM(sum_revenue_p1 * sum_revenue_p2), 0) AS sum_revenue_p1_x_sum_revenue_p2,
  COALESCE(SUM(count_revenue_p2 * count_revenue_p2), 0) AS count_revenue_p2_x_count_revenue_p2,
  COALESCE(SUM(count_revenue_p2 * sum_revenue_p2), 0) AS count_revenue_p2_x_sum_revenue_p2,
  COALESCE(SUM(sum_revenue_p2 * sum_revenue_p2), 0) AS sum_revenue_p2_x_sum_revenue_p2,
  COALESCE(SUM(count_revenue_p1 * count_revenue_p1 * count_revenue_p1), 0) AS cube_count_revenue_p1,
  COALESCE(SUM(sum_revenue_p1 * sum_revenue_p1 * sum_revenue_p1), 0) AS cube_sum_revenue_p1,
  COALESCE(SUM(count_revenue_p2 * count_revenue_p2 * count_revenue_p2), 0) AS cube_count_revenue_p2,
  COALESCE(SUM(sum_revenue_p2 * sum_revenue_p2 * sum_revenue_p2), 0) AS cube_sum_revenue_p2,
  COALESCE(MAX(ABS(count_revenue_p1)), 0) AS peak_count_revenue_p1,
  COALESCE(MAX(ABS(sum_revenue_p1)), 0) AS peak_sum_revenue_p1,
  COALESCE(MAX(ABS(count_revenue_p2)), 0) AS peak_count_revenue_p2,
  COALESCE(MAX(ABS(sum_revenue_p2)), 0) AS peak_sum_revenue_p2,
  COALESCE(SUM(sum_clicks_p1), 0) AS total_sum_clicks_p1,
  COALESCE(SUM(sum_pageviews_p1), 0) AS total_sum_pageviews_p1,
  COALESCE(SUM(sum_clicks_p2), 0) AS total_sum_clicks_p2,
  COALESCE(SUM(sum_pageviews_p2), 0) AS total_sum_pageviews_p2,
  COALESCE(SUM(sum_clicks_p1 * sum_clicks_p1), 0) AS sum_clicks_p1_x_sum_clicks_p1,
  COALESCE(SUM(sum_clicks_p1 * sum_pageviews_p1), 0) AS sum_clicks_p1_x_sum_pageviews_p1,
  COALESCE(SUM(sum_clicks_p1 * sum_clicks_p2), 0) AS sum_clicks_p1_x_sum_clicks_p2,
  COALESCE(SUM(sum_clicks_p1 * sum_pageviews_p2), 0) AS sum_clicks_p1_x_sum_pageviews_p2,
  COALESCE(SUM(sum_pageviews_p1 * sum_pageviews_p1), 0) AS sum_pageviews_p1_x_sum_pageviews_p1,
  COALESCE(SUM(sum_pageviews_p1 * sum_clicks_p2), 0) AS sum_pageviews_p1_x_sum_clicks_p2,
  COALESCE(SUM(sum_pageviews_p1 * sum_pageviews_p2), 0) AS sum_pageviews_p1_x_sum_pageviews_p2,
  COALESCE(SUM(sum_clicks_p2 * sum_clicks_p2), 0) AS sum_clicks_p2_x_sum_clicks_p2,
  COALESCE(SUM(sum_clicks_p2 * sum_pageviews_p2), 0) AS sum_clicks_p2_x_sum_pageviews_p2,
  COALESCE(SUM(sum_pageviews_p2 * sum_pageviews_p2), 0) AS sum_pageviews_p2_x_sum_pageviews_p2,
  COALESCE(SUM(sum_clicks_p1 * sum_clicks_p1 * sum_clicks_p1), 0) AS cube_sum_clicks_p1,
  COALESCE(SUM(sum_pageviews_p1 * sum_pageviews_p1 * sum_pageviews_p1), 0) AS cube_sum_pageviews_p1,
  COALESCE(SUM(sum_clicks_p2 * sum_clicks_p2 * sum_clicks_p2), 0) AS cube_sum_clicks_p2,
  COALESCE(SUM(sum_pageviews_p2 * sum_pageviews_p2 * sum_pageviews_p2), 0) AS cube_sum_pageviews_p2,
  COALESCE(MAX(ABS(sum_clicks_p1)), 0) AS peak_sum_clicks_p1,
  COALESCE(MAX(ABS(sum_pageviews_p1)), 0) AS peak_sum_pageviews_p1,
  COALESCE(MAX(ABS(sum_clicks_p2)), 0) AS peak_sum_clicks_p2,
  COALESCE(MAX(ABS(sum_pageviews_p2)), 0) AS peak_sum_pageviews_p2,
  COALESCE(SUM(CASE WHEN sum_clicks_p1 IS NOT NULL THEN 1 END), 0) AS known_sum_clicks_p1,
  COALESCE(SUM(CASE WHEN sum_pageviews_p1 IS NOT NULL THEN 1 END), 0) AS known_sum_pageviews_p1,
  COALESCE(SUM(CASE WHEN sum_clicks_p2 IS NOT NULL THEN 1 END), 0) AS known_sum_clicks_p2,
  COALESCE(SUM(CASE WHEN sum_pageviews_p2 IS NOT NULL THEN 1 END), 0) AS known_sum_pageviews_p2
FROM forme_components
GROUP BY
  look,
  presence_pattern,
  group_number,
  unknown_label,
  has_listed_label_too,
  exclusion
LIMIT 200000
