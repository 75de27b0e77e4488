"""The evaluation's days, and calls counted and forecast per station and half hour."""

from warehouse.schema import Column, Table

_STATION_ID = Column("station_id", "VARCHAR", "The station nearest to the calls by travel time.")
_SLOT_START = Column("slot_start", "TIMESTAMPTZ", "When the half hour begins.")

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
)

ARRIVAL_COUNTS = Table(
    "arrival_counts",
    "Calls per station and half hour of the training and test days, zeros included.",
    columns=(_STATION_ID, _SLOT_START, Column("calls", "INTEGER", "Calls received.", minimum=0)),
    key=("station_id", "slot_start"),
)

ARRIVAL_FORECASTS = Table(
    "arrival_forecasts",
    "The forest's expected calls per station and half hour, up to the day after the test days.",
    columns=(
        _STATION_ID,
        _SLOT_START,
        Column("issued_at", "TIMESTAMPTZ", "The forecast learned only from calls received before this."),
        Column("expected_calls", "DOUBLE", "The mean number of calls in the half hour.", minimum=0),
        Column("is_in_sample", "BOOLEAN", "The forest learned from this slot: a fit, not a forecast."),
    ),
    key=("station_id", "slot_start"),
)

FORECAST_SCORES = Table(
    "forecast_scores",
    "The forest and two baselines, fitted on the training days and scored on the test days.",
    columns=(
        Column("model", "VARCHAR", "random_forest, historical_average or share_profile."),
        Column("poisson_deviance", "DOUBLE", "Mean per station and half hour; lower is better.", minimum=0),
        Column("mse", "DOUBLE", "Mean squared error per station and half hour, in calls squared.", minimum=0),
        Column("expected_calls", "DOUBLE", "The calls it forecast for the test days in all.", minimum=0),
        Column("calls", "INTEGER", "The calls that came on those days.", minimum=0),
    ),
    key=("model",),
)
