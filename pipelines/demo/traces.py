"""What the ambulances' GPS receivers reported, and the routes really driven."""

import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from pipelines.demo.layout import to_instants, to_lon_lat
from pipelines.demo.service import MISSION_STATUSES, Drive
from pipelines.demo.traffic import Traffic

_INTERVAL_S = 15
_NOISE_M = 7.0
_REFLECTION_SHARE = 0.003
_REFLECTION_M = 120.0
_LOST_SHARE = 0.03


def draw_fixes(drives: list[Drive], traffic: Traffic, rng: np.random.Generator) -> pd.DataFrame:
    """Sample the drives: `vehicle_id, recorded_at, lon, lat, status`, in order of time.

    Receivers report only while driving. Some fixes are lost, and a few are far off.
    """
    sampled = [_positions(drive, traffic) for drive in drives]
    counts = [len(part) for part in sampled]
    positions = np.concatenate(sampled)
    is_reflection = rng.random((len(positions), 1)) < _REFLECTION_SHARE
    noise = rng.normal(size=(len(positions), 2)) * np.where(is_reflection, _REFLECTION_M, _NOISE_M)
    lon, lat = to_lon_lat(positions[:, 1:] + noise).T
    fixes = pd.DataFrame(
        {
            "vehicle_id": np.repeat([drive.unit_id for drive in drives], counts),
            "recorded_at": to_instants(positions[:, 0]),
            "lon": lon,
            "lat": lat,
            "status": np.repeat([drive.status for drive in drives], counts),
        }
    )
    received = fixes[rng.random(len(fixes)) >= _LOST_SHARE]
    return received.sort_values(["recorded_at", "vehicle_id"], ignore_index=True)


def true_routes(drives: list[Drive], traffic: Traffic) -> pd.DataFrame:
    """List every link driven, with its true mission speed at the time."""
    counts = [len(drive.links) for drive in drives]
    link = np.concatenate([drive.links for drive in drives])
    level = np.repeat([drive.level for drive in drives], counts)
    return pd.DataFrame(
        {
            "vehicle_id": np.repeat([drive.unit_id for drive in drives], counts),
            "call_id": np.repeat([drive.call_id for drive in drives], counts),
            "on_mission": np.repeat([drive.status in MISSION_STATUSES for drive in drives], counts),
            "link": link,
            "road_id": traffic.links["road_id"].to_numpy()[link],
            "length_m": traffic.length_m[link],
            "speed_kmh": traffic.speed_kmh[level, link],
            "entered_at": to_instants(np.concatenate([drive.passed_s[:-1] for drive in drives])),
            "left_at": to_instants(np.concatenate([drive.passed_s[1:] for drive in drives])),
        }
    )


def _positions(drive: Drive, traffic: Traffic) -> Floats:
    """Give rows of time, x and y: speed is steady along each link."""
    times_s = np.arange(np.ceil(drive.passed_s[0]), drive.passed_s[-1], _INTERVAL_S)
    driven_m = np.interp(times_s, drive.passed_s, np.append(0, traffic.length_m[drive.links].cumsum()))
    shapes = traffic.shapes[drive.links]
    line = np.concatenate([shapes[0, :1], shapes[:, 1:].reshape(-1, 2)])
    along_m = np.append(0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum())
    return np.column_stack([times_s, *(np.interp(driven_m, along_m, axis) for axis in line.T)])
