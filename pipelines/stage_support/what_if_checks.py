"""The mistakes in a what-if that show before anything is trained."""

from datetime import date
from typing import TYPE_CHECKING

import geopandas as gpd
import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.errors import InputError
from ems_features.geo import distance_m
from ems_features.ingest.roads import read_roads
from ems_features.ingest.sites import read_stations
from ems_features.network.segments import build_segments
from ems_features.network.snapping import Snapper
from models.policies.registry import METHODS
from models.policies.settings import PolicySettings
from models.references import AS_RECORDED, CURRENT_PLAN, TODAYS_POLICIES
from models.simulator.fleet import Fleet, resolve_fleet
from models.what_ifs.closures import closed_segments, still_connected
from models.what_ifs.scenarios import blaming
from models.what_ifs.settings import Scenario, WhatIfSettings
from models.what_ifs.staffing import Establishment

if TYPE_CHECKING:
    from pipelines.config import Config

# A roster is weekly, so any week shows its mistakes.
_ANY_MONDAY, _WEEK = date(2024, 1, 1), 7


def size_today(fleet: Fleet, settings: WhatIfSettings) -> int:
    return settings.ambulances or fleet.current_size or fleet.sizes[0]


def check_study(config: "Config", name: str) -> Establishment | None:
    """Today's stations and fleet; None under a recorded roster, which only a run can know."""
    assert config.stations, "the study is offered only with stations"
    if config.fleet.roster and not config.fleet.is_given:
        return None
    settings, stations = getattr(config.studies, name), read_stations(config.stations).table
    fleet = resolve_fleet(
        config.fleet, stations, timezone=config.timezone, first_day=_ANY_MONDAY, day_count=_WEEK
    )
    check_choices(name, settings, fleet, config.policies)
    size = size_today(fleet, settings)
    return Establishment(stations, config.fleet, size, config.timezone, _ANY_MONDAY, _WEEK)


def check_choices(name: str, settings: WhatIfSettings, fleet: Fleet, policies: PolicySettings) -> None:
    """The fleet and the policies that a study asks for must be among those that are trained."""
    size = size_today(fleet, settings)
    if size not in fleet.sizes:
        raise InputError(
            f"studies.{name}.ambulances is {size}, but the policies are trained for "
            f"{', '.join(map(str, fleet.sizes))}. Choose among those, or add it to fleet.ambulances."
        )
    trained = [policy for policy in policies.names or METHODS if policy not in TODAYS_POLICIES]
    trained += [AS_RECORDED if fleet.practice else CURRENT_PLAN] * (size == fleet.current_size)
    if missing := [policy for policy in settings.policies if policy not in trained]:
        raise InputError(
            f"studies.{name}.policies names {missing[0]}, but with {size} units only these are trained: "
            f"{', '.join(sorted(trained))}. Choose among them, or add to policies.names."
        )


def check_scenarios(config: "Config", today: Establishment | None, scenarios: dict[str, Scenario]) -> None:
    assert config.roads, "the study is offered only with roads"
    for name, scenario in scenarios.items():
        with blaming(name):
            if today:
                today.changed(scenario, _straight_m)
    on_the_map = {name: one for name, one in scenarios.items() if one.closes_roads or one.open_stations}
    if on_the_map:
        segments = build_segments(read_roads(config.roads).table)
        for name, scenario in on_the_map.items():
            with blaming(name):
                _check_places(scenario, segments, config.travel.max_off_road_m)


def _check_places(scenario: Scenario, segments: gpd.GeoDataFrame, max_off_road_m: float) -> None:
    is_connected = still_connected(segments, closed_segments(segments, scenario))
    if not scenario.open_stations:
        return
    roads = Snapper(segments.assign(is_connected=is_connected))
    for new in scenario.open_stations:
        if (off_road_m := roads.snap(new.lon, new.lat).off_road_m.item()) > max_off_road_m:
            raise InputError(
                f"{new.name!r} is {off_road_m / 1000:,.1f} km from the connected roads. Give its place in "
                "degrees, check that lon and lat are not swapped, or raise travel.max_off_road_m."
            )


def _straight_m(stations: pd.DataFrame) -> Floats:
    lon, lat = (np.array(stations[axis], dtype=float) for axis in ("lon", "lat"))
    return distance_m(lon[:, None], lat[:, None], lon, lat)
