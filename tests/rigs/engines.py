"""The engines that need a rig, or a real account."""

from contextlib import contextmanager
from unittest.mock import patch

from forme_sql.warehouses.bigquery import BigQuery
from tests.warehouses.engines import Engine


class PostgresEngine(Engine):
    spelling = {"DOUBLE": "DOUBLE PRECISION", "FLOAT": "REAL"}  # noqa: RUF012


class SnowflakeEngine(Engine):
    spelling = {"TIMESTAMP": "TIMESTAMP_NTZ", "TIMESTAMPTZ": "TIMESTAMP_TZ"}  # noqa: RUF012
    set_zone = "ALTER SESSION SET TIMEZONE = '{}'"


class FakeSnowflakeEngine(SnowflakeEngine):
    @contextmanager
    def in_zone(self, zone):
        """fakesnow has no ALTER SESSION, so this sets the zone of the DuckDB behind it."""
        from fakesnow.server import sessions

        behind = sessions[self.connection.rest.token]._duck_conn
        behind.execute(f"SET TimeZone = '{zone}'")
        try:
            yield
        finally:
            behind.execute("SET TimeZone = 'UTC'")


class SparkEngine(Engine):
    spelling = {  # noqa: RUF012
        "TEXT": "STRING",
        "TIMESTAMP": "TIMESTAMP_NTZ",
        "TIMESTAMPTZ": "TIMESTAMP",
    }

    def execute(self, sql):
        return [tuple(row) for row in self.connection.sql(sql).collect()]

    def text(self, value):
        return super().text(value).replace("${", r"$\{")

    def _store(self, name, table):
        self.connection.sql(self.select(table)).localCheckpoint().createTempView(name)


class BigQueryEngine(Engine):
    spelling = {  # noqa: RUF012
        "TEXT": "STRING",
        "INTEGER": "INT64",
        "BIGINT": "INT64",
        "DOUBLE": "FLOAT64",
        "FLOAT": "FLOAT64",
        "BOOLEAN": "BOOL",
        "DECIMAL(18,2)": "NUMERIC",
        "TIMESTAMP": "DATETIME",
        "TIMESTAMPTZ": "TIMESTAMP",
    }

    def execute(self, sql):
        return [tuple(row) for row in self.connection.query(sql).result()]

    def select(self, table):
        # One field to spare, as a single value in brackets is no STRUCT.
        fields = ", ".join(f"c{i} STRING" for i in range(len(table.types) + 1))
        rows = ", ".join(f"({', '.join(map(self.text, row))}, '')" for row in table.rows)
        return f"SELECT {self.casts(table)} FROM UNNEST(ARRAY<STRUCT<{fields}>>[{rows}])"

    def noticing_new_columns(self):
        """The emulator runs ALTER TABLE, but goes on describing the table as it was."""
        from google.cloud.bigquery import SchemaField

        add_columns = BigQuery.add_columns

        def add_and_describe(driver, added):
            add_columns(driver, added)
            table = self.connection.get_table(added.table.replace("`", ""))
            missing = added.columns.keys() - {field.name for field in table.schema}
            table.schema = [*table.schema, *(SchemaField(name, "STRING") for name in missing)]
            self.connection.update_table(table, ["schema"])

        return patch.object(BigQuery, "add_columns", add_and_describe)

    @contextmanager
    def in_zone(self, zone):
        from google.cloud.bigquery import ConnectionProperty, QueryJobConfig

        config = QueryJobConfig(connection_properties=[ConnectionProperty("time_zone", zone)])
        with patch.object(self.connection, "_default_query_job_config", config):
            yield
