"""The service under a scenario. The reference is built the same way, from a scenario with no change."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import geopandas as gpd
import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats, Ints, Records
from ems_features.errors import InputError
from ems_features.local_time import DAY_S
from ems_features.network.router import Router
from models.evaluation.replay import Trial
from models.policies.training import Training
from models.simulator.build import build_world
from models.simulator.draws import draw_calls
from models.simulator.fleet import PostingPractice
from models.simulator.world import World
from models.studies.what_ifs.adapting import AdaptablePolicies
from models.studies.what_ifs.closures import closed_segments, is_cut_off, router_without
from models.studies.what_ifs.settings import Scenario
from models.studies.what_ifs.staffing import CurrentDeployment, Staffing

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
