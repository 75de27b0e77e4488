"""The lineage of the tables from roads and traces to travel times."""

_LAYOUT = "roads.geometry,is_oneway"
_GRAPH = "road_segments.from_node,to_node,length_m,class_speed_kmh,opposite_segment_id,geometry"
ROUTER = (
    "road_segments.from_node,to_node,length_m,class_speed_kmh,is_connected,geometry "
    "road_speeds.segment_id,period,speed_kmh,calibration,fixed_s"
)
_PLACES = "zones.lon,lat stations.lon,lat hospitals.lon,lat"
_TRIPS = "gps_fixes.vehicle_id,recorded_at,lon,lat"
_MATCHING = f"{_TRIPS},speed_kmh,heading_deg {_GRAPH}"
_PASSES = (
    "matched_paths.segment_id,entered_at,left_at,driven_m,on_mission,is_wrong_way matched_days.day "
    "road_segments.length_m,class_speed_kmh"
)
_DRIVING = f"{_PASSES} matched_paths.vehicle_id,trip_id,seq evaluation_days.role,starts_at,ends_at"
_SPEED_MODEL = f"{_DRIVING} {_GRAPH},road_class"
_DOOR_TO_DOOR = f"{_SPEED_MODEL} road_segments.is_connected {_TRIPS},on_mission"
_PRIORITY_MODEL = f"{_GRAPH},road_class,road_id road_features.*"
_OBSERVED = "road_priorities.priority_kmh,basis"
_KEY = "road_segments.segment_id,geometry"
_END_OF_DRIVING = "matched_paths.left_at"

SOURCES = {
    "road_segments": {
        "road_id road_class class_speed_kmh": "roads.=",
        "length_m": "roads.length_m,geometry",
        "*": _LAYOUT,
    },
    "zones": {
        "off_road_m": "road_segments.geometry,is_connected",
        "*": "road_segments.geometry calls.lon,lat stations.lon,lat hospitals.lon,lat",
    },
    "travel_times": {
        "origin_id destination_id": "zones.zone_id stations.station_id hospitals.hospital_id",
        "period": "road_speeds.=",
        "travel_s": f"{ROUTER} {_PLACES}",
    },
    "call_stations": {
        "call_id": "calls.=",
        "station_id": f"stations.station_id,lon,lat calls.lon,lat {ROUTER}",
        "travel_s": f"stations.lon,lat calls.lon,lat {ROUTER}",
        "off_road_m": "calls.lon,lat road_segments.geometry,is_connected",
    },
    "matched_fixes": {
        "vehicle_id recorded_at": "gps_fixes.=",
        "trip_id batch": _TRIPS,
        "segment_id": f"road_segments.= {_MATCHING}",
        "*": _MATCHING,
    },
    "matched_paths": {
        "vehicle_id": "gps_fixes.=",
        "trip_id batch": _TRIPS,
        "segment_id": f"road_segments.= {_MATCHING}",
        "on_mission": "gps_fixes.on_mission,recorded_at",
        "*": _MATCHING,
    },
    "matched_days": {
        "day fixes": "fix_days.=",
        "fingerprint": "fix_days.content_hash road_segments.*",
        "matched_share": f"fix_days.fixes {_MATCHING}",
    },
    "matched_batches": {
        "batch day": "fix_days.day",
        "fingerprint": "fix_days.content_hash road_segments.*",
        "matched": _MATCHING,
    },
    "road_speeds": {
        "segment_id": "road_segments.=",
        "period": "",
        "observations observed_kmh": _DRIVING,
        "speed_kmh junction_s prior_kmh": _SPEED_MODEL,
        "calibration fixed_s": _DOOR_TO_DOOR,
    },
    "travel_time_errors": {
        "method": "",
        "period": "matched_paths.entered_at",
        "held_out": "matched_paths.vehicle_id",
        "*": _DOOR_TO_DOOR,
    },
    "road_features": {
        "segment_id length_m road_class": "road_segments.=",
        "connections": "road_segments.segment_id,from_node,to_node,opposite_segment_id",
        "tortuosity": "road_segments.geometry",
        "*": "road_segments.geometry pois.category,lon,lat",
    },
    "road_priorities": {
        "segment_id": "road_segments.=",
        "observations": _PASSES,
        "basis": f"{_PASSES} road_segments.road_id",
        "nearest_observed_m": f"{_PASSES} road_segments.geometry",
        "priority_kmh model": f"{_PASSES} {_PRIORITY_MODEL}",
    },
    "road_priority_scores": {
        "model": "",
        "area": "road_segments.geometry",
        "test_segments random_ap": "road_priorities.basis road_segments.road_id,opposite_segment_id,geometry",
        "*": f"{_OBSERVED} {_PRIORITY_MODEL}",
    },
    "travel_history": {
        "entity entity_id": "zones.zone_id stations.station_id",
        "period": "travel_times.=",
        "nearest_station_id from_station_s": "travel_times.* stations.station_id",
        "to_hospital_s": "travel_times.* hospitals.hospital_id",
        "known_at": _END_OF_DRIVING,
    },
    "speed_history": {
        "segment_key": _KEY,
        "period": "road_speeds.=",
        "speed_kmh": "road_speeds.segment_id,speed_kmh",
        "known_at": _END_OF_DRIVING,
    },
    "priority_history": {
        "segment_key": _KEY,
        "priority_kmh": "road_priorities.segment_id,priority_kmh",
        "known_at": _END_OF_DRIVING,
    },
    "travel_editions": {"period": "travel_times.=", "event_at known_at": _END_OF_DRIVING},
    "speed_editions": {"period": "road_speeds.=", "event_at known_at": _END_OF_DRIVING},
    "priority_editions": {"event_at known_at": _END_OF_DRIVING},
}
