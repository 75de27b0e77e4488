"""GPS traces laid on the roads."""

from warehouse.schema import Column, Table

_VEHICLE_ID = Column("vehicle_id", "VARCHAR", "The vehicle.")
_TRIP_ID = Column("trip_id", "VARCHAR", "The trip: its vehicle, '@', and the UTC time of its first fix.")
_DAY = Column("day", "DATE", "The day, in the region's time zone.")
_BATCH = Column(
    "batch", "VARCHAR", "The trips matched together: a day's, or as 'day/next day' those around a midnight."
)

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
        _BATCH,
    ),
    key=(),
)

MATCHED_PATHS = Table(
    "matched_paths",
    "The segments driven on each trip, by `seq`. Waits in traffic count as driving; time parked does not.",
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
        _BATCH,
    ),
    key=("trip_id", "seq"),
)

MATCHED_DAYS = Table(
    "matched_days",
    "One row per local day that has GPS fixes, with how well they were matched.",
    columns=(
        _DAY,
        Column("fingerprint", "VARCHAR", "A digest of its fixes, the roads, and the settings and code used."),
        Column("fixes", "BIGINT", "Its rows in matched_fixes.", minimum=1),
        Column("matched_share", "DOUBLE", "The share of those that lie on a road.", minimum=0, maximum=1),
    ),
    key=("day",),
)

MATCHED_BATCHES = Table(
    "matched_batches",
    "What has been matched: a row for each batch and each of its one or two days.",
    columns=(
        _BATCH,
        _DAY,
        Column("fingerprint", "VARCHAR", "A digest of its days' fingerprints when the batch was matched."),
        Column("matched", "BIGINT", "The batch's fixes of that day that lie on a road.", minimum=0),
    ),
    key=("batch", "day"),
)
