{# Written by `forme dbt` from ../../experiments/checkout_button.yml; do not edit. 8ca3b54cc621a1e3 #}
{{ config(materialized='table') }}
{% if execute and target.type in ['bigquery', 'databricks', 'postgres', 'redshift', 'snowflake', 'spark', 'trino'] %}
  {{ exceptions.raise_compiler_error(
    'This model is for duckdb. Run `forme dbt` again with --dialect ' ~ target.type
  ) }}
{% endif %}

WITH forme_assignment_rows AS (
  SELECT
    "user_id" AS assigned_unit,
    NULLIF(TRIM(CAST("bucket" AS TEXT)), '') AS label
  FROM {{ ref('assignments') }}
), forme_labelled_assignments AS (
  SELECT
    *,
    CASE
      WHEN label IN ('TC')
      THEN 1
      WHEN label IN ('CT')
      THEN 2
      WHEN NOT label IS NULL
      THEN 0
    END AS coded_label
  FROM forme_assignment_rows
), forme_assignments AS (
  SELECT
    assigned_unit,
    MIN(coded_label) AS label_1,
    MAX(coded_label) AS other_label_1,
    MIN(CASE WHEN coded_label = 0 THEN label END) AS unknown_label
  FROM forme_labelled_assignments
  GROUP BY
    assigned_unit
), forme_event_rows AS (
  SELECT
    "user_id" AS event_unit,
    CASE WHEN "visited_at" < CAST('2026-03-16 00:00:00' AS TIMESTAMP) THEN 1 WHEN "visited_at" < CAST('2026-03-23 00:00:00' AS TIMESTAMP) THEN 2 END AS period_number,
    CAST("revenue" AS DOUBLE) AS row_revenue,
    CAST("clicks" AS DOUBLE) AS row_clicks,
    CAST("pageviews" AS DOUBLE) AS row_pageviews
  FROM {{ ref('visits') }}
  WHERE
    (("visited_at" >= CAST('2026-03-09 00:00:00' AS TIMESTAMP) AND "visited_at" < CAST('2026-03-23 00:00:00' AS TIMESTAMP)) OR "visited_at" IS NULL)
), forme_counted_rows AS (
  SELECT
    forme_event_rows.*,
    CASE WHEN period_number IS NULL THEN -1 ELSE period_number END AS counted_in
  FROM forme_event_rows
), forme_masked_rows AS (
  SELECT
    *,
    CASE WHEN counted_in = 1 THEN 1 END AS in_p1,
    CASE WHEN counted_in = 2 THEN 1 END AS in_p2
  FROM forme_counted_rows
), forme_unit_aggregates AS (
  SELECT
    event_unit,
    COUNT(CASE WHEN counted_in = -1 THEN 1 END) AS count_missing_time,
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
  FROM forme_masked_rows
  GROUP BY
    event_unit
), forme_units AS (
  SELECT
    *,
    COALESCE(assigned_unit, event_unit) AS unit_id,
    CASE WHEN COALESCE(label_1, 1) = 1 THEN 1 WHEN COALESCE(label_1, 2) = 2 THEN 2 END AS fitting_group,
    CASE WHEN COALESCE(unit_count_rows_p1, unit_count_rows_p2) IS NOT NULL THEN COALESCE(unit_count_rows_p1, 0) + COALESCE(unit_count_rows_p2, 0) END AS unit_count_rows_whole
  FROM forme_unit_aggregates
  FULL JOIN forme_assignments
    ON event_unit = assigned_unit
), forme_components AS (
  SELECT
    unit_id,
    CASE
      WHEN unit_id IS NULL
      THEN 'missing_unit'
      WHEN assigned_unit IS NULL
      THEN 'unassigned'
      WHEN NOT unknown_label IS NULL
      THEN 'unknown_group'
      WHEN label_1 IS NULL
      THEN 'missing_variant'
      WHEN label_1 <> other_label_1 OR fitting_group IS NULL
      THEN 'conflicting_variants'
      ELSE 'analyzed'
    END AS status,
    fitting_group AS group_number,
    unknown_label,
    CASE WHEN unit_count_rows_p1 > 0 THEN 1 ELSE 0 END + CASE WHEN unit_count_rows_p2 > 0 THEN 2 ELSE 0 END AS presence_pattern,
    COALESCE(unit_count_rows_p1, 0) + COALESCE(unit_count_rows_p2, 0) AS unit_event_rows,
    COALESCE(count_missing_time, 0) AS unit_rows_missing_time,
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
  CASE group_number WHEN 1 THEN 'TC' WHEN 2 THEN 'CT' END AS group_name,
  COUNT(*) AS units,
  SUM(unit_event_rows) AS event_rows,
  SUM(unit_rows_missing_time) AS rows_missing_time,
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
  unknown_label
LIMIT 200000
