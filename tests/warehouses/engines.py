"""An engine is a warehouse under test, with a way to put tables in it and to read them back."""

from contextlib import contextmanager, nullcontext
from datetime import date, datetime
from decimal import Decimal
from itertools import count
from typing import NamedTuple

from sqlglot import exp


class Table(NamedTuple):
    # Each column's type as DuckDB spells it. A name is quoted only if it is given in "quotes".
    types: dict[str, str]
    rows: list[tuple]


class Engine:
    """Any engine that speaks DB-API and takes its rows as SQL."""

    spelling = {}  # types that it does not spell as DuckDB does  # noqa: RUF012
    set_zone = "SET TIME ZONE '{}'"

    def __init__(self, dialect, connection, schema="", url=None):
        self.dialect, self.connection, self.schema, self.url = dialect, connection, schema, url
        self._numbers = count()
        self._loaded = {}

    def execute(self, sql):
        cursor = self.connection.cursor()
        cursor.execute(sql)
        return cursor.fetchall() if cursor.description else []

    def qualified(self, name):
        return f"{self.schema}.{name}" if self.schema else name

    def new_name(self, stem):
        return self.qualified(f"{stem}_{next(self._numbers)}")

    def load(self, table, name=None):
        """The name of a table that holds these rows. Tests must not change it."""
        key = repr(table), name
        if key not in self._loaded:
            name = self.qualified(name) if name else self.new_name("data")
            self._store(name, table)
            self._loaded[key] = name
        return self._loaded[key]

    def _store(self, name, table):
        self.execute(f"CREATE TABLE {name} AS {self.select(table)}")

    def append(self, name, table, is_new):
        verb = f"CREATE TABLE {name} AS" if is_new else f"INSERT INTO {name}"
        self.execute(f"{verb} {self.select(table)}")

    def select(self, table):
        """Every value travels as text, so that no engine rounds it on the way."""
        names = ", ".join(f"c{i}" for i in range(len(table.types)))
        rows = ", ".join(f"({', '.join(map(self.text, row))})" for row in table.rows)
        return f"SELECT {self.casts(table)} FROM (VALUES {rows}) AS v({names})"

    def casts(self, table):
        return ", ".join(
            f"CAST(c{i} AS {self.spelling.get(kind, kind)}) AS {self.identifier(name)}"
            for i, (name, kind) in enumerate(table.types.items())
        )

    def identifier(self, name):
        return exp.to_identifier(name.strip('"'), quoted=name.startswith('"')).sql(self.dialect)

    def text(self, value):
        if value is None:
            return "NULL"
        assert isinstance(value, str | int | float | Decimal | date | datetime)
        text = str(value).lower() if isinstance(value, bool) else str(value)
        return exp.Literal.string(text).sql(self.dialect)

    def noticing_new_columns(self):
        return nullcontext()

    @contextmanager
    def in_zone(self, zone):
        self.execute(self.set_zone.format(zone))
        try:
            yield
        finally:
            self.execute(self.set_zone.format("UTC"))


class DuckDBEngine(Engine):
    def __init__(self, connection):
        super().__init__("duckdb", connection)

    def execute(self, sql):
        return self.connection.execute(sql).fetchall()
