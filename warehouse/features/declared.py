"""The feature views. Retrieval in Python, the SQL macros and `ems features` all come from this list."""

from warehouse.features.demand import demand_view
from warehouse.features.view import Entity, FeatureView, Lookup
from warehouse.schema import Table
from warehouse.tables.demand import ARRIVAL_FORECASTS
from warehouse.tables.features import (
    PRIORITY_EDITIONS,
    PRIORITY_HISTORY,
    SPEED_EDITIONS,
    SPEED_HISTORY,
    TRAVEL_EDITIONS,
    TRAVEL_HISTORY,
)


def _by_period(entity: Entity, name: str, history: Table, editions: Table, *features: str) -> FeatureView:
    """The values of the latest edition known, for the period of the week that holds the row's time."""
    edition, value = f"{name}_edition", f"{name}_value"
    key, rows = ("segment_key", "true") if entity == "segment" else ("entity_id", f"entity = '{entity}'")
    has_value = " OR ".join(f"{value}.{feature} IS NOT NULL" for feature in features)
    return FeatureView(
        entity,
        name,
        history,
        {feature: f"{value}.{feature}" for feature in features},
        event_at=f"CASE WHEN {has_value} THEN {edition}.event_at END",
        known_at=f"CASE WHEN {has_value} THEN {edition}.known_at END",
        lookups=(
            Lookup(
                edition,
                f"SELECT *, epoch_us(known_at) AS since FROM {editions.name}",
                on={"week_slot": "asked.week_slot"},
            ),
            Lookup(
                value,
                f"""SELECT *, epoch_us(known_at) AS since FROM {history.name}
                WHERE {rows} AND {key} IN (SELECT key FROM asked)""",
                on={key: "asked.key", "period": f"{edition}.period"},
            ),
        ),
    )


def _travel(entity: Entity) -> FeatureView:
    features = "nearest_station_id", "from_station_s", "to_hospital_s"
    return _by_period(entity, "travel", TRAVEL_HISTORY, TRAVEL_EDITIONS, *features)


_FORECAST = FeatureView(
    "station",
    "forecast",
    ARRIVAL_FORECASTS,
    {"expected_calls": "forecast.expected_calls"},
    event_at="forecast.slot_start",
    known_at="forecast.known_at",
    lookups=(
        Lookup(
            "forecast",
            "SELECT *, epoch_us(slot_start) AS slot, epoch_us(known_at) AS since FROM arrival_forecasts",
            on={"station_id": "asked.key", "slot": "asked.slot"},
        ),
    ),
)

FEATURE_VIEWS = (
    demand_view("zone"),
    _travel("zone"),
    demand_view("station"),
    _FORECAST,
    _travel("station"),
    _by_period("segment", "speed", SPEED_HISTORY, SPEED_EDITIONS, "speed_kmh"),
    _by_period("segment", "priority", PRIORITY_HISTORY, PRIORITY_EDITIONS, "priority_kmh"),
)

ENTITIES: tuple[Entity, ...] = tuple(dict.fromkeys(view.entity for view in FEATURE_VIEWS))


def views_of(entity: Entity) -> list[FeatureView]:
    """The feature views of one kind of entity."""
    return [view for view in FEATURE_VIEWS if view.entity == entity]
