{# Written by `forme dbt` from ../../experiments/checkout_button.yml; do not edit. aab93b338dea0f70 #}
SELECT
  "experiment",
  "as_of",
  "check",
  "metric",
  "segment",
  "segment_value",
  "p_value",
  "passed",
  "message",
  "status",
  "written_at",
  "forme_format"
FROM {{ ref('checkout_button_fit') }}
WHERE part = 'checks'
