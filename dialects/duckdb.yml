sqlglot: duckdb
max_columns: 10000
least_skips_nulls: true
local_time: TIMEZONE(:zone, :time)
between_zones: TIMEZONE(:to_zone, TIMEZONE(:zone, :time))
epoch_seconds: EPOCH(:time)
