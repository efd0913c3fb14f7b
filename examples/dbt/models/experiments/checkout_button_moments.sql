{# Written by `forme dbt` from ../../experiments/checkout_button.yml; do not edit. fd270452cbc5b771 #}
{{ config(materialized='table') }}
{% if execute and target.type in ['bigquery', 'databricks', 'postgres', 'redshift', 'snowflake', 'spark', 'trino'] %}
  {{ exceptions.raise_compiler_error(
    'This model is for duckdb. Run `forme dbt` again with --dialect ' ~ target.type
  ) }}
{% endif %}

WITH forme_assignments_scan AS (
  SELECT
    "user_id" AS assigned_unit,
    NULLIF(TRIM(CAST("bucket" AS TEXT)), '') AS label
  FROM {{ ref('assignments') }}
), forme_assignments_rows AS (
  SELECT
    forme_assignments_scan.*,
    CASE WHEN label IN ('TC') THEN 1 WHEN label IN ('CT') THEN 2 WHEN NOT label IS NULL THEN 0 END AS coded_label
  FROM forme_assignments_scan
), forme_assignments AS (
  SELECT
    assigned_unit,
    MIN(CASE WHEN coded_label = 0 THEN label END) AS unknown_label,
    MIN(coded_label) AS label_1,
    MAX(coded_label) AS other_label_1
  FROM forme_assignments_rows
  GROUP BY
    assigned_unit
), forme_events_scan AS (
  SELECT
    "user_id" AS events_unit,
    CASE WHEN "visited_at" < CAST('2026-03-16 00:00:00' AS TIMESTAMP) THEN 1 WHEN "visited_at" < CAST('2026-03-23 00:00:00' AS TIMESTAMP) THEN 2 WHEN "visited_at" IS NULL THEN 0 END AS period_number,
    CAST("revenue" AS DOUBLE) AS row_revenue,
    CAST("clicks" AS DOUBLE) AS row_clicks,
    CAST("pageviews" AS DOUBLE) AS row_pageviews
  FROM {{ ref('visits') }}
  WHERE
    (("visited_at" >= CAST('2026-03-09 00:00:00' AS TIMESTAMP) AND "visited_at" < CAST('2026-03-23 00:00:00' AS TIMESTAMP)) OR "visited_at" IS NULL)
), forme_events_rows AS (
  SELECT
    forme_events_scan.*,
    CASE WHEN period_number = 0 THEN 1 END AS missing_time,
    CASE WHEN period_number = 1 THEN 1 END AS in_p1,
    CASE WHEN period_number = 2 THEN 1 END AS in_p2
  FROM forme_events_scan
), forme_events AS (
  SELECT
    events_unit,
    COUNT(missing_time) AS events_missing_time,
    COUNT(in_p1) AS unit_count_rows_p1,
    COUNT(in_p1 * row_revenue) AS unit_count_revenue_p1,
    SUM(in_p1 * row_revenue) AS unit_sum_revenue_p1,
    SUM(in_p1 * row_clicks) AS unit_sum_clicks_p1,
    SUM(in_p1 * row_pageviews) AS unit_sum_pageviews_p1,
    COUNT(in_p2) AS unit_count_rows_p2,
    COUNT(in_p2 * row_revenue) AS unit_count_revenue_p2,
    SUM(in_p2 * row_revenue) AS unit_sum_revenue_p2,
    SUM(in_p2 * row_clicks) AS unit_sum_clicks_p2,
    SUM(in_p2 * row_pageviews) AS unit_sum_pageviews_p2
  FROM forme_events_rows
  GROUP BY
    events_unit
), forme_units AS (
  SELECT
    *,
    COALESCE(events_unit, assigned_unit) AS unit_id
  FROM forme_events
  FULL JOIN forme_assignments
    ON events_unit = assigned_unit
), forme_components AS (
  SELECT
    unit_id,
    CASE
      WHEN unit_id IS NULL
      THEN 'missing_unit'
      WHEN assigned_unit IS NULL
      THEN 'unassigned'
      WHEN unknown_label IS NOT NULL
      THEN 'unknown_group'
      WHEN label_1 IS NULL
      THEN 'missing_variant'
      WHEN label_1 <> other_label_1 OR CASE WHEN COALESCE(label_1, 1) = 1 THEN 1 WHEN COALESCE(label_1, 2) = 2 THEN 2 END IS NULL
      THEN 'conflicting_variants'
      ELSE 'analyzed'
    END AS status,
    CASE WHEN COALESCE(label_1, 1) = 1 THEN 1 WHEN COALESCE(label_1, 2) = 2 THEN 2 END AS group_number,
    unknown_label AS unknown_label,
    CASE WHEN unknown_label IS NOT NULL AND (other_label_1 > 0) THEN 1 ELSE 0 END AS has_listed_label_too,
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
  status,
  presence_pattern,
  group_number,
  unknown_label,
  has_listed_label_too,
  COUNT(*) AS units,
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
  status,
  presence_pattern,
  group_number,
  unknown_label,
  has_listed_label_too
LIMIT 200000
