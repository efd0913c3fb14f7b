sqlglot: snowflake
max_columns: 10000
max_statement_bytes: 1000000
least_skips_nulls: false
local_time: CAST(CONVERT_TIMEZONE(:zone, :time) AS TIMESTAMP_NTZ)
type_names: {TIMESTAMPTZ: TIMESTAMP_TZ, TIMESTAMPNTZ: TIMESTAMP_NTZ}
between_zones: CONVERT_TIMEZONE(:zone, :to_zone, :time)
epoch_seconds: DATEDIFF(SECOND, CAST('1970-01-01' AS TIMESTAMP_NTZ), :time)
