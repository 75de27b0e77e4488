"""How a feature view is declared, and the SQL that several of them share."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from warehouse.schema import Table, literal

Entity: TypeAlias = Literal["zone", "station", "segment"]

HOUR_US = 3_600_000_000
SLOT_US = HOUR_US // 2
QUARTER_US = HOUR_US // 4

# Segments are numbered afresh whenever the roads change, so their histories go by the line.
SEGMENT_KEYS = """
    SELECT segment_id, ('0x' || left(md5(line || row_number() OVER same_line), 15))::BIGINT AS segment_key
    FROM (SELECT segment_id, hex(ST_AsWKB(geometry)) AS line FROM road_segments)
    WINDOW same_line AS (PARTITION BY line ORDER BY segment_id)"""


@dataclass(frozen=True)
class Lookup:
    """For each row asked, the matching row of `query` with the latest `since` at or before its instant."""

    name: str
    query: str
    on: dict[str, str]
    """For columns of the query, the `name.column` that each must equal, of `asked` or an earlier lookup."""

    @property
    def join(self) -> str:
        """The lookup as an ASOF join onto `asked`."""
        matches = [f"{self.name}.{own} = {other}" for own, other in self.on.items()]
        condition = " AND ".join([*matches, f"asked.instant >= {self.name}.since"])
        return f"ASOF LEFT JOIN ({self.query}) AS {self.name} ON {condition}"


@dataclass(frozen=True)
class FeatureView:
    """Features of one kind of entity that become known together.

    The rows `asked` have the entity's `key`, the `instant`, and the `slot` and `week_slot` that hold it.
    A query may use their keys and their latest instant to read less.
    """

    entity: Entity
    name: str
    history: Table
    """Empty where the inputs configured do not give the view."""
    features: dict[str, str]
    """The SQL of each, by name."""
    event_at: str
    known_at: str
    lookups: tuple[Lookup, ...]
    subqueries: tuple[str, ...] = ()

    @property
    def columns(self) -> dict[str, str]:
        """The SQL of each column that it adds to a row, by name."""
        times = {f"{self.name}_event_at": self.event_at, f"{self.name}_known_at": self.known_at}
        return {f"{self.entity}_{name}": sql for name, sql in (self.features | times).items()}


def quarter_of(instant: str) -> str:
    """SQL for the start of an instant's quarter hour. Every zone's offset is a whole number of those."""
    return f"({instant} // {QUARTER_US} * {QUARTER_US})"


def local_slots(instants: str, timezone: str) -> str:
    """The `slot` and `week_slot` of each `quarter` in which those rows have an `instant`."""
    return f"""
        SELECT quarter, quarter - minute(clock) % 30 // 15 * {QUARTER_US} AS slot,
            (isodow(clock) - 1) * 48 + hour(clock) * 2 + minute(clock) // 30 AS week_slot
        FROM (SELECT quarter, timezone({literal(timezone)}, make_timestamptz(quarter)) AS clock
            FROM (SELECT DISTINCT {quarter_of("instant")} AS quarter FROM {instants}))"""
