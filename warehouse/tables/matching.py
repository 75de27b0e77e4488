"""GPS traces laid on the roads."""

from warehouse.schema import Column, Table, columns_of
from warehouse.tables.sources import FIXES, GRAPH

_VEHICLE_ID = Column("vehicle_id", "VARCHAR", "The vehicle.", sources=["gps_fixes.vehicle_id"])
_TRIP_ID = Column(
    "trip_id", "VARCHAR", "The trip: its vehicle, '@', and the UTC time of its first fix.", sources=FIXES
)
_DAY = Column("day", "DATE", "The day, in the region's time zone.", sources=["fix_days.day"])
_BATCH = Column(
    "batch",
    "VARCHAR",
    "The trips matched together: a day's, or as 'day/next day' those around a midnight.",
    sources=FIXES,
)

_MATCHING = FIXES | GRAPH | columns_of("gps_fixes", "speed_kmh", "heading_deg")
_SEGMENT = _MATCHING | {"road_segments.segment_id"}
_DIGESTED = {"fix_days.content_hash", "road_segments.*"}

MATCHED_FIXES = Table(
    "matched_fixes",
    "Every GPS fix, with its place on a road or the reason why it has none.",
    columns=(
        _VEHICLE_ID,
        Column("recorded_at", "TIMESTAMPTZ", "When the fix was taken.", sources=["gps_fixes.recorded_at"]),
        _TRIP_ID,
        Column(
            "segment_id", "INTEGER", "The segment that the vehicle was on.", nullable=True, sources=_SEGMENT
        ),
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
    sources=_MATCHING,
)

MATCHED_PATHS = Table(
    "matched_paths",
    "The segments driven on each trip, by `seq`. Waits in traffic count as driving; time parked does not.",
    columns=(
        _VEHICLE_ID,
        _TRIP_ID,
        Column("seq", "INTEGER", "Position in the trip, from 0.", minimum=0),
        Column("segment_id", "INTEGER", "The segment driven.", sources=_SEGMENT),
        Column("entered_at", "TIMESTAMPTZ", "When the vehicle began on it, interpolated between fixes."),
        Column("left_at", "TIMESTAMPTZ", "When the vehicle left it, interpolated between fixes."),
        Column("driven_m", "FLOAT", "Length driven; less than all at a trip's ends and U-turns.", minimum=0),
        Column(
            "on_mission",
            "BOOLEAN",
            "Whether all the fixes that time this row were on a mission.",
            sources=["gps_fixes.on_mission", "gps_fixes.recorded_at"],
        ),
        Column("is_wrong_way", "BOOLEAN", "Whether a one-way segment was driven against its direction."),
        _BATCH,
    ),
    key=("trip_id", "seq"),
    sources=_MATCHING,
)

MATCHED_DAYS = Table(
    "matched_days",
    "One row per local day that has GPS fixes, with how well they were matched.",
    columns=(
        _DAY,
        Column("fingerprint", "VARCHAR", "A digest of its fixes, the roads, and the settings and code used."),
        Column("fixes", "BIGINT", "Its rows in matched_fixes.", minimum=1, sources=["fix_days.fixes"]),
        Column(
            "matched_share",
            "DOUBLE",
            "The share of those that lie on a road.",
            minimum=0,
            maximum=1,
            sources=_MATCHING | {"fix_days.fixes"},
        ),
    ),
    key=("day",),
    sources=_DIGESTED,
)

MATCHED_BATCHES = Table(
    "matched_batches",
    "What has been matched: a row for each batch and each of its one or two days.",
    columns=(
        _BATCH.with_sources(["fix_days.day"]),
        _DAY,
        Column("fingerprint", "VARCHAR", "A digest of its days' fingerprints when the batch was matched."),
        Column(
            "matched",
            "BIGINT",
            "The batch's fixes of that day that lie on a road.",
            minimum=0,
            sources=_MATCHING,
        ),
    ),
    key=("batch", "day"),
    sources=_DIGESTED,
)
