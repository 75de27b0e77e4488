"""What advice needs of a region (its places, rules and policies), and an example state for it."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from ems_features.arrays import Ints
from models.recommend.drives import FacilityTimes
from models.recommend.policies import Policies
from models.recommend.state import closest, refuse
from models.simulator.initial_state import engine_rules
from models.simulator.state import EngineRules
from models.simulator.world import World


class Facilities:
    """The stations or the hospitals, found by id, by id without its prefix, or by name."""

    def __init__(self, rows: pd.DataFrame, kind: str) -> None:
        self.kind = kind
        self.ids: list[str] = list(rows[f"{kind}_id"])
        self.names: list[str] = list(rows["name"])
        self._numbers: dict[str, list[int]] = {}
        for labels in (self.names, [label.removeprefix(f"{kind}:") for label in self.ids], self.ids):
            self._numbers |= {
                label: [number for number, other in enumerate(labels) if other == label] for label in labels
            }

    def number(self, given: str | int, field: str) -> int:
        """The row of the facility with that id or name. Refuses the state's `field` otherwise."""
        found = self._numbers.get(str(given), [])
        if len(found) > 1:
            ids = ", ".join(self.ids[number] for number in found)
            refuse(f"`{field}` = {given!r} is the name of several {self.kind}s. Use an id: {ids}.")
        if not found:
            guess = (
                f"the closest are {closest(str(given), list(self._numbers))}" if self.ids else "it is empty"
            )
            refuse(
                f"`{field}` = {given!r} is unknown. Use an id or name from the table {self.kind}s; {guess}."
            )
        return found[0]


@dataclass(frozen=True)
class Region:
    """All that advice needs of a region, other than the forecasts."""

    world: World
    zone: ZoneInfo
    stations: Facilities
    hospitals: Facilities
    drives: FacilityTimes
    period_of_week_slot: Ints
    max_off_road_m: float
    demand_scale: float
    """The factor on the forecasts with which the policies were trained."""
    policies: Policies

    @cached_property
    def rules(self) -> EngineRules:
        """The engine's rules, with move-ups offered if the config allows them."""
        return engine_rules(self.world, offers_moves=True)


def example_state(region: Region, time: datetime, policy: str | None) -> dict[str, Any]:
    """A valid state to start from: the smallest evaluated fleet at its homes, with a few units out."""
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
    """What the units that are out are doing. They stand at junctions, so no patient's address shows."""
    places = [
        {"lon": round(lon, 5), "lat": round(lat, 5)} for lon, lat in region.drives.junctions(3).tolist()
    ]
    on_the_road = [
        {"status": status, **place}
        for status, place in zip(("free", "on_scene", "to_station"), places, strict=True)
    ]
    if not (hospitals := region.hospitals.ids):
        return on_the_road
    soon, lately = (_written(time + timedelta(minutes=minutes), region) for minutes in (6, -12))
    return [
        *on_the_road,
        {"status": "to_hospital", "hospital_id": hospitals[0], "arrives_at": soon},
        {"status": "at_hospital", "hospital_id": hospitals[-1], "since": lately},
    ]


def _written(time: datetime, region: Region) -> str:
    return time.astimezone(region.zone).isoformat(timespec="seconds")
