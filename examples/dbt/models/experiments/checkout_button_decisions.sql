{# Written by `forme dbt` from ../../experiments/checkout_button.yml; do not edit. b442319b743d3574 #}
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
  "role",
  "treatment_value",
  "chance_to_win",
  "expected_loss",
  "guardrail",
  "written_at",
  "forme_format"
FROM {{ ref('checkout_button_fit') }}
WHERE part = 'decisions'
