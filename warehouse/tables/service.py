"""What the simulator takes from the records."""

from warehouse.schema import Column, Table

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
