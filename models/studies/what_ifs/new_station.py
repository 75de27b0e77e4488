"""The study `new_station`: places screened by a formula on the training days, then replayed on test days."""

from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from ems_features.arrays import Floats, Ints
from ems_features.errors import InputError
from ems_features.geo import LocalPlane
from ems_features.progress import Progress
from models.intervals import UNKNOWN
from models.policies import location_programs as programs
from models.policies.home_stations import busy_fraction
from models.studies.rows import Row, run_cases
from models.studies.what_ifs.adapting import AdaptablePolicies, Planner
from models.studies.what_ifs.scenarios import DailyTotals, ScenarioResult, play
from models.studies.what_ifs.settings import NewStationSettings, Opening, Scenario
from models.studies.what_ifs.staffing import round_the_clock
from models.studies.what_ifs.variants import BaseService

NO_STATION = 0
"""In place of a place's rank."""

# Unlike any name that a real station would have.
_NAME = "(the place tried)"
_NOWHERE = dict.fromkeys(("lon", "lat", "whereabouts", "screened_change_s"))
# A faster road is taken for a motorway, on which no station can stand.
_FASTEST_STREET_KMH = 75
_CLEAR_OF_CALLS_M = 20
_FINEST_GRID_M = 150.0
_LONE_STATION_APART_M = 1000.0
_MOST_CALLS = 10_000
_CANDIDATES_AT_ONCE = 500
_COMPASS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")


def best_places(
    service: BaseService, recorded_calls: pd.DataFrame, settings: NewStationSettings, progress: Progress
) -> pd.DataFrame:
    """The best places by the screening formula, with `lon`, `lat`, `whereabouts` and `screened_change_s`."""
    stations = service.deployment.stations[service.trial.world.fleet.capacity > 0]
    plane = LocalPlane.around(stations["lon"], stations["lat"])
    near_station = KDTree(_metres(plane, stations))
    usual_gap_m = float(np.median(near_station.query(near_station.data, k=2)[0][:, 1]))
    usual_gap_m = usual_gap_m if np.isfinite(usual_gap_m) else _LONE_STATION_APART_M

    places = _mid_blocks(service.segments)
    is_clear = KDTree(_metres(plane, recorded_calls)).query(_metres(plane, places))[0] > _CLEAR_OF_CALLS_M
    # Next door to a station is no new place.
    places = places[is_clear & (near_station.query(_metres(plane, places))[0] > usual_gap_m / 4)]
    if places.empty:
        raise InputError(
            "No street is clear of the stations and of the calls' own places, so there is nowhere to try. "
            "Name a place in a scenario's open_stations."
        )
    places = places.iloc[_spread_evenly(_metres(plane, places), settings.candidates)]
    places = places.assign(screened_change_s=_screen(service, places, progress))
    places = places.sort_values("screened_change_s", kind="stable")
    apart_m = usual_gap_m if settings.apart_m is None else settings.apart_m
    best = places.iloc[_first_apart(_metres(plane, places), apart_m, settings.places)]
    whereabouts = [
        _from_nearest(point, near_station, list(stations["name"])) for point in _metres(plane, best)
    ]
    return best.assign(whereabouts=whereabouts).reset_index(drop=True)


def confirm_places(
    service: BaseService,
    places: pd.DataFrame,
    learned: AdaptablePolicies,
    policies: Sequence[str],
    *,
    capacity: int | None,
    progress: Progress,
) -> list[Row]:
    """A row for each policy, number of extra units, and place or none."""
    described = {NO_STATION: _NOWHERE} | dict(enumerate(places.to_dict("records"), start=1))
    fleet = service.trial.world.fleet
    bays = (
        fleet.current_plan.sum()
        if fleet.roster and fleet.current_plan is not None
        else service.deployment.size
    )
    has_room = bays < fleet.capacity.sum()

    def play_case(case: tuple[int, int], _: Progress) -> ScenarioResult:
        extra_units, place = case
        if place == NO_STATION:
            scenario = _with_one_unit_more(service) if extra_units else Scenario()
        else:
            lon, lat = described[place]["lon"], described[place]["lat"]
            scenario = _with_station(
                service, Opening(name=_NAME, lon=lon, lat=lat, capacity=capacity), extra_units
            )
        return play(service, scenario, learned, policies)

    cases = [(extra, place) for extra in (0, 1) for place in described]
    # Where every station is full, an extra unit needs the new one, and their effects cannot be parted.
    played = run_cases([case for case in cases if has_room or case != (1, NO_STATION)], play_case, progress)
    rows = []
    for policy in policies:
        days = {case: DailyTotals.of(own.replays[policy], service.trial) for case, own in played.items()}
        today = days[0, NO_STATION]
        for (extra_units, place), own in days.items():
            without = days.get((extra_units, NO_STATION))
            labels = {
                "place": place,
                "policy": policy,
                "extra_units": extra_units,
                "fleet_size": played[extra_units, place].fleet_size,
                "is_reference": own is today,
                "station_change_s": own.changes(without)["mean_response_change_s"] if without else UNKNOWN,
            }
            rows.append(labels | described[place] | own.levels() | own.changes(today))
    return rows


def _with_station(service: BaseService, station: Opening, extra_units: int) -> Scenario:
    """With no extra unit, a plan gives up its least useful one for the station. A roster stays as it is."""
    if service.trial.world.fleet.roster:
        return Scenario(open_stations=(station.model_copy(update={"units": extra_units}),))
    return Scenario(open_stations=(station.model_copy(update={"units": 1}),), extra_units=extra_units - 1)


def _with_one_unit_more(service: BaseService) -> Scenario:
    world, today = service.trial.world, service.deployment
    if world.fleet.roster is None or world.fleet.current_plan is None:
        return Scenario(extra_units=1)
    home = Planner.of(service.training, today.size).best_addition(world.fleet.current_plan)
    return Scenario(shifts=(*today.settings.shifts, round_the_clock(world.station_ids[home])))


def _metres(plane: LocalPlane, places: pd.DataFrame) -> Floats:
    return np.column_stack(plane.to_metres(places["lon"], places["lat"]))


def _mid_blocks(segments: gpd.GeoDataFrame) -> pd.DataFrame:
    """The middle of each street. Junctions are avoided, since many services record a call at the nearest."""
    roads = segments[segments["is_connected"]]
    is_street = roads["class_speed_kmh"] <= max(_FASTEST_STREET_KMH, roads["class_speed_kmh"].min())
    streets = roads[is_street & ~roads["road_class"].str.contains("motorway|_link")]
    middles = shapely.line_interpolate_point(streets.geometry.to_numpy(), 0.5, normalized=True)
    return pd.DataFrame(shapely.get_coordinates(middles).round(6), columns=["lon", "lat"])


def _spread_evenly(points: Floats, most: int) -> Ints:
    """One in each square of the finest grid that has no more than `most` squares with any."""
    cell_m, points = _FINEST_GRID_M, points - points.min(axis=0)
    while len(chosen := np.unique(points // cell_m, axis=0, return_index=True)[1]) > most:
        cell_m *= 1.1
    return chosen


def _screen(service: BaseService, places: pd.DataFrame, progress: Progress) -> Floats:
    """The change in expected drive when a unit of today's fleet moves to each, and the others settle."""
    size, capacity = service.deployment.size, service.trial.world.fleet.capacity
    busy = busy_fraction(service.training, size)
    everywhere = pd.concat([service.deployment.stations[["lon", "lat"]], places])
    drives_s, demand = _zone_drives_s(service, everywhere)
    usual_s, new_s = np.hsplit(drives_s, [len(capacity)])
    sets = programs.nearest_sets(usual_s, demand)
    posts = programs.nested_posts(*sets, size, busy, capacity, usual_level=size, exactly=False)
    plan = np.bincount(posts, minlength=len(capacity))
    there, changes_s = np.r_[0 * plan, 1], np.zeros(len(places))
    for place in range(len(places)):
        planner = Planner(np.c_[usual_s, new_s[:, place]], demand, busy, np.r_[capacity, 1])
        units = planner.settled(planner.resized(np.r_[plan, 1], size, pinned=there), pinned=there)
        changes_s[place] = planner.expected_drive_s(units) - planner.expected_drive_s(np.r_[plan, 0])
        progress(place + 1, len(places))
    return changes_s


def _zone_drives_s(service: BaseService, origins: pd.DataFrame) -> tuple[Floats, Floats]:
    """[zone, origin]: the mean drive to the zone's training calls. Also each zone's share of them."""
    world, router = service.training.world, service.router
    count = len(world.received_s)
    sites = np.unique(np.linspace(0, count - 1, min(count, _MOST_CALLS)).astype(np.int64))
    sites = sites[np.argsort(world.sites.points["zone"][sites], kind="stable")]
    _, firsts, calls = np.unique(world.sites.points["zone"][sites], return_index=True, return_counts=True)
    doors = router.snap(service.calls["lon"].iloc[sites], service.calls["lat"].iloc[sites])
    starts = router.snap(origins["lon"], origins["lat"])
    factor = world.drive_factor[world.priority_rank[sites]]
    total_s = np.zeros((len(origins), len(calls)))
    for period in np.flatnonzero(service.training.period_shares).tolist():
        for first in range(0, len(origins), _CANDIDATES_AT_ONCE):
            rows = slice(first, first + _CANDIDATES_AT_ONCE)
            drives_s = router.matrix(starts.take(rows), doors, period=period) * factor
            total_s[rows] += service.training.period_shares[period] * np.add.reduceat(
                drives_s, firsts, axis=1
            )
    return (total_s / calls).T, calls / calls.sum()


def _first_apart(points: Floats, apart_m: float, count: int) -> list[int]:
    chosen: list[int] = []
    for row, point in enumerate(points):
        if len(chosen) < count and all(np.hypot(*(point - points[other])) >= apart_m for other in chosen):
            chosen.append(row)
    return chosen


def _from_nearest(point: Floats, stations: KDTree, names: list[str]) -> str:
    distance_m, nearest = stations.query(point)
    east_m, north_m = point - stations.data[nearest]
    direction = _COMPASS[round(np.arctan2(east_m, north_m) / (np.pi / 4)) % len(_COMPASS)]
    return f"{distance_m / 1000:.1f} km {direction} of {names[nearest]}"
