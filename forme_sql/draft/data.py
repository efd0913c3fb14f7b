"""The file or table that a draft is for, and aggregate queries of it in any dialect."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import sqlglot
from sqlglot import exp

from forme_sql.columns import Columns
from forme_sql.errors import FormeError
from forme_sql.files.errors import UnreadableColumn
from forme_sql.files.needs import Needs
from forme_sql.files.relation import read_file
from forme_sql.query.dialects import Dialect, get_dialect
from forme_sql.query.parsing import parse_table
from forme_sql.query.sources import BoundSource
from forme_sql.query.times import Clock, as_label
from forme_sql.spec.file_format import FileFormat
from forme_sql.spec.model import Events, Spec
from forme_sql.warehouses.base import Warehouse


@dataclass(frozen=True)
class Data:
    warehouse: Warehouse
    node: exp.Expr
    columns: Columns
    path: Path | None = None
    file_format: FileFormat = field(default_factory=FileFormat)
    unreadable: dict[str, UnreadableColumn] = field(default_factory=dict)
    where: exp.Expr | None = None
    stated: Columns = field(default_factory=dict)

    @property
    def dialect(self) -> Dialect:
        return get_dialect(self.warehouse.dialect)

    def read_for(self, needs: Needs) -> "Data":
        """A file's columns as an analysis with these needs will have them."""
        if self.path is None:
            return self
        relation = read_file(self.path, self.file_format, needs, self.warehouse)
        return replace(self, node=relation.source, columns=relation.columns)

    def column(self, name: str) -> exp.Column:
        return self._bound().column(in_quotes(name))

    def label(self, name: str) -> exp.Expr:
        return as_label(self.column(name))

    def time(self, name: str) -> exp.Expr:
        """The column as a zone-less time, in UTC if it has a zone."""
        spec = Spec.model_construct(unit=name, events=Events.model_construct())
        return Clock(spec, self._bound(), in_quotes(name)).as_kind("datetime")

    def ask(self, select: str, **values: exp.Expr) -> Sequence[Sequence[Any]]:
        """Run our own SELECT from `forme_rows`, which has these values as its columns."""
        listed = [exp.alias_(value, alias) for alias, value in values.items()]
        rows = exp.select(*listed).from_(self.node).where(self.where)
        query = sqlglot.parse_one(select, into=exp.Select, dialect="duckdb")
        return self.warehouse.run(self.dialect.sql(query.with_("forme_rows", rows))).rows

    def commonest(self, name: str, most: int) -> list[str]:
        rows = self.ask(
            "SELECT x, COUNT(*) AS n FROM forme_rows WHERE x IS NOT NULL "
            f"GROUP BY x ORDER BY n DESC, x LIMIT {most}",
            x=self.label(name),
        )
        return [label for label, _ in rows]

    def _bound(self) -> BoundSource:
        return BoundSource("events", self.node, self.dialect, self.columns, self.stated)


def in_quotes(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def open_table(name: str, warehouse: Warehouse) -> Data:
    dialect = get_dialect(warehouse.dialect)
    table = parse_table(name, dialect)
    return Data(warehouse, table, warehouse.columns(f"SELECT * FROM {dialect.sql(table)}"))


def open_file(path: Path, file_format: FileFormat, warehouse: Warehouse) -> Data:
    """Every column with its kind, but for those that cannot be read, which are set aside."""
    data = Data(warehouse, exp.Null(), {}, path, file_format).read_for(Needs())
    unreadable: dict[str, UnreadableColumn] = {}
    while names := frozenset(data.columns.keys() - unreadable.keys()):
        try:
            return replace(data.read_for(Needs(values=names)), unreadable=unreadable)
        except UnreadableColumn as error:
            unreadable[error.column] = error
    raise next(iter(unreadable.values()), FormeError(f"{path} has no columns. Export it again."))
