sqlglot: trino
max_columns: 10000
max_statement_bytes: 1000000
least_skips_nulls: false
has_median: false
local_time: CAST(AT_TIMEZONE(:time, :zone) AS TIMESTAMP)
# Text is never coerced to a time.
untyped_time: refused
between_zones: CAST(AT_TIMEZONE(WITH_TIMEZONE(:time, :zone), :to_zone) AS TIMESTAMP)
micros_of_local: DATE_DIFF('millisecond', CAST('1970-01-01' AS TIMESTAMP), :time) * 1000
micros_of_zoned: CAST(TO_UNIXTIME(:time) * 1000000 AS BIGINT)
zoned_of_micros: FROM_UNIXTIME_NANOS(:time * 1000)
