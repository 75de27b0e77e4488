"""The histories behind the point-in-time features. A row is added when a value changes, and never altered."""

from collections.abc import Collection

from warehouse.schema import Column, Table, with_sources

KNOWN_AT = Column("known_at", "TIMESTAMPTZ", "When this became known. It holds until a later row of its key.")
FOLLOWS_SNAPSHOT = Column(
    "follows_snapshot",
    "VARCHAR",
    "The latest snapshot when the row was written; empty in the first run.",
    sources=(),
)
WEEK_SLOT = Column(
    "week_slot", "INTEGER", "The half hour of the local week, from 0 at Monday 00:00.", minimum=0, maximum=335
)
_ENTITY = Column("entity", "VARCHAR", "'zone' or 'station'.")
_ENTITY_ID = Column("entity_id", "VARCHAR", "The zone_id or station_id.")
_SLOT_START = Column("slot_start", "TIMESTAMPTZ", "When the half hour begins.")
_PERIOD = Column("period", "VARCHAR", "The part of the week it holds for; 'all' is any time.")
_SEGMENT_KEY = Column(
    "segment_key",
    "BIGINT",
    "A digest of the segment's line, which outlasts renumbering.",
    sources=["road_segments.segment_id", "road_segments.geometry"],
)


_ENTITIES = {"zones.zone_id", "stations.station_id"}
_ALL_ENTITIES = _ENTITIES | {"calls.zone_id"}
_CALL_ENTITIES = {"calls.zone_id", "call_stations.station_id"}
_FROM_STATIONS = {"travel_times.*", "stations.station_id"}
_END_OF_DRIVING = {"matched_paths.left_at"}


def _history(
    name: str,
    description: str,
    *,
    key: tuple[Column, ...],
    values: tuple[Column, ...],
    sources: Collection[str] = (),
) -> Table:
    return Table(
        name,
        description,
        columns=(*key, *values, KNOWN_AT, FOLLOWS_SNAPSHOT),
        key=tuple(column.name for column in (*key, KNOWN_AT)),
        is_history=True,
        sources=sources,
    )


def _editions(name: str, history: Table) -> Table:
    event_at = Column(
        "event_at", "TIMESTAMPTZ", "The end of the driving it learned from; NULL if none.", nullable=True
    )
    return _history(
        name,
        f"Each load of {history.name}: what it learned from, and the period of each half hour of the week.",
        key=(WEEK_SLOT.with_sources(()),),
        values=(history.column("period"), event_at),
        sources=_END_OF_DRIVING,
    )


def _amount(name: str, description: str, sources: Collection[str]) -> Column:
    return Column(name, "DOUBLE", description, nullable=True, minimum=0, sources=sources)


DEMAND_HISTORY = _history(
    "demand_history",
    "Every count of calls that a zone or station has had for a half hour. One never above 0 has no row.",
    key=(_ENTITY.with_sources(_CALL_ENTITIES), _ENTITY_ID.with_sources(_CALL_ENTITIES), _SLOT_START),
    values=(
        Column(
            "calls",
            "INTEGER",
            "Calls received; 0 if all were since removed or moved.",
            minimum=0,
            sources=_CALL_ENTITIES | {"calls.call_id", "calls.received_at", "call_stations.call_id"},
        ),
    ),
    sources=["calls.received_at"],
)

DEMAND_COVERAGE = _history(
    "demand_coverage",
    "The half hours that the call exports cover, in which no call means zero and not unknown.",
    key=(_SLOT_START,),
    values=(
        Column("is_covered", "BOOLEAN", "False if its calls were since removed."),
        Column("due_at", "TIMESTAMPTZ", "Its end plus features.lag_s, from which a count's age is reckoned."),
    ),
    sources=["calls.received_at"],
)

DEMAND_ENTITIES = _history(
    "demand_entities",
    "The zones and stations whose calls are counted. Those of the first load are known since 1970.",
    key=with_sources((_ENTITY, _ENTITY_ID), _ALL_ENTITIES),
    values=(
        Column(
            "is_counted", "BOOLEAN", "False once it is no longer one of the region's.", sources=_ALL_ENTITIES
        ),
    ),
)

TRAVEL_HISTORY = _history(
    "travel_history",
    "Every drive that travel_times has given between a zone or station and its nearest station and hospital.",
    key=(
        _ENTITY.with_sources(_ENTITIES),
        _ENTITY_ID.with_sources(_ENTITIES),
        _PERIOD.with_sources(["travel_times.period"]),
    ),
    values=(
        Column(
            "nearest_station_id",
            "VARCHAR",
            "The station with the shortest drive to here; for a station, another one.",
            nullable=True,
            sources=_FROM_STATIONS,
        ),
        _amount("from_station_s", "The drive from that station, to the second.", _FROM_STATIONS),
        _amount(
            "to_hospital_s",
            "The drive to the nearest hospital, to the second.",
            ["travel_times.*", "hospitals.hospital_id"],
        ),
    ),
    sources=_END_OF_DRIVING,
)

SPEED_HISTORY = _history(
    "speed_history",
    "Every speed that road_speeds has given a segment.",
    key=(_SEGMENT_KEY, _PERIOD.with_sources(["road_speeds.period"])),
    values=(
        _amount(
            "speed_kmh",
            "The speed to expect, rounded to features.speed_step_kmh.",
            ["road_speeds.segment_id", "road_speeds.speed_kmh"],
        ),
    ),
    sources=_END_OF_DRIVING,
)

PRIORITY_HISTORY = _history(
    "priority_history",
    "Every priority that road_priorities has given a segment.",
    key=(_SEGMENT_KEY, _PERIOD.with_sources(())),
    values=(
        _amount(
            "priority_kmh",
            "The speed of a good run, rounded to features.speed_step_kmh.",
            ["road_priorities.segment_id", "road_priorities.priority_kmh"],
        ),
    ),
    sources=_END_OF_DRIVING,
)

TRAVEL_EDITIONS = _editions("travel_editions", TRAVEL_HISTORY)
SPEED_EDITIONS = _editions("speed_editions", SPEED_HISTORY)
PRIORITY_EDITIONS = _editions("priority_editions", PRIORITY_HISTORY)
