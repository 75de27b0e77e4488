"""Sets of source columns that several tables are computed from. `Column` explains sources."""

from warehouse.schema import columns_of

SPLIT = columns_of("evaluation_days", "role", "starts_at", "ends_at")
"""What divides the training days from the test days."""

FIXES = columns_of("gps_fixes", "vehicle_id", "recorded_at", "lon", "lat")
_EDGES = columns_of("road_segments", "from_node", "to_node", "length_m", "class_speed_kmh", "geometry")
GRAPH = _EDGES | {"road_segments.opposite_segment_id"}
ROUTER = (
    _EDGES
    | {"road_segments.is_connected"}
    | columns_of("road_speeds", "segment_id", "period", "speed_kmh", "calibration", "fixed_s")
)
PASSES = (
    columns_of("matched_paths", "segment_id", "entered_at", "left_at", "driven_m")
    | columns_of("matched_paths", "on_mission", "is_wrong_way")
    | {"matched_days.day", "road_segments.length_m", "road_segments.class_speed_kmh"}
)
"""The timed passes of vehicles over segments."""

UNIT_JOBS = columns_of(
    "unit_responses", "unit_id", "received_at", "dispatched_at", "en_route_at", "available_at"
)
RECORDS = (
    SPLIT
    | UNIT_JOBS
    | columns_of("unit_responses", "call_id", "on_scene_at", "left_scene_at", "at_hospital_at")
    | columns_of("calls", "call_id", "received_at", "priority_rank")
)
"""The recorded times of the calls and of the units that answered them."""

UNFITTED_SERVICE = (
    RECORDS
    | ROUTER
    | {"stations.*", "travel_times.*", "hospitals.lon", "hospitals.lat"}
    | columns_of("calls", "lon", "lat", "zone_id", "priority")
    | columns_of("zones", "zone_id", "lon", "lat")
    | columns_of("evaluation_forecasts", "station_id", "slot_start", "expected_calls")
)
SERVICE = UNFITTED_SERVICE | {"service_fits.*"}
"""The simulator's inputs. Any of them can affect any of its outputs."""

REPLAY = SERVICE | {"policies.*"}
SIMULATED_CASE = columns_of("simulated_calls", "policy", "fleet_size")
RESPONSES = SIMULATED_CASE | columns_of(
    "simulated_calls", "replication", "received_at", "priority_group", "response_s", "is_on_time"
)
VARIED_RESPONSES = RESPONSES | {"variation_results.*"}
"""The simulated responses, and how they change with the uncertain inputs."""
