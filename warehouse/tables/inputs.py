"""The clean tables made from the user's files, and the account of every row in those files."""

from warehouse.schema import LAT, LON, Column, Table

_CALL_ID = Column("call_id", "VARCHAR", "The export's id of the call, or one made from its time and place.")
_RECEIVED_AT = Column("received_at", "TIMESTAMPTZ", "When the call was received.")
_SOURCE = Column("source", "VARCHAR", "The input: calls, gps, roads, pois, stations or hospitals.")
_FILE = Column("file", "VARCHAR", "The file, relative to the folder that the input's path names.")

CALLS = Table(
    "calls",
    "One row per call, in order of time. Unit rows that share an id make one call.",
    columns=(
        _CALL_ID,
        _RECEIVED_AT,
        LON,
        LAT,
        Column("zone_id", "VARCHAR", "The H3 cell of the place."),
        Column(
            "priority", "VARCHAR", "The export's code; the most urgent among the call's rows.", nullable=True
        ),
        Column("priority_rank", "INTEGER", "0 for the most urgent code; unknown codes rank last.", minimum=0),
        Column("is_critical", "BOOLEAN", "Whether the priority is one of `calls.critical`."),
        Column(
            "recorded_response_s",
            "DOUBLE",
            "From the call to the first recorded arrival on scene.",
            nullable=True,
            minimum=0,
        ),
    ),
    key=("call_id",),
)

UNIT_RESPONSES = Table(
    "unit_responses",
    "The rows behind the calls: one per responding unit where the export has them. "
    "A time that is unreadable or before the call is empty.",
    columns=(
        _CALL_ID,
        Column("response_seq", "INTEGER", "The row's number within its call, from 0.", minimum=0),
        Column("unit_id", "VARCHAR", "The unit, as the export names it.", nullable=True),
        _RECEIVED_AT,
        Column("dispatched_at", "TIMESTAMPTZ", "When the unit was assigned.", nullable=True),
        Column("en_route_at", "TIMESTAMPTZ", "When it set off.", nullable=True),
        Column("on_scene_at", "TIMESTAMPTZ", "When it arrived.", nullable=True),
        Column("left_scene_at", "TIMESTAMPTZ", "When it left with the patient.", nullable=True),
        Column("at_hospital_at", "TIMESTAMPTZ", "When it reached the hospital.", nullable=True),
        Column("available_at", "TIMESTAMPTZ", "When it was free again.", nullable=True),
        Column("destination", "VARCHAR", "The hospital's name or id, as the export has it.", nullable=True),
        Column(
            "unit_lon",
            "DOUBLE",
            "The unit's longitude at dispatch.",
            nullable=True,
            minimum=-180,
            maximum=180,
        ),
        Column(
            "unit_lat", "DOUBLE", "The unit's latitude at dispatch.", nullable=True, minimum=-90, maximum=90
        ),
    ),
    key=("call_id", "response_seq"),
)

CALL_FILES = Table(
    "call_files",
    "One row per file of calls: what it adds to the others, so that a run need work only on new files.",
    columns=(
        _FILE,
        Column(
            "version", "VARCHAR", "A digest of its name and content, and of the settings, roads and code."
        ),
        Column("reading", "VARCHAR", "A digest of the rows that were read from it."),
        Column("calls", "BIGINT", "The calls that have their time and place from it.", minimum=0),
        Column("rows_withdrawn", "BIGINT", "Its rows of calls that a later file has filtered.", minimum=0),
        Column("ids", "BIGINT", "The call ids whose first row is in it.", minimum=0),
        Column("recurring_ids", "BIGINT", "Those of them that name another call within a week.", minimum=0),
        Column("notes", "VARCHAR", "JSON: the notes that come of comparing rows, with their counts."),
    ),
    key=("file",),
)

GPS_FIXES = Table(
    "gps_fixes",
    "One row per vehicle and instant, including fixes off the map.",
    columns=(
        Column("vehicle_id", "VARCHAR", "The vehicle, as the traces name it."),
        Column("recorded_at", "TIMESTAMPTZ", "When the fix was taken."),
        LON,
        LAT,
        Column("speed_kmh", "DOUBLE", "The speed that the receiver reported.", nullable=True, minimum=0),
        Column("heading_deg", "DOUBLE", "Clockwise from north.", nullable=True, minimum=0, maximum=360),
        Column("status", "VARCHAR", "The vehicle's status, as the traces give it.", nullable=True),
        Column(
            "on_mission", "BOOLEAN", "Whether the status is one of `gps.on_mission`; true if none is set."
        ),
    ),
    key=("vehicle_id", "recorded_at"),
)

FIX_DAYS = Table(
    "fix_days",
    "One row per local day that has GPS fixes.",
    columns=(
        Column("day", "DATE", "The day, in the region's time zone."),
        Column("fixes", "BIGINT", "Its rows in gps_fixes.", minimum=1),
        Column("fixes_by_file", "VARCHAR", "JSON: how many of them each file gave."),
        Column("content_hash", "VARCHAR", "A digest of those fixes."),
        Column("sources_hash", "VARCHAR", "A digest of the files, settings and code that they came from."),
    ),
    key=("day",),
)

ROADS = Table(
    "roads",
    "One row per drivable line of the road file.",
    columns=(
        Column(
            "road_id", "VARCHAR", "The file's id, or one made from the line; repeats end in #2, #3 and so on."
        ),
        Column("road_class", "VARCHAR", "The file's class in lower case, or 'unknown'."),
        Column("is_oneway", "BOOLEAN", "Whether it may be driven only in the direction of its geometry."),
        Column("length_m", "DOUBLE", "The file's length where it has one, else the line's.", minimum=0),
        Column("class_speed_kmh", "DOUBLE", "The usual speed, before anything is learned.", minimum=0),
        Column(
            "node_ids",
            "VARCHAR",
            "From OpenStreetMap or GraphML: each vertex's node, separated by spaces; * is a mere bend.",
            nullable=True,
        ),
        Column("geometry", "GEOMETRY", "The centre line; a one-way road runs in its legal direction."),
    ),
    key=("road_id",),
)

POIS = Table(
    "pois",
    "One row per point of interest.",
    columns=(
        Column("poi_id", "VARCHAR", "'poi:' and the file's id, or one made from the row."),
        Column("name", "VARCHAR", "Its name.", nullable=True),
        Column("source_category", "VARCHAR", "Its category as the file gives it.", nullable=True),
        Column("category", "VARCHAR", "The one of the twelve categories that fits, if any.", nullable=True),
        LON,
        LAT,
    ),
    key=("poi_id",),
)

STATIONS = Table(
    "stations",
    "One row per place where units wait.",
    columns=(
        Column("station_id", "VARCHAR", "'station:' and the file's id, or else the name."),
        Column("name", "VARCHAR", "Its name, or else its id."),
        LON,
        LAT,
    ),
    key=("station_id",),
)

HOSPITALS = Table(
    "hospitals",
    "One row per place where patients are taken.",
    columns=(
        Column("hospital_id", "VARCHAR", "'hospital:' and the file's id, or else the name."),
        Column("name", "VARCHAR", "Its name, or else its id."),
        LON,
        LAT,
    ),
    key=("hospital_id",),
)

INGEST_COUNTS = Table(
    "ingest_counts",
    "What became of each file's rows. Kept, merged, filtered and rejected add up to read.",
    columns=(
        _SOURCE,
        _FILE,
        Column("rows_read", "BIGINT", "Rows below the header, apart from empty ones.", minimum=0),
        Column("rows_kept", "BIGINT", "Rows that became a call, a fix, a road or a place.", minimum=0),
        Column("rows_merged", "BIGINT", "Repeats of a kept row, and a call's further units.", minimum=0),
        Column(
            "rows_filtered",
            "BIGINT",
            "Rows left out by `keep`, here or in a correction, and paths among roads.",
            minimum=0,
        ),
        Column("rows_rejected", "BIGINT", "Rows that cannot be used; see rejected_rows.", minimum=0),
        Column("notes", "VARCHAR", "Assumptions and repairs made in reading the file.", nullable=True),
    ),
    key=("source", "file"),
)

REJECTED_ROWS = Table(
    "rejected_rows",
    "Every input row that cannot be used, and why.",
    columns=(
        _SOURCE,
        _FILE,
        Column("line", "BIGINT", "The line where the row starts; outside text files, its number.", minimum=1),
        Column("reason", "VARCHAR", "The first fault found."),
        Column(
            "raw", "VARCHAR", "Its used columns as JSON, with doubtful cells masked; empty if it has none."
        ),
    ),
    key=("source", "file", "line"),
)
