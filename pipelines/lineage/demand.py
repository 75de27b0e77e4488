"""The lineage of the tables from calls to forecasts."""

SPLIT = "evaluation_days.role,starts_at,ends_at"
_COVERED = "demand_coverage.slot_start,is_covered,known_at"
_COUNTED = "demand_entities.entity,entity_id,is_counted,known_at"
_FOREST = f"arrival_counts.* stations.lon,lat {SPLIT}"
_PLACED = "calls.zone_id call_stations.station_id"
_ISSUED = f"{_COVERED} forecast_model.learned_until"

SOURCES = {
    "evaluation_days": {"*": "calls.received_at"},
    "demand_history": {
        "entity entity_id": _PLACED,
        "slot_start known_at": "calls.received_at",
        "calls": f"calls.call_id,received_at call_stations.call_id {_PLACED}",
    },
    "demand_coverage": {"follows_snapshot": "", "*": "calls.received_at"},
    "demand_entities": {"entity entity_id is_counted": "zones.zone_id calls.zone_id stations.station_id"},
    "arrival_counts": {
        "station_id": _COUNTED,
        "slot_start": _COVERED,
        "calls": "demand_history.entity,entity_id,slot_start,calls,known_at",
    },
    "forecast_model": {
        "station_id": "arrival_counts.=",
        "expected_calls": f"{_FOREST} {_COVERED}",
        "learned_until": f"{_COVERED} {SPLIT}",
    },
    "evaluation_forecasts": {"station_id": "arrival_counts.=", "expected_calls": _FOREST, "*": SPLIT},
    "arrival_forecasts": {
        "station_id": "forecast_model.= evaluation_forecasts.=",
        "slot_start": f"{_ISSUED} evaluation_forecasts.=",
        "issued_at known_at": f"{_ISSUED} evaluation_forecasts.issued_at",
        "expected_calls": "forecast_model.station_id,week_slot,= evaluation_forecasts.is_in_sample,=",
        "learned_until": "forecast_model.= evaluation_forecasts.issued_at",
    },
    "forecast_scores": {
        "model": "",
        "calls": f"arrival_counts.slot_start,calls {SPLIT}",
        "*": f"arrival_counts.* evaluation_forecasts.station_id,slot_start,expected_calls {SPLIT}",
    },
}
