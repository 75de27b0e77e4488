"""What the simulator takes from the records."""

from warehouse.schema import Column, Table, columns_of
from warehouse.tables.result_columns import ARRAY_COLUMNS
from warehouse.tables.sources import FIXES, RECORDS, SPLIT, UNFITTED_SERVICE, UNIT_JOBS

_PRIORITY = Column(
    "priority", "VARCHAR", "A code in `calls.priorities`; 'other' for the rest, 'all' with none.", sources=()
)

_FITTED = (
    UNFITTED_SERVICE
    | FIXES
    | columns_of("hospitals", "hospital_id", "name")
    | columns_of("unit_responses", "destination", "unit_lon", "unit_lat")
)

SERVICE_TIMES = Table(
    "service_times",
    "The delays, service times and transport share that the simulator draws from, and where each comes from.",
    columns=(
        Column("quantity", "VARCHAR", "What is drawn; a name ending in _s is in seconds.", sources=()),
        _PRIORITY,
        Column("source", "VARCHAR", "'config', 'records', 'records of all priorities' or 'default'."),
        Column("records", "INTEGER", "The training-day calls drawn from.", minimum=0),
        Column("mean", "DOUBLE", "The mean of the draws.", minimum=0),
    ),
    key=("quantity", "priority"),
    sources=RECORDS,
)

RECORDED_ROSTER = Table(
    "recorded_roster",
    "The units on duty in a usual week, inferred from the training days' jobs; empty where they cannot be.",
    columns=(
        Column("weekday", "INTEGER", "From 1 for Monday to 7 for Sunday.", minimum=1, maximum=7),
        Column("hour", "INTEGER", "The hour of the local day.", minimum=0, maximum=23),
        Column(
            "units",
            "DOUBLE",
            "The mean number on duty; the simulator rounds it.",
            minimum=0,
            sources=SPLIT | UNIT_JOBS,
        ),
    ),
    key=("weekday", "hour"),
)

RECORDED_POSTS = Table(
    "recorded_posts",
    "Where free units wait under `as_recorded`; empty where no roster can be inferred.",
    columns=(
        Column("station_id", "VARCHAR", "The station.", sources=["stations.station_id"]),
        Column("name", "VARCHAR", "Its name.", sources=["stations.name"]),
        Column("is_base", "BOOLEAN", "Whether units return to bases, rather than fill posts by weight."),
        Column(
            "weight", "DOUBLE", "Its share of the unit-hours, or of the posts' weights.", minimum=0, maximum=1
        ),
    ),
    key=("station_id",),
    sources=_FITTED,
)

DRIVE_CALIBRATION = Table(
    "drive_calibration",
    "A drive to a call takes `fixed_s` + `factor` × routed time, with noise. Empty when not fitted.",
    columns=(
        _PRIORITY,
        Column("factor", "DOUBLE", "The slope on routed time, from drives with a known start.", minimum=0),
        Column(
            "records",
            "INTEGER",
            "The recorded drives; those of all calls if it has few.",
            minimum=0,
            sources=RECORDS,
        ),
        Column("recorded_s", "DOUBLE", "Their mean.", sources=RECORDS),
        Column(
            "uncalibrated_s",
            "DOUBLE",
            "The mean routed time of the simulated drives to those calls.",
            minimum=0,
        ),
        Column("calibrated_s", "DOUBLE", "The mean time that those drives take.", minimum=0),
        Column("factor_low", "DOUBLE", "The low end of the slope's 95 % interval.", minimum=0),
        Column("factor_high", "DOUBLE", "The high end.", minimum=0),
        Column("fixed_s", "DOUBLE", "The time that a drive takes however short its route.", minimum=0),
        Column("known_start_drives", "INTEGER", "The drives of this priority behind the slope.", minimum=0),
        Column(
            "noise_sd", "DOUBLE", "The standard deviation of the noise, a factor whose mean is 1.", minimum=0
        ),
    ),
    key=("priority",),
    sources=_FITTED,
)

HOSPITAL_CHOICE = Table(
    "hospital_choice",
    "Where the simulator takes the training days' patients.",
    columns=(
        Column("hospital_id", "VARCHAR", "The hospital.", sources=["hospitals.hospital_id"]),
        Column("name", "VARCHAR", "Its name.", sources=["hospitals.name"]),
        Column("source", "VARCHAR", "'destinations', 'config', 'transport times' or 'nearest'."),
        Column("share", "DOUBLE", "Its share of the patients.", minimum=0),
        Column("nearest_share", "DOUBLE", "The share for whom it is the nearest.", minimum=0),
        Column("transport_s", "DOUBLE", "The mean drive there with a patient.", minimum=0),
        Column("handover_s", "DOUBLE", "The mean time there.", minimum=0),
    ),
    key=("hospital_id",),
    sources=_FITTED,
)

SERVICE_FITS = Table(
    "service_fits",
    "All that was fitted to the records, as named arrays: the simulated service, and its variations.",
    columns=(
        Column(
            "variation",
            "VARCHAR",
            "'likeliest', or the input that was moved to an end of its range, such as 'slope low'.",
        ),
        Column("parameter", "VARCHAR", "The array's name.", sources=()),
        *ARRAY_COLUMNS[1:],
    ),
    key=("variation", "parameter"),
    sources=_FITTED,
)
