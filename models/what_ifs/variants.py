"""The service under a scenario. The reference is built the same way, from a scenario with no change."""

from dataclasses import dataclass, replace
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats
from ems_features.errors import InputError
from ems_features.network.router import Router
from models.evaluation import Trial
from models.policies.training import Training
from models.simulator.build import build_world
from models.simulator.fleet import Practice
from models.simulator.world import World
from models.what_ifs.adapting import Learned
from models.what_ifs.closures import closed_segments, is_cut_off, router_without
from models.what_ifs.demand import ScaledTrial, scaled_training
from models.what_ifs.settings import Scenario
from models.what_ifs.staffing import Establishment, Staffing


@dataclass(frozen=True)
class Region:
    """The service as it is, with what its world was built from. Every frame has `lon` and `lat`."""

    training: Training
    trial: Trial
    establishment: Establishment
    segments: gpd.GeoDataFrame
    router: Router
    hospitals: pd.DataFrame
    zones: pd.DataFrame
    calls: pd.DataFrame
    """A row for each site."""


@dataclass(frozen=True)
class Variant:
    training: Training
    trial: Trial
    is_cut_off: Bools
    """[site]"""
    consequences: list[str]
    """In words: the stations closed and their units' fate, the roads closed, and the places cut off."""

    @property
    def fleet_size(self) -> int:
        return self.training.fleet_sizes[0]

    def replay(self, learned: Learned, policy: str) -> pd.DataFrame:
        """A call that is cut off still takes up a unit, but is late and has no response time."""
        calls = self.trial.run(learned.adapted(policy, self.training))
        is_lost = self.is_cut_off[calls["site"]]
        return calls[["site", "day"]].assign(
            response_s=calls["response_s"].mask(is_lost), is_on_time=calls["is_on_time"] & ~is_lost
        )


def make_variant(region: Region, scenario: Scenario) -> Variant:
    is_closed = closed_segments(region.segments, scenario)
    router = router_without(region.router, region.segments, is_closed)
    is_lost = partial(is_cut_off, before=region.router, after=router, reach_m=scenario.reach_m)
    stations, is_lost_hospital = region.establishment.stations, is_lost(region.hospitals)
    lost_stations = stations[is_lost(stations)]
    staffing = region.establishment.changed(
        scenario, partial(_drives_s, region.router), list(lost_stations["station_id"])
    )
    _refuse_losses(staffing.stations["name"][is_lost(staffing.stations)], is_lost_hospital)
    world = _world(region, scenario, router, staffing, ~is_lost_hospital)
    usual, trial = region.training, region.trial
    training = Training.before(usual.end_s, world, settings=usual.settings, seed=usual.seed)
    consequences = list(staffing.closures)
    if is_closed.any():
        consequences.append(f"{_road_km(region.segments, is_closed):,.1f} km of road closed")
    if lost := [*lost_stations["name"], *region.hospitals["name"][is_lost_hospital]]:
        consequences.append(f"{', '.join(lost)} cut off, and so not used")
    return Variant(
        scaled_training(training, scenario.demand_change),
        ScaledTrial(world, trial.day_edges_s, trial.replications, trial.seed, scenario.demand_change),
        is_lost(region.calls),
        consequences,
    )


def _refuse_losses(new_stations: pd.Series, is_lost_hospital: Bools) -> None:
    if len(new_stations):
        raise InputError(f"the closures cut off {new_stations.iloc[0]!r}, which it opens. Move one of them.")
    if len(is_lost_hospital) and is_lost_hospital.all():
        raise InputError("the closures cut off every hospital. Close fewer roads, or raise reach_m.")


def _world(
    region: Region, scenario: Scenario, router: Router, staffing: Staffing, is_open_hospital: Bools
) -> World:
    usual, hospitals = region.trial.world, region.hospitals[is_open_hospital]
    frames = (staffing.stations, hospitals, region.zones)
    places = router.snap(*(np.concatenate([frame[axis] for frame in frames]) for axis in ("lon", "lat")))
    world = build_world(
        router=router,
        stations=staffing.stations,
        hospitals=hospitals,
        zones=region.zones,
        table_s=np.array([router.matrix(places, places, period=one) for one in range(router.period_count)]),
        calls=region.calls,
        expected_calls=usual.expected_calls,
        slots=usual.geography.slots,
        rules=usual.rules,
        fleet=replace(staffing.fleet, practice=_practice(usual, staffing, scenario)),
        service_times=replace(usual.service_times, extra_handover_s=scenario.extra_handover_s),
    )
    shares = _catchment_shares(region, world, staffing.stations)
    expected_calls = usual.expected_calls @ shares * (1 + scenario.demand_change)
    return replace(
        world,
        drives=usual.drives,
        hospital_choice=usual.hospital_choice and usual.hospital_choice.among(is_open_hospital),
        expected_calls=np.array(expected_calls, np.float32, order="C"),
    )


def _practice(usual: World, staffing: Staffing, scenario: Scenario) -> Practice | None:
    """A new station with units of its own weighs as much as the post where a usual crew signs on."""
    practice, roster = usual.fleet.practice, usual.fleet.roster
    if practice is None or practice.preference is None or roster is None:
        return practice
    if scenario.current_plan:
        return Practice()
    known = (
        pd.Series(practice.preference, usual.station_ids).reindex(staffing.stations["station_id"]).to_numpy()
    )
    new = practice.preference[roster.homes].mean() * (np.asarray(staffing.fleet.current_plan) > 0)
    return practice._replace(preference=np.where(np.isnan(known), new, known))


def _catchment_shares(region: Region, world: World, stations: pd.DataFrame) -> Floats:
    """[old station, station]: how the training calls that were nearest to the first are now shared out."""
    count = len(region.training.world.received_s)
    old, new = (
        one.sites.to_site_s[:, :count, : one.station_count].mean(axis=0).argmin(axis=1)
        for one in (region.trial.world, world)
    )
    calls = np.zeros((region.trial.world.station_count, world.station_count))
    np.add.at(calls, (old, new), 1)
    # A station that was nearest to no call passes its forecast to the station now nearest its own door.
    doors = [region.router.snap(one["lon"], one["lat"]) for one in (region.establishment.stations, stations)]
    unused = np.flatnonzero(calls.sum(axis=1) == 0)
    calls[unused, region.router.matrix(*doors).argmin(axis=1)[unused]] = 1
    return np.asarray(calls / calls.sum(axis=1, keepdims=True))


def _drives_s(router: Router, stations: pd.DataFrame) -> Floats:
    doors = router.snap(stations["lon"], stations["lat"])
    return np.asarray(
        np.mean([router.matrix(doors, doors, period=one) for one in range(router.period_count)], 0)
    )


def _road_km(segments: gpd.GeoDataFrame, is_closed: Bools) -> float:
    closed = segments[is_closed]
    return float((closed["length_m"] / (1 + closed["opposite_segment_id"].notna())).sum() / 1000)
