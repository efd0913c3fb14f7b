"""The keys of an experiment file. Their docstrings are the JSON Schema's descriptions."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr

from forme_sql import limits
from forme_sql.columns import ColumnKind
from forme_sql.design import Better, Correction, DesignName, Group, Method, ModelName, Period, Role
from forme_sql.spec.document import Key, Origin
from forme_sql.spec.file_format import FileFormat
from forme_sql.spec.labels import Labelling
from forme_sql.spec.timeline import Timeline
from forme_sql.spec.values import Boundary, Expression, Label, Text, Zone


class _Block(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)


class Source(FileFormat):
    table: Text | None = None
    """A table or view, as the warehouse's SQL names it; or a data frame passed in `tables`."""
    query: Text | None = None
    """One SELECT statement."""
    file: Text | None = None
    """A local file or glob, relative to the experiment file."""
    where: Expression | None = None
    """A SQL condition that rows must meet."""
    columns: dict[Text, ColumnKind] = Field({})
    """Kinds of column, for when they cannot be looked up, as in `forme sql`."""
    timezone: Zone | None = None
    """The zone that this source's zone-less times are in. The experiment's by default."""
    time_format: Literal["date"] | None = None
    """`date` where each time stands for its whole day."""


class Events(Source):
    time: Text | None = None
    """The column that places a row in a period by its date or time."""
    period: Text | None = None
    """In place of `time`: a column of period names."""
    variant: Text | None = None
    """A column that holds the variant, in place of an `assignments` block."""
    one_row_per_unit: bool = False
    """A promise of one row a unit, which spares the inner GROUP BY."""


class Assignments(Source):
    unit: Text | None = None
    """The unit's column here, where it has another name."""
    group: Text | None = None
    """A column of the names under `groups`."""
    variant: Text | None = None
    """In place of `group`: a column of variants. A plan needs neither."""
    period: Text | None = None
    """With `variant`: a column of period names, for one row a unit and period."""
    time: Text | None = None
    """First exposure: a unit's experiment rows count from then on."""


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _short_for(key: str, model: type[BaseModel], short: Any) -> BeforeValidator:
    def expand(value: object) -> object:
        return value if isinstance(value, Mapping | model) else {key: value}

    return BeforeValidator(expand, json_schema_input_type=short | model)


Labels = Annotated[
    list[Label], BeforeValidator(_listed, json_schema_input_type=Label | list[Label])
]


@dataclass(frozen=True)
class SourceBlock:
    """One source's keys, with what it takes from the rest of the file."""

    name: str
    keys: Events | Assignments
    unit: str
    zone: str
    origin: Origin
    key: Key  # where the block stands in the file


class GroupSpec(_Block):
    variants: Labels
    """One variant for each experiment period, or one for all."""
    share: float | None = Field(None, gt=0, le=1)
    """The fraction of units meant for this group. Groups without one share the rest equally."""


class PeriodSpec(_Block):
    name: Label
    """With `events.period`, the column's value."""
    start: Boundary | None = None
    """The first moment of the period."""
    end: Boundary | None = None
    """The first moment after the period."""
    role: Role = "experiment"


class MetricSpec(_Block):
    sql: Expression
    """A SQL aggregate, such as AVG(SUM(revenue)) or SUM(clicks) / SUM(pageviews)."""
    baseline: Expression | None = None
    """An aggregate over the same rows that stands in for a baseline period."""
    better: Better = "higher"


class Spec(_Block):
    """An experiment for forme_sql."""

    name: Label = "experiment"
    """Names the experiment in results and tables. The file's name by default."""
    unit: Text
    """The column that identifies what was randomized."""
    control: Label | None = None
    """The control variant's label."""
    events: Events
    """The rows that metrics are computed from."""
    assignments: Assignments | None = None
    """The table that says which unit is in which group."""
    groups: dict[Label, GroupSpec] = Field({}, max_length=limits.GROUPS)
    """Each group's sequence of variants."""
    periods: list[Annotated[PeriodSpec, _short_for("name", PeriodSpec, Label)]] = Field(
        [], max_length=limits.PERIODS
    )
    """In time order. Without any, all rows are one experiment period."""
    metrics: dict[Label, Annotated[MetricSpec, _short_for("sql", MetricSpec, str)]] = Field(
        {}, max_length=limits.METRICS
    )
    """Each metric's name and SQL."""
    segments: Labels = Field([], max_length=limits.SEGMENTS)
    """Columns to break results down by, one at a time."""
    timezone: Zone = "UTC"
    """The zone of the periods' boundaries, for a time column that carries a zone."""
    dialect: Text | None = None
    """The SQL dialect of this file's expressions, where it is not the warehouse's own."""
    design: DesignName | None = None
    """Inferred from the groups; where given, it is checked."""
    method: Method = "robust"
    model: ModelName | None = None
    """Pins the headline model, in place of the paper's work flow."""
    alpha: float = Field(0.05, ge=1e-9, le=0.5)
    """The false-positive rate; intervals cover 1 - alpha."""
    correction: Correction = "none"
    """Adjusts the headline p-values for their number."""
    sequential: bool = False
    """Intervals and p-values that stay valid however often they are looked at."""

    _origin: Origin = PrivateAttr(default_factory=Origin)

    @property
    def origin(self) -> Origin:
        return self._origin

    @property
    def timeline(self) -> Timeline:
        periods = tuple(
            Period(p.name, p.role, p.start and self.local(p.start), p.end and self.local(p.end))
            for p in self.periods
        )
        return Timeline(periods or (Period(None),), self.timezone)

    @property
    def labelling(self) -> Labelling:
        assignments = self.assignments
        if assignments and assignments.group:
            return Labelling(self.control, self.listed_groups, "group", by_period=False)
        has_variants = (assignments or self.events).variant
        by_period = bool(assignments.period if assignments else has_variants)
        names: Literal["variant"] | None = "variant" if has_variants else None
        return Labelling(self.control, self.listed_groups, names, by_period)

    @property
    def event_blocks(self) -> dict[str, SourceBlock]:
        return {"events": self._block("events", self.events, self.unit)}

    @property
    def assignments_block(self) -> SourceBlock | None:
        keys = self.assignments
        return self._block("assignments", keys, keys.unit or self.unit) if keys else None

    def _block(self, name: str, keys: Events | Assignments, unit: str) -> SourceBlock:
        return SourceBlock(name, keys, unit, keys.timezone or self.timezone, self.origin, (name,))

    @property
    def sequences(self) -> dict[str, tuple[str, ...]]:
        """Each listed group's variant in each experiment period."""
        count = len(self.timeline.experiment)
        return {
            name: tuple(group.variants * (count if len(group.variants) == 1 else 1))
            for name, group in self.groups.items()
        }

    @property
    def shares(self) -> dict[str, float]:
        stated = [group.share for group in self.groups.values() if group.share is not None]
        rest = (1 - sum(stated)) / max(len(self.groups) - len(stated), 1)
        shares = {name: group.share or rest for name, group in self.groups.items()}
        return {name: share / sum(shares.values()) for name, share in shares.items()}

    @property
    def listed_groups(self) -> tuple[Group, ...]:
        shares = self.shares
        return tuple(Group(name, each, shares[name]) for name, each in self.sequences.items())

    @property
    def has_baseline(self) -> bool:
        periods, metrics = self.periods, self.metrics.values()
        return any(p.role == "baseline" for p in periods) or any(m.baseline for m in metrics)

    def local(self, boundary: datetime) -> datetime:
        """A boundary as a time in the experiment's zone."""
        zone = ZoneInfo(self.timezone)
        return boundary.astimezone(zone) if boundary.tzinfo else boundary.replace(tzinfo=zone)
