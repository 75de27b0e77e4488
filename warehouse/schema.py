"""How a table is declared. DDL, SQL comments, checks and docs all come from the one declaration."""

from collections.abc import Collection, Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, TypeAlias

SqlType: TypeAlias = Literal[
    "BIGINT",
    "BOOLEAN",
    "DATE",
    "DOUBLE",
    "DOUBLE[]",
    "FLOAT",
    "GEOMETRY",
    "INTEGER",
    "TIMESTAMPTZ",
    "VARCHAR",
]

STUDY_PREFIX = "study_"
"""The tables of studies, and no others, have names that start with this. Readers of a snapshot rely on it."""

_UNITS = {"_s": "seconds", "_m": "metres", "_km": "kilometres", "_kmh": "km/h", "_deg": "degrees"}


@dataclass(frozen=True)
class Column:
    """A column. Its unit is the suffix of its name; geometry is in longitude and latitude.

    `minimum` and `maximum` are checked in every run. `sources` is its lineage, which the Dagster UI shows:
    the input columns that it is computed from, including those that filter, join or group its rows. Each is
    written `"table.column"`, or `"table.*"` for all of a table's. Left out, they are the table's `sources`.
    Give `()` for a column that comes only from the user's files, the settings or the clock.
    """

    name: str
    type: SqlType
    description: str
    _: KW_ONLY
    nullable: bool = False
    minimum: float | None = None
    maximum: float | None = None
    sources: Collection[str] | None = field(default=None, compare=False, repr=False)

    def with_sources(self, sources: Collection[str]) -> "Column":
        """A copy with these sources, for a column that several tables have."""
        return replace(self, sources=sources)

    @property
    def unit(self) -> str | None:
        """The unit that the name's suffix stands for, if any."""
        return next((unit for suffix, unit in _UNITS.items() if self.name.endswith(suffix)), None)


@dataclass(frozen=True)
class Table:
    """A table. `key` names the columns that identify a row, and is empty where none do."""

    name: str
    description: str = field(compare=False)
    _: KW_ONLY
    columns: tuple[Column, ...] = field(compare=False)
    key: tuple[str, ...] = field(compare=False)
    is_history: bool = field(default=False, compare=False)
    """Its rows record past runs and cannot be rebuilt, so it is never emptied."""
    sources: Collection[str] = field(default=(), compare=False, repr=False)
    """The sources of every column that declares none of its own."""

    def __post_init__(self) -> None:
        if unknown := set(self.key) - set(self.column_names):
            raise ValueError(f"The key of {self.name} names columns it lacks: {sorted(unknown)}")

    @property
    def column_names(self) -> list[str]:
        """The names in the declared order."""
        return [column.name for column in self.columns]

    def column(self, name: str) -> Column:
        """The column with that name. Raises `KeyError` if there is none."""
        return {column.name: column for column in self.columns}[name]

    @property
    def create_sql(self) -> str:
        """SQL that replaces the table with an empty, commented one. An index on the key would slow loads."""
        name = identifier(self.name)
        definitions = ", ".join(
            f"{identifier(column.name)} {column.type}{'' if column.nullable else ' NOT NULL'}"
            for column in self.columns
        )
        comments = "".join(
            f";COMMENT ON COLUMN {name}.{identifier(column.name)} IS {literal(column.description)}"
            for column in self.columns
        )
        create = f"CREATE OR REPLACE TABLE {name} ({definitions})"
        return f"{create};COMMENT ON TABLE {name} IS {literal(self.description)}{comments}"


def columns_of(table: str, *columns: str) -> frozenset[str]:
    """Several sources in one table: `columns_of("calls", "lon", "lat")` is `{"calls.lon", "calls.lat"}`."""
    return frozenset(f"{table}.{column}" for column in columns)


def with_sources(columns: Iterable[Column], sources: Collection[str]) -> tuple[Column, ...]:
    """Copies of the columns, each with these sources."""
    return tuple(column.with_sources(sources) for column in columns)


def identifier(name: str) -> str:
    """A name as SQL."""
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    """A string as SQL, for the statements that take no parameters."""
    return "'" + text.replace("'", "''") + "'"


LON = Column("lon", "DOUBLE", "Longitude, WGS 84.", minimum=-180, maximum=180)
LAT = Column("lat", "DOUBLE", "Latitude, WGS 84.", minimum=-90, maximum=90)
