{# Written by `forme dbt` from ../../experiments/checkout_button.yml; do not edit. 69cb6d60887249f9 #}
SELECT
  "experiment",
  "as_of",
  "variant",
  "action",
  "reason",
  "written_at",
  "forme_format"
FROM {{ ref('checkout_button_fit') }}
WHERE part = 'recommendations'
