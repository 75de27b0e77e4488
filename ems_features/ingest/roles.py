"""The roles of the columns of calls and traces, and the names that need no mapping."""

from ems_features.ingest.columns import PLACE_ROLES, Roles, names, time_names

CALL_ROLES: Roles = {
    "id": names(
        "call_id call_number call_no ems_call_number incident_id incident_number incident_no "
        "cad_incident_id event_id event_number id"
    ),
    "unit_id": names("unit_id unit unit_number vehicle_id vehicle ambulance_id ambulance callsign"),
    "priority": names("final_priority priority call_priority priority_code"),
    "received_at": (
        *time_names("received call_received alarm"),
        *names(
            "call_datetime call_date_and_time datetime_of_call call_timestamp call_time "
            "time_of_call incident_datetime created_at datetime timestamp time date"
        ),
    ),
    "dispatched_at": time_names("dispatched dispatch assigned"),
    "en_route_at": time_names("en_route"),
    "on_scene_at": time_names("on_scene first_on_scene arrived arrival"),
    "left_scene_at": time_names("left_scene depart_scene"),
    "at_hospital_at": time_names("at_hospital hospital_arrival"),
    "available_at": time_names("available cleared clear"),
    # A column of this name may hold a patient's home address, so it has to be mapped.
    "destination": (),
    "unit_lon": names("unit_lon unit_longitude"),
    "unit_lat": names("unit_lat unit_latitude"),
    **PLACE_ROLES,
}
MILESTONES = tuple(role for role in CALL_ROLES if role.endswith("_at"))

GPS_ROLES: Roles = {
    "vehicle_id": names(
        "vehicle_id vehicle unit_id unit ambulance_id ambulance callsign device_id taxi_id cab "
        "track_id trace_id trip_id"
    ),
    "time": (*time_names("recorded gps fix"), *names("timestamp datetime time epoch ts date")),
    # A bare "speed" could be in any unit, so it has to be mapped.
    "speed_kmh": names("speed_kmh speed_kph"),
    "heading_deg": names("heading_deg heading bearing course"),
    "status": names("status unit_status vehicle_status"),
    **PLACE_ROLES,
}
