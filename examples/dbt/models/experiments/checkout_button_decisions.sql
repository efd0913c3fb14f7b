{# Written by `forme dbt` from ../../experiments/checkout_button.yml; do not edit. fd32795a97358fc8 #}
SELECT
  "experiment",
  "as_of",
  "metric",
  "variant",
  "better",
  "verdict",
  "model",
  "reason",
  "control_value",
  "traffic_saved",
  "design",
  "method",
  "correction",
  "alpha",
  "sequential",
  "partial",
  "variance_removed",
  "written_at",
  "forme_format"
FROM {{ ref('checkout_button_fit') }}
WHERE part = 'decisions'
