# After a change here:
#   forme dbt experiments/checkout_button.yml --out models/experiments --incremental --daily
name: checkout_button
unit: user_id
control: control
sequential: true  # the result is read every morning

events:
  table: ref('visits')
  time: visited_at
  columns: {user_id: integer, visited_at: datetime}

assignments:
  table: ref('assignments')
  group: bucket
  columns: {user_id: integer}

groups:
  TC: {variants: [treatment, control]}
  CT: {variants: [control, treatment]}

periods:
  - {name: week1, start: 2026-03-09, end: 2026-03-16}
  - {name: week2, start: 2026-03-16, end: 2026-03-23}

metrics:
  revenue_per_visit: {sql: AVG(revenue), role: primary, format: currency}
  click_through: {sql: SUM(clicks) / SUM(pageviews), format: percent}
