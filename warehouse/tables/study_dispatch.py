"""The study of the order of dispatch."""

from warehouse.schema import Column, Table
from warehouse.tables.learners import curves_table, weights_table
from warehouse.tables.result_columns import MEAN_RESPONSE, with_interval

_METHOD = Column("method", "VARCHAR", "How units are paired with waiting calls.")
_FLEET_SIZE = Column("fleet_size", "INTEGER", "The number of ambulances, on line or off.", minimum=1)
_FIGURES = (
    *with_interval("queued_share", "The share of calls sent no unit at the first chance.", maximum=1),
    *with_interval("mean_wait_s", "The mean time until a unit is sent, over all calls, answered or not."),
    *with_interval(
        "normalised_wait", "The mean wait with random at 100; NULL if that is zero.", nullable=True
    ),
    *with_interval("answer_rate", "The share of calls sent a unit within the set wait.", maximum=1),
    *with_interval("p99_wait_s", "The wait that one call in a hundred exceeds."),
    *MEAN_RESPONSE,
    *with_interval("wait_vs_random_s", "The wait less that under random, call by call.", minimum=None),
    *with_interval("wait_vs_location_based_s", "The wait less that under location_based.", minimum=None),
    *with_interval("wait_vs_time_based_s", "The wait less that under time_based.", minimum=None),
    *with_interval("wait_vs_maq_s", "The wait less that under maq.", minimum=None),
)

STUDY_DISPATCH = Table(
    "study_dispatch",
    "Ways of pairing units with waiting calls, on the test days, with a fleet so small that calls queue.",
    columns=(_METHOD, _FLEET_SIZE, *_FIGURES),
    key=("method",),
)

STUDY_DISPATCH_PARTS = Table(
    "study_dispatch_parts",
    "The figures of `study_dispatch` in the areas and hours that were busy or quiet on the training days.",
    columns=(
        Column("part", "VARCHAR", "'busy_areas', 'quiet_areas', 'busy_times' or 'quiet_times'."),
        _METHOD,
        _FLEET_SIZE,
        Column("calls", "INTEGER", "The test days' calls in that part.", minimum=1),
        *_FIGURES,
    ),
    key=("part", "method"),
)

STUDY_DISPATCH_WEIGHTS = weights_table("dispatch", _METHOD)

STUDY_DISPATCH_CURVES = curves_table(
    "dispatch",
    _METHOD,
    scores=(
        Column("mean_wait_s", "DOUBLE", "The mean time until a unit is sent.", minimum=0),
        Column("answer_rate", "DOUBLE", "The share sent a unit within the set wait.", minimum=0, maximum=1),
        Column("mean_response_s", "DOUBLE", "The mean time from receipt to the door.", minimum=0),
    ),
)
