"""What the simulator takes from the records, and how well it then matches them."""

from warehouse.schema import Column, Table
from warehouse.tables.policies import FLEET_SIZE, POLICY

_PRIORITY = Column(
    "priority", "VARCHAR", "A code in `calls.priorities`; 'other' for the rest, 'all' with none."
)

SERVICE_TIMES = Table(
    "service_times",
    "The delays, service times and transport share that the simulator draws from, and where each comes from.",
    columns=(
        Column("quantity", "VARCHAR", "What is drawn; a name ending in _s is in seconds."),
        _PRIORITY,
        Column("source", "VARCHAR", "'config', 'records', 'records of all priorities' or 'default'."),
        Column("records", "INTEGER", "The training-day calls drawn from.", minimum=0),
        Column("mean", "DOUBLE", "The mean of the draws.", minimum=0),
    ),
    key=("quantity", "priority"),
)

DRIVE_CALIBRATION = Table(
    "drive_calibration",
    "The factor on the simulator's drives to calls, fitted on the training days; empty when off.",
    columns=(
        _PRIORITY,
        Column("factor", "DOUBLE", "Multiplies the drive to a call of that priority.", minimum=0),
        Column("records", "INTEGER", "The recorded drives; those of all calls if it has few.", minimum=0),
        Column("recorded_s", "DOUBLE", "Their mean."),
        Column(
            "uncalibrated_s", "DOUBLE", "The mean simulated drive to those calls, with no factor.", minimum=0
        ),
        Column("calibrated_s", "DOUBLE", "The same with the factors.", minimum=0),
    ),
    key=("priority",),
)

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
