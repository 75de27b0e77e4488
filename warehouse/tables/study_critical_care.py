"""The study of a second fleet that answers the critical calls."""

from warehouse.schema import Column, Table
from warehouse.tables.learners import curves_table, weights_table
from warehouse.tables.result_columns import CURVE_SCORES, MEAN_RESPONSE_CHANGE, ON_TIME_CHANGE, with_interval

_METHOD = Column(
    "method", "VARCHAR", "How the cars are placed. 'recorded' is the real fleet of the records, not cars."
)
_CARS = Column(
    "fleet_size", "INTEGER", "The number of cars; for 'recorded', those it is compared with.", minimum=1
)
_FACTORS = Column(
    "factors", "VARCHAR", "Those of demand, cars, drive and availability that a network sees, or 'none'."
)
_RESPONSE = (
    *with_interval("mean_response_s", "The mean time from a critical call's receipt to arrival at the door."),
    *with_interval("on_time_share", "The share of critical calls reached within the target.", maximum=1),
)

STUDY_CRITICAL_CARE = Table(
    "study_critical_care",
    "Critical calls of the test days, answered by cars alone. The reference is the best baseline with the "
    "same cars and calls; for `factors`, the network with all four.",
    columns=(
        Column("experiment", "VARCHAR", "'methods', 'factors' (the ablation) or 'volume' (scaled calls)."),
        _METHOD,
        _CARS,
        _FACTORS,
        Column("call_scale", "DOUBLE", "The calls met, over those of the test days.", minimum=0),
        *_RESPONSE,
        Column("reference", "VARCHAR", "The method from which changes are measured."),
        *MEAN_RESPONSE_CHANGE,
        Column(
            "mean_response_change_share", "DOUBLE", "That change over the reference's mean.", nullable=True
        ),
        *ON_TIME_CHANGE,
        *with_interval(
            "change_from_random_s", "The mean response less that of `random`, call by call.", minimum=None
        ),
        *with_interval("p90_response_s", "The 90th percentile of the response."),
        *with_interval("moves_per_call", "Moves of idle cars per call.", nullable=True),
        Column("driven_per_call_km", "DOUBLE", "About how far cars drive a call.", nullable=True, minimum=0),
        Column("calls", "INTEGER", "The calls scored in a replication.", minimum=1),
    ),
    key=("method", "fleet_size", "factors", "call_scale"),
)

STUDY_CRITICAL_CARE_HOURS = Table(
    "study_critical_care_hours",
    "The cars in each hour of the day, against the floor, at which every nearest post always has a car.",
    columns=(
        _METHOD,
        _CARS,
        Column("hour", "INTEGER", "The local hour of the calls' receipt.", minimum=0, maximum=23),
        Column("calls_per_hour", "DOUBLE", "The critical calls in that hour of a mean test day.", minimum=0),
        *_RESPONSE,
        Column("response_ratio", "DOUBLE", "The mean response over the floor's.", nullable=True, minimum=0),
        Column("on_time_ratio", "DOUBLE", "The share on time over the floor's.", nullable=True, minimum=0),
    ),
    key=("method", "fleet_size", "hour"),
)

STUDY_CRITICAL_CARE_WEIGHTS = weights_table("critical_care", _METHOD, _CARS, _FACTORS)

STUDY_CRITICAL_CARE_CURVES = curves_table("critical_care", _METHOD, _CARS, _FACTORS, scores=CURVE_SCORES)
