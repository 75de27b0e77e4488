"""What the ambulances' GPS receivers reported, and the routes really driven."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from pipelines.demo.layout import to_instants, to_lon_lat
from pipelines.demo.service import Activity, Drive
from pipelines.demo.traffic import Traffic

MISSION_STATUSES = ("to_scene", "to_hospital")
_STATUSES = {Activity.TO_SCENE: "to_scene", Activity.TO_HOSPITAL: "to_hospital"}
_LINK_TIME_SPREAD = 0.12
_INTERVAL_S = 15
_NOISE_M = 7.0
_REFLECTION_SHARE = 0.003
_REFLECTION_M = 120.0
_LOST_SHARE = 0.03


class TracedTrip(NamedTuple):
    """A drive, link by link."""

    unit_id: str
    status: str
    level: int
    links: Ints
    passed_s: Floats
    """When each junction was passed: one more than there are links."""


def draw_trips(
    drives: list[Drive], traffic: Traffic, until_s: float, rng: np.random.Generator
) -> list[TracedTrip]:
    """Share out the time of each drive unevenly among its links, keeping its start and end."""
    trips = []
    for drive in drives:
        start_s, end_s = drive.departed_s, drive.passes_s(drive.last)
        if 0 <= start_s < end_s < until_s:
            routed_s = np.diff(drive.route.elapsed_s[: drive.last + 1])
            elapsed_s = np.append(0, (routed_s * rng.lognormal(0, _LINK_TIME_SPREAD, drive.last)).cumsum())
            passed_s = start_s + (end_s - start_s) * elapsed_s / elapsed_s[-1]
            links = traffic.links_along(drive.route.junctions[: drive.last + 1])
            status = _STATUSES.get(drive.activity, "returning")
            trips.append(TracedTrip(drive.unit_id, status, drive.route.level, links, passed_s))
    return trips


def draw_fixes(trips: list[TracedTrip], traffic: Traffic, rng: np.random.Generator) -> pd.DataFrame:
    """Sample the trips: `vehicle_id, recorded_at, lon, lat, status`, in order of time.

    Receivers report only while driving. Some fixes are lost, and a few are far off.
    """
    sampled = [_positions(trip, traffic) for trip in trips]
    counts = [len(part) for part in sampled]
    positions = np.concatenate(sampled)
    is_reflection = rng.random((len(positions), 1)) < _REFLECTION_SHARE
    noise = rng.normal(size=(len(positions), 2)) * np.where(is_reflection, _REFLECTION_M, _NOISE_M)
    lon, lat = to_lon_lat(positions[:, 1:] + noise).T
    fixes = pd.DataFrame(
        {
            "vehicle_id": np.repeat([trip.unit_id for trip in trips], counts),
            "recorded_at": to_instants(positions[:, 0]),
            "lon": lon,
            "lat": lat,
            "status": np.repeat([trip.status for trip in trips], counts),
        }
    )
    received = fixes[rng.random(len(fixes)) >= _LOST_SHARE]
    return received.sort_values(["recorded_at", "vehicle_id"], ignore_index=True)


def true_routes(trips: list[TracedTrip], traffic: Traffic) -> pd.DataFrame:
    """List every link driven, with its true speed at the time, before the drive's slope and noise."""
    counts = [len(trip.links) for trip in trips]
    link = np.concatenate([trip.links for trip in trips])
    level = np.repeat([trip.level for trip in trips], counts)
    return pd.DataFrame(
        {
            "vehicle_id": np.repeat([trip.unit_id for trip in trips], counts),
            "trip": np.repeat(np.arange(len(trips)), counts),
            "on_mission": np.repeat([trip.status in MISSION_STATUSES for trip in trips], counts),
            "link": link,
            "road_id": traffic.links["road_id"].to_numpy()[link],
            "length_m": traffic.length_m[link],
            "speed_kmh": traffic.speed_kmh[level, link],
            "entered_at": to_instants(np.concatenate([trip.passed_s[:-1] for trip in trips])),
            "left_at": to_instants(np.concatenate([trip.passed_s[1:] for trip in trips])),
        }
    )


def _positions(trip: TracedTrip, traffic: Traffic) -> Floats:
    """Return rows of time, x and y: speed is steady along each link."""
    times_s = np.arange(np.ceil(trip.passed_s[0]), trip.passed_s[-1], _INTERVAL_S)
    driven_m = np.interp(times_s, trip.passed_s, np.append(0, traffic.length_m[trip.links].cumsum()))
    shapes = traffic.shapes[trip.links]
    line = np.concatenate([shapes[0, :1], shapes[:, 1:].reshape(-1, 2)])
    along_m = np.append(0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum())
    return np.column_stack([times_s, *(np.interp(driven_m, along_m, axis) for axis in line.T)])
