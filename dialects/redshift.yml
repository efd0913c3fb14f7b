sqlglot: redshift
max_columns: 1600
max_stored_columns: 1500
max_statement_bytes: 16000000
least_skips_nulls: true
log_takes_doubles: false
local_time: TIMEZONE(:zone, :time)
between_zones: CONVERT_TIMEZONE(:zone, :to_zone, :time)
epoch_seconds: DATEDIFF(SECOND, CAST('1970-01-01' AS TIMESTAMP), :time)
