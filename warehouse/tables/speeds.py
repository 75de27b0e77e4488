"""The speeds learned from traces, and the errors of the travel times that they give."""

from warehouse.schema import Column, Table, columns_of
from warehouse.tables.sources import FIXES, GRAPH, PASSES, SPLIT

_DRIVING = PASSES | SPLIT | columns_of("matched_paths", "vehicle_id", "trip_id", "seq")
_SPEED_MODEL = _DRIVING | GRAPH | {"road_segments.road_class"}
_DOOR_TO_DOOR = _SPEED_MODEL | FIXES | {"road_segments.is_connected", "gps_fixes.on_mission"}

ROAD_SPEEDS = Table(
    "road_speeds",
    "The speed to expect on every directed segment in each period, from on-mission driving, waits included.",
    columns=(
        Column(
            "segment_id", "INTEGER", "The segment, as in road_segments.", sources=["road_segments.segment_id"]
        ),
        Column(
            "period",
            "VARCHAR",
            "The part of the week it holds for, in local time; 'all' is any time.",
            sources=(),
        ),
        Column(
            "speed_kmh",
            "DOUBLE",
            "Expected speed: observed_kmh, drawn toward prior_kmh where observations are few.",
            minimum=0,
        ),
        Column(
            "junction_s",
            "DOUBLE",
            "The part of length over speed put down to the junction at the end.",
            minimum=0,
        ),
        Column(
            "calibration",
            "DOUBLE",
            "Travel times multiply length over speed by this, as real drives outlast the fastest route.",
            minimum=0,
            sources=_DOOR_TO_DOOR,
        ),
        Column(
            "fixed_s",
            "DOUBLE",
            "Added once to each drive, for pulling out and stopping. The same in every row.",
            minimum=0,
            sources=_DOOR_TO_DOOR,
        ),
        Column(
            "observations",
            "INTEGER",
            "On-mission passes in the period, whole or partial.",
            minimum=0,
            sources=_DRIVING,
        ),
        Column(
            "observed_kmh",
            "DOUBLE",
            "Total distance over total time of those passes; NULL if there are none.",
            nullable=True,
            minimum=0,
            sources=_DRIVING,
        ),
        Column(
            "prior_kmh", "DOUBLE", "The model's speed for its class, area, junction and period.", minimum=0
        ),
    ),
    key=("segment_id", "period"),
    sources=_SPEED_MODEL,
)

TRAVEL_TIME_ERRORS = Table(
    "travel_time_errors",
    "Routed times against the recorded times of direct on-mission drives that were held out from learning.",
    columns=(
        Column(
            "method",
            "VARCHAR",
            "learned, or class_speeds: the times there would be without traces.",
            sources=(),
        ),
        Column(
            "period", "VARCHAR", "The period of departure, or 'all'.", sources=["matched_paths.entered_at"]
        ),
        Column("distance", "VARCHAR", "The straight distance between the drive's ends, or 'all'."),
        Column(
            "held_out",
            "VARCHAR",
            "vehicles, or latest_drives where no vehicle could be spared.",
            sources=["matched_paths.vehicle_id"],
        ),
        Column("drives", "INTEGER", "The drives scored.", minimum=1),
        Column("mean_recorded_s", "DOUBLE", "Their mean recorded time.", minimum=0),
        Column("mean_error_s", "DOUBLE", "Mean of routed less recorded time; negative is too optimistic."),
        Column(
            "mape", "DOUBLE", "Mean of the absolute error over the recorded time; 0.2 is 20 %.", minimum=0
        ),
        Column("bias", "DOUBLE", "Total routed time over total recorded time, less 1."),
    ),
    key=("method", "period", "distance"),
    sources=_DOOR_TO_DOOR,
)
