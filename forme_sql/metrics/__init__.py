"""A metric's SQL expression, compiled into per-unit components and a formula of their means."""
