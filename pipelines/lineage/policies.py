"""The lineage of the simulator's tables. All that it is given can sway all that it does."""

from pipelines.lineage.demand import SPLIT
from pipelines.lineage.roads import ROUTER
from warehouse.tables.policies import interval_names

_RECORDS = (
    f"{SPLIT} calls.call_id,received_at,priority_rank unit_responses.call_id,received_at,dispatched_at,"
    "en_route_at,on_scene_at,left_scene_at,at_hospital_at,available_at,unit_id"
)
_UNCALIBRATED = (
    f"{_RECORDS} {ROUTER} calls.lon,lat,zone_id,priority stations.* hospitals.lon,lat zones.zone_id,lon,lat "
    "travel_times.* evaluation_forecasts.station_id,slot_start,expected_calls"
)
_FITTED = (
    f"{_UNCALIBRATED} hospitals.hospital_id,name unit_responses.destination,unit_lon,unit_lat "
    "gps_fixes.vehicle_id,recorded_at,lon,lat"
)
_WORLD = f"{_UNCALIBRATED} service_fits.*"
_REPLAY = f"{_WORLD} policies.*"
_POSTS = {"fleet_size": "", "station_name": f"stations.name {_WORLD}", "*": _WORLD}
_COMPARED = "simulated_calls.policy,fleet_size,call_id calls.call_id,recorded_response_s,priority,received_at"
_RECORDED_SIDE = (
    f"{_COMPARED} {SPLIT} call_stations.call_id,station_id stations.* recorded_roster.* "
    "unit_responses.unit_id,received_at,dispatched_at,en_route_at,available_at"
)
_BY_POLICY = "simulated_calls.policy,fleet_size"
_LATE_FINISH = "simulated_shifts.policy,late_finish_s"


def _with_interval(name: str, column: str) -> dict[str, str]:
    """The interval is over days."""
    _, low, high = interval_names(name)
    return {name: f"{_BY_POLICY},{column}", f"{low} {high}": f"{_BY_POLICY},{column},received_at"}


_SCORED = f"{_BY_POLICY},replication,received_at,priority_group,response_s,is_on_time"
_CHANGED = f"{_SCORED} variation_results.*"
_RANKED = "training_scores.*"
_WINDOWS = f"{_CHANGED} {_RANKED} {_UNCALIBRATED} arrival_counts.*"

SOURCES = {
    "service_times": {"quantity priority": "", "*": _RECORDS},
    "recorded_roster": {
        "weekday hour": "",
        "units": f"{SPLIT} unit_responses.unit_id,received_at,dispatched_at,en_route_at,available_at",
    },
    "drive_calibration": {"priority": "", "records recorded_s": _RECORDS, "*": _FITTED},
    "hospital_choice": {"hospital_id name": "hospitals.=", "*": _FITTED},
    "recorded_posts": {"station_id name": "stations.=", "*": _FITTED},
    "service_fits": {"parameter": "", "*": _FITTED},
    "policies": {"policy fleet_size parameter": "", "*": _WORLD},
    "station_plans": {"station_id": "stations.=", "units": _WORLD},
    "compliance_tables": _POSTS | {"available_units": ""},
    "priority_lists": _POSTS | {"rank": ""},
    "ranked_posts": _POSTS | {"policy rank": ""},
    "training_scores": {"policy fleet_size": "", "*": _WORLD},
    "learning_curves": {"mean_response_s on_time_share": _WORLD},
    "simulated_calls": {
        "policy fleet_size": "policies.=",
        "replication": "",
        "call_id received_at": "calls.=",
        "hospital_id": f"hospitals.= {_REPLAY}",
        "priority_group": "calls.priority,priority_rank",
        "floor_s": _WORLD,
        "*": _REPLAY,
    },
    "simulated_moves": {"policy fleet_size": "policies.=", "*": _REPLAY},
    "simulated_shifts": {
        "policy fleet_size": "policies.=",
        "station_id": "stations.station_id,name",
        "starts_at ends_at": f"{SPLIT},day",
        "late_finish_s": _REPLAY,
    },
    "policy_results": {
        "policy fleet_size": "simulated_calls.=",
        "is_baseline": "simulated_calls.policy",
        **_with_interval("mean_response_s", "response_s"),
        **_with_interval("p90_response_s", "response_s"),
        **_with_interval("on_time_share", "is_on_time"),
        **_with_interval("moves_per_call", "moves"),
        "floor_response_s": f"{_BY_POLICY},floor_s",
        "utilisation": f"{_BY_POLICY},replication,busy_s simulated_shifts.policy,starts_at,ends_at {SPLIT}",
        "driven_per_call_km": f"{_BY_POLICY},driven_m",
        "late_finish_share mean_late_finish_s": _LATE_FINISH,
        "kind": "simulated_calls.policy",
        "objective_s": _SCORED,
        "training_objective_s training_rank is_recommended": _RANKED,
    },
    "policy_comparisons": {
        "policy fleet_size": "simulated_calls.=",
        "reference reference_policy reference_fleet_size mean_response_change_share": _SCORED,
        "*": _CHANGED,
    },
    "policy_results_by_priority": {"policy fleet_size": "simulated_calls.=", "*": _SCORED},
    "policy_comparisons_by_priority": {"policy fleet_size": "simulated_calls.=", "*": _CHANGED},
    "window_results": {"window_number first_day last_day": SPLIT, "*": _WINDOWS},
    "window_comparisons": {"window_number first_day last_day": SPLIT, "*": _WINDOWS},
    "pooled_results": {"*": _WINDOWS},
    "pooled_comparisons": {"*": _WINDOWS},
    "variation_results": {"policy fleet_size": "policies.=", "*": _REPLAY},
    "saving_sensitivities": {"policy fleet_size": "simulated_calls.=", "*": _CHANGED},
    "simulation_fit": {
        "policy fleet_size": "simulated_calls.=",
        "breakdown": "",
        "category": "calls.priority,received_at",
        "simulated_mean_s simulated_median_s simulated_p90_s": f"{_COMPARED} simulated_calls.response_s",
        "*": _COMPARED,
    },
    "simulation_gaps": {
        "policy fleet_size": "simulated_calls.=",
        "breakdown measure": "",
        "category position calls recorded recorded_error": _RECORDED_SIDE,
        "*": f"{_RECORDED_SIDE} simulated_calls.replication,response_s,dispatched_at,available_at,busy_s "
        "simulated_shifts.policy,fleet_size,replication,starts_at,ends_at",
    },
}
