"""One driver for each warehouse, which runs a statement and writes result tables."""
