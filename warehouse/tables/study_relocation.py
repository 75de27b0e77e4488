"""The study of moving idle units at fixed intervals."""

from warehouse.schema import Column, Table
from warehouse.tables.learners import curves_table, weights_table
from warehouse.tables.result_columns import FLEET_SIZE, with_interval

_LABELS = (
    Column("rules", "VARCHAR", "'paper' or 'ours': the table under [studies.relocation] that applied."),
    Column("method", "VARCHAR", "The way of moving idle units."),
    Column("reward", "VARCHAR", "'station_response' (the paper's), 'time_saved', or 'none' if it has none."),
    FLEET_SIZE,
)
_KEY = tuple(label.name for label in _LABELS)
_FIGURES = (
    *with_interval("mean_response_s", "The mean response, by the rules, of calls answered.", nullable=True),
    *with_interval("charged_response_s", "The same of all calls, a lost one counting as lost_call_s."),
    *with_interval("nearest_share", "The share of calls answered by their nearest station.", maximum=1),
    *with_interval("golden_share", "The share answered within golden_s, by default 20 minutes.", maximum=1),
    *with_interval("lost_share", "The share of calls that found no unit and were dropped.", maximum=1),
    *with_interval("moves_per_call", "The moves of idle units for each call."),
)

STUDY_RELOCATION = Table(
    "study_relocation",
    "RedCon-DQN and its baselines on the test days, under the paper's rules and under ours.",
    columns=(
        *_LABELS,
        *_FIGURES,
        *with_interval(
            "change_from_random_s", "The charged response less that of random, call by call.", minimum=None
        ),
        *with_interval("change_from_staying_s", "The same from stay_put.", minimum=None),
        *with_interval(
            "change_from_dqn_s",
            "The same from dqn with the same reward; NULL for a method with none.",
            minimum=None,
            nullable=True,
        ),
    ),
    key=_KEY,
)

STUDY_RELOCATION_HOURS = Table(
    "study_relocation_hours",
    "The figures of study_relocation for each hour of the day that had a call.",
    columns=(
        *_LABELS,
        Column("hour", "INTEGER", "The local hour of the calls' receipt.", minimum=0, maximum=23),
        *_FIGURES,
    ),
    key=(*_KEY, "hour"),
)

STUDY_RELOCATION_WEIGHTS = weights_table("relocation", *_LABELS)

STUDY_RELOCATION_CURVES = curves_table(
    "relocation",
    *_LABELS,
    scores=(
        Column("charged_response_s", "DOUBLE", "The mean response, lost calls included.", minimum=0),
        Column("moves_per_call", "DOUBLE", "The moves of idle units for each call.", minimum=0),
    ),
)
