"""How well the simulator matches the records."""

from warehouse.schema import Column, Table, columns_of
from warehouse.tables.result_columns import SIMULATED_POLICY
from warehouse.tables.sources import SIMULATED_CASE, SPLIT, UNIT_JOBS

_COMPARED = (
    SIMULATED_CASE
    | {"simulated_calls.call_id"}
    | columns_of("calls", "call_id", "recorded_response_s", "priority", "received_at")
)
_SIDES = {"simulated": _COMPARED | {"simulated_calls.response_s"}, "recorded": _COMPARED}
_RECORDED_SIDE = (
    _COMPARED
    | SPLIT
    | UNIT_JOBS
    | {"call_stations.call_id", "call_stations.station_id", "stations.*", "recorded_roster.*"}
)
_BOTH_SIDES = (
    _RECORDED_SIDE
    | columns_of("simulated_calls", "replication", "response_s", "dispatched_at", "available_at", "busy_s")
    | columns_of("simulated_shifts", "policy", "fleet_size", "replication", "starts_at", "ends_at")
)

SIMULATION_FIT = Table(
    "simulation_fit",
    "Simulated beside recorded response on the test days, under the policy taken to be today's.",
    columns=(
        *SIMULATED_POLICY,
        Column("breakdown", "VARCHAR", "'all', 'priority' or 'time_of_day'.", sources=()),
        Column(
            "category",
            "VARCHAR",
            "'all', the priority, or the local hours.",
            sources=["calls.priority", "calls.received_at"],
        ),
        Column("calls", "INTEGER", "The calls with a recorded response; only those are compared.", minimum=1),
        *(
            Column(
                f"{side}_{statistic}_s", "DOUBLE", f"The {words} {side} response.", minimum=0, sources=sources
            )
            for statistic, words in (("mean", "mean"), ("median", "median"), ("p90", "90th percentile of"))
            for side, sources in _SIDES.items()
        ),
    ),
    key=("policy", "fleet_size", "breakdown", "category"),
    sources=_COMPARED,
)

SIMULATION_GAPS = Table(
    "simulation_gaps",
    "A row for each comparison of the simulated test days with their records, under the policy taken to be "
    "today's. Groups of under 30 calls are left out. Figures are seconds or shares, as `measure` says.",
    columns=(
        *SIMULATED_POLICY,
        Column(
            "breakdown",
            "VARCHAR",
            "'all', 'priority', 'time_of_day', 'area', 'minute' or 'free_units'.",
            sources=(),
        ),
        Column(
            "category",
            "VARCHAR",
            "'all', the priority, local hours, the area's busiest station, the minute, or the units free.",
        ),
        Column(
            "measure",
            "VARCHAR",
            "'mean_s', 'median_s', 'p90_s', 'share_reached' or 'utilisation'.",
            sources=(),
        ),
        Column("position", "INTEGER", "The order in which to list a fleet size's rows, from 0.", minimum=0),
        Column("calls", "INTEGER", "The calls with a recorded response in the group.", minimum=1),
        Column(
            "simulated",
            "DOUBLE",
            "The simulated figure, over all replications.",
            minimum=0,
            sources=_BOTH_SIDES,
        ),
        Column("recorded", "DOUBLE", "The recorded figure.", minimum=0),
        Column("gap", "DOUBLE", "Simulated less recorded.", sources=_BOTH_SIDES),
        Column(
            "recorded_error",
            "DOUBLE",
            "The recorded figure's standard error, over blocks of time.",
            minimum=0,
        ),
        Column(
            "chance_margin",
            "DOUBLE",
            "How large the gap may be by chance, allowing for the number of comparisons.",
            minimum=0,
            sources=_BOTH_SIDES,
        ),
        Column(
            "is_beyond_chance",
            "BOOLEAN",
            "Whether the gap is larger than that, either way.",
            sources=_BOTH_SIDES,
        ),
    ),
    key=("policy", "fleet_size", "breakdown", "category", "measure"),
    sources=_RECORDED_SIDE,
)
