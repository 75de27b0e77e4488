"""GPS traces laid on the roads."""

from warehouse.schema import Column, Table

_VEHICLE_ID = Column("vehicle_id", "VARCHAR", "The vehicle.")
_TRIP_ID = Column("trip_id", "VARCHAR", "The trip: its vehicle, '@', and the UTC time of its first fix.")

MATCHED_FIXES = Table(
    "matched_fixes",
    "Every GPS fix, with its place on a road or the reason why it has none.",
    columns=(
        _VEHICLE_ID,
        Column("recorded_at", "TIMESTAMPTZ", "When the fix was taken."),
        _TRIP_ID,
        Column("segment_id", "INTEGER", "The segment that the vehicle was on.", nullable=True),
        Column("offset_m", "FLOAT", "How far from the segment's start.", nullable=True, minimum=0),
        Column("distance_m", "FLOAT", "From the fix to that segment.", nullable=True, minimum=0),
        Column(
            "unmatched_reason",
            "VARCHAR",
            "off_map (no road near), outlier (at odds with the fixes around it) or repeated_time.",
            nullable=True,
        ),
    ),
    key=(),
)

MATCHED_PATHS = Table(
    "matched_paths",
    "The segments driven on each trip, in order. Waits in traffic count as driving; time parked does not.",
    columns=(
        _VEHICLE_ID,
        _TRIP_ID,
        Column("seq", "INTEGER", "Position in the trip, from 0.", minimum=0),
        Column("segment_id", "INTEGER", "The segment driven."),
        Column("entered_at", "TIMESTAMPTZ", "When the vehicle began on it, interpolated between fixes."),
        Column("left_at", "TIMESTAMPTZ", "When the vehicle left it, interpolated between fixes."),
        Column("driven_m", "FLOAT", "Length driven; less than all at a trip's ends and U-turns.", minimum=0),
        Column("on_mission", "BOOLEAN", "Whether all the fixes that time this row were on a mission."),
        Column("is_wrong_way", "BOOLEAN", "Whether a one-way segment was driven against its direction."),
    ),
    key=("trip_id", "seq"),
)
