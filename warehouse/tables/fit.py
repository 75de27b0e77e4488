"""How well the simulator matches the records."""

from warehouse.schema import Column, Table
from warehouse.tables.policies import FLEET_SIZE, POLICY

SIMULATION_FIT = Table(
    "simulation_fit",
    "Simulated beside recorded response on the test days, under the policy taken to be today's.",
    columns=(
        POLICY,
        FLEET_SIZE,
        Column("breakdown", "VARCHAR", "'all', 'priority' or 'time_of_day'."),
        Column("category", "VARCHAR", "'all', the priority, or the local hours."),
        Column("calls", "INTEGER", "The calls with a recorded response; only those are compared.", minimum=1),
        *(
            Column(f"{side}_{statistic}_s", "DOUBLE", f"The {words} {side} response.", minimum=0)
            for statistic, words in (("mean", "mean"), ("median", "median"), ("p90", "90th percentile of"))
            for side in ("simulated", "recorded")
        ),
    ),
    key=("policy", "fleet_size", "breakdown", "category"),
)

SIMULATION_GAPS = Table(
    "simulation_gaps",
    "A row for each comparison of the simulated test days with their records, under the policy taken to be "
    "today's. Groups of under 30 calls are left out. Figures are seconds or shares, as `measure` says.",
    columns=(
        POLICY,
        FLEET_SIZE,
        Column("breakdown", "VARCHAR", "'all', 'priority', 'time_of_day', 'area', 'minute' or 'free_units'."),
        Column(
            "category",
            "VARCHAR",
            "'all', the priority, local hours, the area's busiest station, the minute, or the units free.",
        ),
        Column("measure", "VARCHAR", "'mean_s', 'median_s', 'p90_s', 'share_reached' or 'utilisation'."),
        Column("position", "INTEGER", "The order in which to list a fleet size's rows, from 0.", minimum=0),
        Column("calls", "INTEGER", "The calls with a recorded response in the group.", minimum=1),
        Column("simulated", "DOUBLE", "The simulated figure, over all replications.", minimum=0),
        Column("recorded", "DOUBLE", "The recorded figure.", minimum=0),
        Column("gap", "DOUBLE", "Simulated less recorded."),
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
        ),
        Column("is_beyond_chance", "BOOLEAN", "Whether the gap is larger than that, either way."),
    ),
    key=("policy", "fleet_size", "breakdown", "category", "measure"),
)
