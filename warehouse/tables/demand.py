"""The evaluation's days, and calls counted and forecast per station and half hour."""

from warehouse.schema import Column, Table, columns_of
from warehouse.tables.features import FOLLOWS_SNAPSHOT, KNOWN_AT, WEEK_SLOT
from warehouse.tables.sources import SPLIT

_STATION_ID = Column("station_id", "VARCHAR", "The station nearest to the calls by travel time.")
_SLOT_START = Column("slot_start", "TIMESTAMPTZ", "When the half hour begins.")
_EXPECTED_CALLS = Column("expected_calls", "DOUBLE", "The mean number of calls in the half hour.", minimum=0)
_LEARNED_UNTIL = Column("learned_until", "TIMESTAMPTZ", "The forest learned only from calls before this.")

_COVERED = columns_of("demand_coverage", "slot_start", "is_covered", "known_at")
_FOREST = SPLIT | {"arrival_counts.*", "stations.lon", "stations.lat"}
_ISSUED = _COVERED | {"forecast_model.learned_until"}
_TEST_CALLS = SPLIT | columns_of("arrival_counts", "slot_start", "calls")

EVALUATION_DAYS = Table(
    "evaluation_days",
    "The local days that models learn from, and the later ones they are scored on.",
    columns=(
        Column("day", "DATE", "The local date."),
        Column("role", "VARCHAR", "'train' or 'test'."),
        Column("starts_at", "TIMESTAMPTZ", "The day's first instant."),
        Column("ends_at", "TIMESTAMPTZ", "The next day's first instant."),
    ),
    key=("day",),
    sources=["calls.received_at"],
)

ARRIVAL_COUNTS = Table(
    "arrival_counts",
    "Calls per station and half hour, zeros included, as now known. Gaps in the exports have no rows.",
    columns=(
        _STATION_ID.with_sources(
            columns_of("demand_entities", "entity", "entity_id", "is_counted", "known_at")
        ),
        _SLOT_START.with_sources(_COVERED),
        Column("calls", "INTEGER", "Calls received.", minimum=0),
    ),
    key=("station_id", "slot_start"),
    sources=columns_of("demand_history", "entity", "entity_id", "slot_start", "calls", "known_at"),
)

EVALUATION_FORECASTS = Table(
    "evaluation_forecasts",
    "The forest's rates that policies and scores use: of the training and test days, and the day after.",
    columns=(
        _STATION_ID.with_sources(["arrival_counts.station_id"]),
        _SLOT_START,
        Column("issued_at", "TIMESTAMPTZ", "The forecast learned only from calls received before this."),
        _EXPECTED_CALLS.with_sources(_FOREST),
        Column("is_in_sample", "BOOLEAN", "The forest learned from this slot: a fit, not a forecast."),
    ),
    key=("station_id", "slot_start"),
    sources=SPLIT,
)

FORECAST_MODEL = Table(
    "forecast_model",
    "The forest as last trained, on the latest days: its rate for each station and half hour of the week.",
    columns=(
        _STATION_ID.with_sources(["arrival_counts.station_id"]),
        WEEK_SLOT,
        _EXPECTED_CALLS.with_sources(_FOREST | _COVERED),
        _LEARNED_UNTIL.with_sources(_COVERED | SPLIT),
    ),
    key=("station_id", "week_slot"),
)

ARRIVAL_FORECASTS = Table(
    "arrival_forecasts",
    "Every forecast of calls per station and half hour, as it was issued. A half hour may have several.",
    columns=(
        _STATION_ID.with_sources(["forecast_model.station_id", "evaluation_forecasts.station_id"]),
        _SLOT_START.with_sources(_ISSUED | {"evaluation_forecasts.slot_start"}),
        Column(
            "issued_at",
            "TIMESTAMPTZ",
            "When the run that issued it began; in the first load, the midnight that it looks ahead from.",
        ),
        _EXPECTED_CALLS.with_sources(
            columns_of("forecast_model", "station_id", "week_slot", "expected_calls")
            | columns_of("evaluation_forecasts", "is_in_sample", "expected_calls")
        ),
        _LEARNED_UNTIL.with_sources(["forecast_model.learned_until", "evaluation_forecasts.issued_at"]),
        KNOWN_AT,
        FOLLOWS_SNAPSHOT,
    ),
    key=("station_id", "slot_start", "issued_at"),
    is_history=True,
    sources=_ISSUED | {"evaluation_forecasts.issued_at"},
)

FORECAST_SCORES = Table(
    "forecast_scores",
    "The forest and two baselines, fitted on the training days and scored on the test days.",
    columns=(
        Column("model", "VARCHAR", "random_forest, historical_average or share_profile.", sources=()),
        Column("poisson_deviance", "DOUBLE", "Mean per station and half hour; lower is better.", minimum=0),
        Column("mse", "DOUBLE", "Mean squared error per station and half hour, in calls squared.", minimum=0),
        Column("expected_calls", "DOUBLE", "The calls it forecast for the test days in all.", minimum=0),
        Column("calls", "INTEGER", "The calls that came on those days.", minimum=0, sources=_TEST_CALLS),
    ),
    key=("model",),
    sources=SPLIT
    | {"arrival_counts.*"}
    | columns_of("evaluation_forecasts", "station_id", "slot_start", "expected_calls"),
)
