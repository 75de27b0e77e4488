"""A valid state for a region, to start one's own from."""

from datetime import datetime, timedelta
from typing import Any

from models.recommend.region import Region


def example_state(region: Region, time: datetime, policy: str | None) -> dict[str, Any]:
    """The smallest evaluated fleet at its homes, but for a free unit and a few that are out."""
    chosen = region.policies.choose(policy, on_duty=0)
    # A roster has more vehicles than are ever on duty at once.
    homes = chosen.policy.start[: chosen.evaluated.fleet_size]
    ids = region.stations.ids
    units: list[dict[str, Any]] = [
        {
            "unit_id": f"M{number}",
            "status": "at_station",
            "station_id": ids[home],
            "home_station_id": ids[home],
        }
        for number, home in enumerate(homes, start=1)
    ]
    for unit, doing in zip(units, _activities(region, time), strict=False):
        if doing["status"] != "to_station":
            del unit["station_id"]
        unit.update(doing)
    return {"time": _written(time, region), "units": units, "waiting_calls": 0, "moves_left": 1}


def _activities(region: Region, time: datetime) -> list[dict[str, Any]]:
    """Their places are junctions, and so no patient's address."""
    places = [
        {"lon": round(lon, 5), "lat": round(lat, 5)} for lon, lat in region.drives.junctions(3).tolist()
    ]
    on_the_road = [
        {"status": status, **place}
        for status, place in zip(("free", "on_scene", "to_station"), places, strict=True)
    ]
    hospitals, minutes = region.hospitals.ids, timedelta(minutes=1)
    if not hospitals:
        return on_the_road
    return [
        *on_the_road,
        {
            "status": "to_hospital",
            "hospital_id": hospitals[0],
            "arrives_at": _written(time + 6 * minutes, region),
        },
        {
            "status": "at_hospital",
            "hospital_id": hospitals[-1],
            "since": _written(time - 12 * minutes, region),
        },
    ]


def _written(time: datetime, region: Region) -> str:
    return time.astimezone(region.zone).isoformat(timespec="seconds")
