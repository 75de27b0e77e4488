"""The service under a scenario: its stations, fleet, demand and closed roads.

The reference is built in the same way, from a scenario with no change.
"""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ems_features.arrays import Bools, Floats, Ints, Records
from ems_features.errors import InputError
from ems_features.geo import LocalPlane
from ems_features.local_time import DAY_S
from ems_features.network.router import Router
from models.evaluation.replay import Trial
from models.policies.training import Training
from models.simulator.build import build_world
from models.simulator.draws import draw_calls
from models.simulator.fleet import PostingPractice
from models.simulator.world import World
from models.studies.what_ifs.adapting import AdaptablePolicies
from models.studies.what_ifs.settings import Area, Scenario
from models.studies.what_ifs.staffing import CurrentDeployment, Staffing


def closed_segments(segments: gpd.GeoDataFrame, scenario: Scenario) -> Bools:
    """[segment]: whether the scenario closes it. Refuses an unknown road, and an area that holds none."""
    is_closed = _of_roads(segments["road_id"], scenario.close_roads)
    for number, area in enumerate(scenario.close_areas, start=1):
        is_inside = _touching(segments, area)
        if not is_inside.any():
            raise InputError(
                f"area {number} of close_areas touches no road. Give degrees, with the longitude first."
            )
        is_closed |= is_inside
    return is_closed


def still_connected(segments: gpd.GeoDataFrame, is_closed: Bools) -> Bools:
    """The largest part of the open roads that can be driven both ways."""
    ends = segments[["from_node", "to_node"]].to_numpy()
    is_open, (tail, head) = segments["is_connected"].to_numpy() & ~is_closed, ends.T
    graph = coo_array((np.ones(is_open.sum()), ends[is_open].T), shape=(ends.max() + 1,) * 2)
    part = connected_components(graph, connection="strong")[1]
    is_open &= part[tail] == part[head]
    if not is_open.any():
        raise InputError("the closures leave no road to drive on. Close fewer.")
    return np.asarray(is_open & (part[tail] == np.bincount(part[tail[is_open]]).argmax()))


def router_without(router: Router, segments: gpd.GeoDataFrame, is_closed: Bools) -> Router:
    """A router over the roads that stay open and connected; the same router if none is closed."""
    if not is_closed.any():
        return router
    return Router(
        segments.assign(is_connected=still_connected(segments, is_closed)),
        router.segment_s,
        off_road_kmh=router.off_road_kmh,
        fixed_s=router.fixed_s,
    )


def is_cut_off(places: pd.DataFrame, before: Router, after: Router, reach_m: float) -> Bools:
    """[place]: whether the closures leave it more than `reach_m` farther from a road.

    A router reaches any place across country, so that distance is the only sign of being cut off.
    """
    if places.empty or after is before:
        return np.zeros(len(places), dtype=bool)
    before_m, after_m = (router.snap(places["lon"], places["lat"]).off_road_m for router in (before, after))
    # The two routers measure on planes of their own, which differ by millimetres.
    return np.asarray(after_m - before_m > reach_m + 0.5)


def _of_roads(road_ids: pd.Series, wanted: Sequence[str]) -> Bools:
    """An id also stands for its repeats, `id#2` and so on."""
    file_ids = road_ids.str.replace(r"#\d+$", "", regex=True)
    known = {*road_ids, *file_ids}
    if unknown := [road for road in wanted if road not in known]:
        closest = ", ".join(map(repr, difflib.get_close_matches(unknown[0], sorted(known), cutoff=0)))
        raise InputError(
            f"close_roads names an unknown road, {unknown[0]!r}. Use a road_id of the table road_segments; "
            f"the closest are {closest}."
        )
    return np.array(road_ids.isin(wanted) | file_ids.isin(wanted))


def _touching(segments: gpd.GeoDataFrame, area: Area) -> Bools:
    lines = segments.geometry.to_numpy()
    if area.lon is None or area.lat is None:
        return np.asarray(shapely.intersects(lines, shapely.make_valid(shapely.Polygon(area.corners))))
    plane = LocalPlane(area.lon, area.lat)
    in_metres = shapely.transform(lines, lambda lon_lat: np.column_stack(plane.to_metres(*lon_lat.T)))
    return np.asarray(shapely.dwithin(in_metres, shapely.Point(0, 0), area.radius_m))


# So that two copies of one call do not come at the same instant.
_JITTER_S = 900


@dataclass(frozen=True)
class BaseService:
    """The service as it is, with what its world was built from. Every frame has `lon` and `lat`."""

    training: Training
    trial: Trial
    deployment: CurrentDeployment
    segments: gpd.GeoDataFrame
    router: Router
    hospitals: pd.DataFrame
    zones: pd.DataFrame
    calls: pd.DataFrame
    """A row for each site."""


@dataclass(frozen=True)
class ScenarioService:
    """The training and test days under a scenario."""

    training: Training
    trial: Trial
    is_cut_off: Bools
    """[site]"""
    consequences: list[str]
    """In words: the stations closed and their units' fate, the roads closed, and the places cut off."""

    @property
    def fleet_size(self) -> int:
        """The scenario's one fleet size."""
        return self.training.fleet_sizes[0]

    def replay(self, learned: AdaptablePolicies, policy: str) -> pd.DataFrame:
        """The test calls under a policy. One that is cut off takes a unit, is late, and has no response."""
        calls = self.trial.run(learned.adapted(policy, self.training))
        is_lost = self.is_cut_off[calls["site"]]
        return calls[["site", "day"]].assign(
            response_s=calls["response_s"].mask(is_lost), is_on_time=calls["is_on_time"] & ~is_lost
        )


def make_variant(service: BaseService, scenario: Scenario) -> ScenarioService:
    """Build the service under a scenario. Raises `InputError` if the changes could not work."""
    is_closed = closed_segments(service.segments, scenario)
    router = router_without(service.router, service.segments, is_closed)
    is_lost = partial(is_cut_off, before=service.router, after=router, reach_m=scenario.reach_m)
    stations, is_lost_hospital = service.deployment.stations, is_lost(service.hospitals)
    lost_stations = stations[is_lost(stations)]
    staffing = service.deployment.changed(
        scenario, partial(_drives_s, service.router), list(lost_stations["station_id"])
    )
    _refuse_losses(staffing.stations["name"][is_lost(staffing.stations)], is_lost_hospital)
    world = _world(service, scenario, router, staffing, ~is_lost_hospital)
    usual, trial = service.training, service.trial
    training = Training.before(usual.end_s, world, settings=usual.settings, seed=usual.seed)
    consequences = list(staffing.closures)
    if is_closed.any():
        consequences.append(f"{_road_km(service.segments, is_closed):,.1f} km of road closed")
    if lost := [*lost_stations["name"], *service.hospitals["name"][is_lost_hospital]]:
        consequences.append(f"{', '.join(lost)} cut off, and so not used")
    return ScenarioService(
        scaled_training(training, scenario.demand_change),
        ScaledDemandTrial(world, trial.day_edges_s, trial.replications, trial.seed, scenario.demand_change),
        is_lost(service.calls),
        consequences,
    )


@dataclass(frozen=True)
class ScaledDemandTrial(Trial):
    """The test days with more or fewer calls. A call that stays keeps its time, place and draws.

    Each replication loses its own random calls, or gains its own. An extra call copies the place, priority
    and time of day of a random training call, and each day gets extra calls in proportion to its own.
    """

    demand_change: float

    @cached_property
    def draws(self) -> list[Records]:
        """The calls of each replication, thinned or topped up."""
        usual = Trial(self.world, self.day_edges_s, self.replications, self.seed).draws
        streams = np.random.default_rng([self.seed, *b"demand change"]).spawn(self.replications)
        return [self._scaled(calls, rng) for calls, rng in zip(usual, streams, strict=True)]

    def _scaled(self, calls: Records, rng: np.random.Generator) -> Records:
        start_s, end_s = self.day_edges_s[[0, -1]]
        kept = calls[rng.random(len(calls)) < 1 + self.demand_change]
        sites, received_s = _extra_calls(self.world, start_s, self.demand_change, rng)
        is_met = (received_s >= start_s - self.world.rules.warm_up_s) & (received_s < end_s)
        extra = draw_calls(self.world, sites[is_met], rng, received_s[is_met])
        extra["is_scored"] = extra["received_s"] >= start_s
        together = np.concatenate([kept, extra], dtype=calls.dtype)
        return together[np.argsort(together["ready_s"], kind="stable")]


def scaled_training(training: Training, demand_change: float) -> Training:
    """The training days with that much more demand, for the policies that are fitted again."""
    world, rng = training.world, training.rng("demand change")
    kept = np.flatnonzero(rng.random(len(world.received_s)) < 1 + demand_change)
    extra, extra_s = _extra_calls(world, training.end_s, demand_change, rng)
    received_s = np.r_[world.received_s[kept], extra_s]
    order = np.argsort(received_s, kind="stable")
    scaled = replace(world.with_calls(np.r_[kept, extra][order]), received_s=received_s[order])
    return Training.before(training.end_s, scaled, settings=training.settings, seed=training.seed)


def _extra_calls(
    world: World, training_end_s: float, demand_change: float, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Their sites and times, over all the world's days."""
    per_day = np.bincount((world.received_s // DAY_S).astype(np.int64)) * max(demand_change, 0)
    day = np.repeat(np.arange(len(per_day)), (per_day + rng.random(len(per_day))).astype(np.int64))
    sites = rng.choice(world.sites_between(0, training_end_s), len(day))
    time_of_day_s = (world.received_s[sites] + rng.uniform(-_JITTER_S, _JITTER_S, len(day))) % DAY_S
    return sites, day * DAY_S + time_of_day_s


def _refuse_losses(new_stations: pd.Series, is_lost_hospital: Bools) -> None:
    if len(new_stations):
        raise InputError(f"the closures cut off {new_stations.iloc[0]!r}, which it opens. Move one of them.")
    if len(is_lost_hospital) and is_lost_hospital.all():
        raise InputError("the closures cut off every hospital. Close fewer roads, or raise reach_m.")


def _world(
    service: BaseService, scenario: Scenario, router: Router, staffing: Staffing, is_open_hospital: Bools
) -> World:
    usual, hospitals = service.trial.world, service.hospitals[is_open_hospital]
    frames = (staffing.stations, hospitals, service.zones)
    places = router.snap(*(np.concatenate([frame[axis] for frame in frames]) for axis in ("lon", "lat")))
    world = build_world(
        router=router,
        stations=staffing.stations,
        hospitals=hospitals,
        zones=service.zones,
        table_s=np.array([router.matrix(places, places, period=one) for one in range(router.period_count)]),
        calls=service.calls,
        expected_calls=usual.expected_calls,
        slots=usual.geography.slots,
        rules=usual.rules,
        fleet=replace(staffing.fleet, practice=_practice(usual, staffing, scenario)),
        service_times=replace(usual.service_times, extra_handover_s=scenario.extra_handover_s),
    )
    shares = _catchment_shares(service, world, staffing.stations)
    expected_calls = usual.expected_calls @ shares * (1 + scenario.demand_change)
    return replace(
        world,
        drives=usual.drives,
        hospital_choice=usual.hospital_choice and usual.hospital_choice.among(is_open_hospital),
        expected_calls=np.array(expected_calls, np.float32, order="C"),
    )


def _practice(usual: World, staffing: Staffing, scenario: Scenario) -> PostingPractice | None:
    """Today's practice for the new stations. One with units gets the mean weight of the crews' homes."""
    practice, roster = usual.fleet.practice, usual.fleet.roster
    if practice is None or practice.preference is None or roster is None:
        return practice
    if scenario.current_plan:
        return PostingPractice()
    known = (
        pd.Series(practice.preference, usual.station_ids).reindex(staffing.stations["station_id"]).to_numpy()
    )
    new = practice.preference[roster.homes].mean() * (np.asarray(staffing.fleet.current_plan) > 0)
    return practice._replace(preference=np.where(np.isnan(known), new, known))


def _catchment_shares(service: BaseService, world: World, stations: pd.DataFrame) -> Floats:
    """[old station, station]: how the training calls that were nearest to the first are now shared out."""
    count = len(service.training.world.received_s)
    old, new = (one.nearest_stations()[:count] for one in (service.trial.world, world))
    calls = np.zeros((service.trial.world.station_count, world.station_count))
    np.add.at(calls, (old, new), 1)
    # A station that was nearest to no call passes its forecast to the station now nearest its own door.
    doors = [service.router.snap(one["lon"], one["lat"]) for one in (service.deployment.stations, stations)]
    unused = np.flatnonzero(calls.sum(axis=1) == 0)
    calls[unused, service.router.matrix(*doors).argmin(axis=1)[unused]] = 1
    return np.asarray(calls / calls.sum(axis=1, keepdims=True))


def _drives_s(router: Router, stations: pd.DataFrame) -> Floats:
    doors = router.snap(stations["lon"], stations["lat"])
    return np.asarray(
        np.mean([router.matrix(doors, doors, period=one) for one in range(router.period_count)], 0)
    )


def _road_km(segments: gpd.GeoDataFrame, is_closed: Bools) -> float:
    closed = segments[is_closed]
    return float((closed["length_m"] / (1 + closed["opposite_segment_id"].notna())).sum() / 1000)
