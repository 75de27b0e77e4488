"""The road graph, the zones, and the travel times over them."""

from warehouse.schema import LAT, LON, Column, Table, columns_of
from warehouse.tables.sources import ROUTER

_OFF_ROAD_M = Column("off_road_m", "DOUBLE", "Straight distance to the nearest connected road.", minimum=0)

_CONNECTED_ROADS = columns_of("road_segments", "geometry", "is_connected")
_CALL_PLACES = columns_of("calls", "lon", "lat")
_SITES = {"stations.lon", "stations.lat", "hospitals.lon", "hospitals.lat"}
_PLACE_IDS = {"zones.zone_id", "stations.station_id", "hospitals.hospital_id"}
_DRIVE_TO_CALL = ROUTER | _CALL_PLACES | {"stations.lon", "stations.lat"}

ROAD_SEGMENTS = Table(
    "road_segments",
    "The directed road graph: a row for each stretch of one source road and each way it may be driven.",
    columns=(
        Column("segment_id", "INTEGER", "Numbered from 0, in row order.", minimum=0),
        Column(
            "road_id", "VARCHAR", "The source road that the segment is part of.", sources=["roads.road_id"]
        ),
        Column("from_node", "INTEGER", "The node where it starts; nodes are numbered from 0.", minimum=0),
        Column("to_node", "INTEGER", "The node where it ends.", minimum=0),
        Column("road_class", "VARCHAR", "The source road's class.", sources=["roads.road_class"]),
        Column(
            "length_m",
            "DOUBLE",
            "The segment's share of the source road's length.",
            minimum=0,
            sources=["roads.length_m", "roads.geometry"],
        ),
        Column(
            "class_speed_kmh",
            "DOUBLE",
            "The speed assumed where traces teach none.",
            minimum=0,
            sources=["roads.class_speed_kmh"],
        ),
        Column("opposite_segment_id", "INTEGER", "The same stretch the other way, if any.", nullable=True),
        Column("is_connected", "BOOLEAN", "In the largest strongly connected part, which routes keep to."),
        Column("geometry", "GEOMETRY", "The line, in the driving direction."),
    ),
    key=("segment_id",),
    sources=["roads.geometry", "roads.is_oneway"],
)

ZONES = Table(
    "zones",
    "The H3 cells that a road passes through or that hold a call, station or hospital, at their centres.",
    columns=(
        Column("zone_id", "VARCHAR", "The H3 index."),
        LON,
        LAT,
        _OFF_ROAD_M.with_sources(_CONNECTED_ROADS),
        Column("geometry", "GEOMETRY", "The cell's outline."),
    ),
    key=("zone_id",),
    sources=_CALL_PLACES | _SITES | {"road_segments.geometry"},
)

TRAVEL_TIMES = Table(
    "travel_times",
    "The fastest door-to-door drive between every two zone centres, stations and hospitals.",
    columns=(
        Column("origin_id", "VARCHAR", "A zone_id, station_id or hospital_id.", sources=_PLACE_IDS),
        Column("destination_id", "VARCHAR", "A zone_id, station_id or hospital_id.", sources=_PLACE_IDS),
        Column(
            "period",
            "VARCHAR",
            "The period of departure; 'all' where speeds do not vary with the time.",
            sources=["road_speeds.period"],
        ),
        Column(
            "travel_s",
            "FLOAT",
            "Includes the stretch off the road at both ends. From a place to itself it is 0, which for a "
            "zone is not the time of a drive within it.",
            minimum=0,
        ),
    ),
    key=("origin_id", "destination_id", "period"),
    sources=ROUTER | _SITES | {"zones.lon", "zones.lat"},
)

CALL_STATIONS = Table(
    "call_stations",
    "Each call's nearest station by travel time, whether or not a unit was there.",
    columns=(
        Column("call_id", "VARCHAR", "The call.", sources=["calls.call_id"]),
        Column(
            "station_id",
            "VARCHAR",
            "The station with the shortest drive to the call.",
            sources=_DRIVE_TO_CALL | {"stations.station_id"},
        ),
        Column("travel_s", "DOUBLE", "That drive, door to door, averaged over the periods.", minimum=0),
        _OFF_ROAD_M.with_sources(_CALL_PLACES | _CONNECTED_ROADS),
    ),
    key=("call_id",),
    sources=_DRIVE_TO_CALL,
)
