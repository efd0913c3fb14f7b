{# Written by `forme dbt` from ../../experiments/checkout_button.yml; do not edit. e0f884ce35b63e61 #}
SELECT
  "experiment",
  "as_of",
  "metric",
  "segment",
  "segment_value",
  "variant",
  "model",
  "term",
  "period",
  "scale",
  "estimate",
  "std_error",
  "df",
  "ci_low",
  "ci_high",
  "p_value",
  "p_adjusted",
  "headline",
  "note",
  "inference",
  "written_at",
  "forme_format"
FROM {{ ref('checkout_button_fit') }}
WHERE part = 'daily'
