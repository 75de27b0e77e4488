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
