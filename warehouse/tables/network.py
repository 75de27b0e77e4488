"""The road graph, the zones, and the travel times over them."""

from warehouse.schema import LAT, LON, Column, Table

_OFF_ROAD_M = Column("off_road_m", "DOUBLE", "Straight distance to the nearest connected road.", minimum=0)

ROAD_SEGMENTS = Table(
    "road_segments",
    "The directed road graph: a row for each stretch of one source road and each way it may be driven.",
    columns=(
        Column("segment_id", "INTEGER", "Numbered from 0, in row order.", minimum=0),
        Column("road_id", "VARCHAR", "The source road that the segment is part of."),
        Column("from_node", "INTEGER", "The node where it starts; nodes are numbered from 0.", minimum=0),
        Column("to_node", "INTEGER", "The node where it ends.", minimum=0),
        Column("road_class", "VARCHAR", "The source road's class."),
        Column("length_m", "DOUBLE", "The segment's share of the source road's length.", minimum=0),
        Column("class_speed_kmh", "DOUBLE", "The speed assumed where traces teach none.", minimum=0),
        Column("opposite_segment_id", "INTEGER", "The same stretch the other way, if any.", nullable=True),
        Column("is_connected", "BOOLEAN", "In the largest strongly connected part, which routes keep to."),
        Column("geometry", "GEOMETRY", "The line, in the driving direction."),
    ),
    key=("segment_id",),
)

ZONES = Table(
    "zones",
    "The H3 cells that a road passes through or that hold a call, station or hospital, at their centres.",
    columns=(
        Column("zone_id", "VARCHAR", "The H3 index."),
        LON,
        LAT,
        _OFF_ROAD_M,
        Column("geometry", "GEOMETRY", "The cell's outline."),
    ),
    key=("zone_id",),
)

TRAVEL_TIMES = Table(
    "travel_times",
    "The fastest door-to-door drive between every two zone centres, stations and hospitals.",
    columns=(
        Column("origin_id", "VARCHAR", "A zone_id, station_id or hospital_id."),
        Column("destination_id", "VARCHAR", "A zone_id, station_id or hospital_id."),
        Column("period", "VARCHAR", "The period of departure; 'all' where speeds do not vary with the time."),
        Column(
            "travel_s",
            "FLOAT",
            "Includes the stretch off the road at both ends. From a place to itself it is 0, which for a "
            "zone is not the time of a drive within it.",
            minimum=0,
        ),
    ),
    key=("origin_id", "destination_id", "period"),
)

CALL_STATIONS = Table(
    "call_stations",
    "Each call's nearest station by travel time, whether or not a unit was there.",
    columns=(
        Column("call_id", "VARCHAR", "The call."),
        Column("station_id", "VARCHAR", "The station with the shortest drive to the call."),
        Column("travel_s", "DOUBLE", "That drive, door to door, averaged over the periods.", minimum=0),
        _OFF_ROAD_M,
    ),
    key=("call_id",),
)
