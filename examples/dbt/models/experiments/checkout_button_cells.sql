{# Written by `forme dbt` from ../../experiments/checkout_button.yml; do not edit. 896e4a6283d902cf #}
SELECT
  "experiment",
  "as_of",
  "metric",
  "segment",
  "segment_value",
  "group",
  "period",
  "variant",
  "units",
  "value",
  "std_error",
  "note",
  "cap",
  "capped_units",
  "written_at",
  "forme_format"
FROM {{ ref('checkout_button_fit') }}
WHERE part = 'cells'
