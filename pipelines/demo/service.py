"""The service's history: which unit answered each call, and every drive that took.

Units wait at fixed home stations. The one that can arrive first is sent, from its station.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from pipelines.demo.layout import to_instants
from pipelines.demo.traffic import Traffic, traffic_levels

DISPATCH_DELAY_S = 50.0
TURNOUT_S = 40.0
SCENE_S = 840.0
HANDOVER_S = 1020.0
TRANSPORT_SHARE = 0.7
MISSION_STATUSES = ("to_scene", "to_hospital")
_OFF_ROAD_KMH = 20.0
_RETURN_SLOWDOWN = 1.3
_LINK_TIME_SPREAD = 0.12
_BACKUP_SHARE = 0.3


class Drive(NamedTuple):
    """One journey. Times are seconds since the city's first midnight."""

    unit_id: str
    call_id: str
    status: str
    level: int
    links: Ints
    passed_s: Floats
    """When each junction was passed: one more than there are links."""


@dataclass
class Service:
    """A fleet that answers calls in order of receipt and keeps a record."""

    traffic: Traffic
    homes: Ints
    """Each unit's station, as a junction."""
    hospitals: Ints
    rng: np.random.Generator
    drives: list[Drive] = field(default_factory=list)

    def answer(self, calls: pd.DataFrame) -> pd.DataFrame:
        """Serve the calls, giving a row per unit sent, with the times it recorded."""
        home_at_s = np.zeros(len(self.homes))
        # Traffic stays as it was at a call's receipt until that job is over.
        levels = traffic_levels(to_instants(calls["received_s"].to_numpy(float)))
        rows: list[dict[str, object]] = []
        for call, level in zip(calls.to_dict("records"), levels, strict=True):
            ready_s = call["received_s"] + self._duration_s(DISPATCH_DELAY_S)
            dispatched_s = np.maximum(home_at_s, ready_s)
            arrival_s = dispatched_s + self.traffic.travel_s[level, self.homes, call["junction"]]
            unit, backup = np.argsort(arrival_s, kind="stable")[:2]
            job = _Job(call["call_id"], call["junction"], call["off_road_m"], level)
            times, home_at_s[unit] = self._serve(job, unit, dispatched_s[unit])
            rows.append({"call_id": job.call_id, "unit_id": _unit_id(unit), **times})

            is_backup_idle = dispatched_s[backup] == ready_s
            if call["priority"] == "red" and is_backup_idle and self.rng.random() < _BACKUP_SHARE:
                # A second crew is alerted, and stood down before it leaves.
                home_at_s[backup] = ready_s + TURNOUT_S
                times = {"dispatched_s": ready_s, "available_s": home_at_s[backup]}
                rows.append({"call_id": job.call_id, "unit_id": _unit_id(backup), **times})
        return pd.DataFrame(rows)

    def _serve(self, job: "_Job", unit: int, dispatched_s: float) -> tuple[dict[str, float], float]:
        """Take a unit through one job; give its recorded times and when it is home again."""

        def drive(status: str, start: int, end: int, depart_s: float) -> float:
            links = self.traffic.route(start, end, job.level)
            passed_s = depart_s + np.append(0, self._link_times_s(links, job.level, status).cumsum())
            if len(links):
                self.drives.append(Drive(_unit_id(unit), job.call_id, status, job.level, links, passed_s))
            return float(passed_s[-1])

        home, place = int(self.homes[unit]), job.junction
        door_s = job.off_road_m * 3.6 / _OFF_ROAD_KMH
        times = {"dispatched_s": dispatched_s}
        times["en_route_s"] = dispatched_s + self._duration_s(TURNOUT_S)
        times["on_scene_s"] = drive("to_scene", home, place, times["en_route_s"]) + door_s
        free_s = times["on_scene_s"] + self._duration_s(SCENE_S)
        if self.rng.random() < TRANSPORT_SHARE:
            to_hospitals_s = self.traffic.travel_s[job.level, place, self.hospitals]
            place = int(self.hospitals[to_hospitals_s.argmin()])
            times["left_scene_s"] = free_s
            times["at_hospital_s"] = drive("to_hospital", job.junction, place, free_s + door_s)
            free_s = times["at_hospital_s"] + self._duration_s(HANDOVER_S)
        times["available_s"] = free_s
        return times, drive("returning", place, home, free_s)

    def _link_times_s(self, links: Ints, level: int, status: str) -> Floats:
        """Draw times whose mean on a mission is the true one; without sirens a unit is slower."""
        mean_s = self.traffic.length_m[links] * 3.6 / self.traffic.speed_kmh[level, links]
        luck = self.rng.lognormal(-(_LINK_TIME_SPREAD**2) / 2, _LINK_TIME_SPREAD, len(links))
        return np.asarray(mean_s * luck * (1.0 if status in MISSION_STATUSES else _RETURN_SLOWDOWN))

    def _duration_s(self, mean_s: float) -> float:
        return self.rng.gamma(6.0, mean_s / 6.0)


class _Job(NamedTuple):
    call_id: str
    junction: int
    off_road_m: float
    level: int


def _unit_id(unit: int) -> str:
    return f"A{unit + 1:02d}"
