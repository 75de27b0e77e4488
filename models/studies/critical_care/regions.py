"""The cars' regions, their world of critical calls, and their own forecast."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats, Ints
from ems_features.local_time import SLOT_S, slot_starts, wall_clock
from models.forecast.counts import ArrivalCounts
from models.forecast.forest import ForecastSettings, choose_forest, forecast_arrivals
from models.policies.training import Training
from models.simulator.fleet import Fleet
from models.simulator.rules import Duration
from models.simulator.service_times import ServiceTimes, Spread
from models.simulator.world import World
from models.split import Split

_LEAST_REACH_S = 60.0


@dataclass(frozen=True)
class Regions:
    """An *area* is what is nearest to one station. A *region* is the areas nearest to one post.

    Both are numbered as their stations, so a station that is no post has an empty region.
    """

    is_post: Bools
    """[station]"""
    of_area: Ints
    """[area]: its region."""
    area_of_site: Ints
    """[site]"""
    area_calls: Floats
    """[slot, area]: the forecast."""
    region_calls: Floats
    """[slot, region]"""
    usual_calls: float
    """Expected in all areas in a mean slot of the training days."""
    to_area_s: Floats
    """[period, station, area]: the mean drive to its training calls; with none, to its station."""
    between_s: Floats
    """[period, station, station]"""
    reach_s: float
    """The mean drive from one call's station to another call. The network's times are in units of this."""
    scene_s: float
    """A car's mean time at a scene."""

    @classmethod
    def of(cls, training: Training) -> Self:
        """The regions of the cars' world, from its training days."""
        world, stations = training.world, training.world.station_count
        area_of_site, count = world.nearest_stations(), len(world.received_s)
        between_s = np.ascontiguousarray(world.geography.facility_s[:, :stations, :stations], np.float32)
        drive_factor = world.drive_factor[world.priority_rank].mean()
        to_area_s = between_s.copy()
        for area in np.unique(area_of_site[:count]):
            sites = np.flatnonzero(area_of_site[:count] == area)
            to_area_s[:, :, area] = world.sites.to_site_s[:, sites, :stations].mean(axis=1)
        to_area_s = (to_area_s * drive_factor + world.mean_fixed_drive_s).astype(np.float32)
        between_s = between_s * np.float32(world.drives.posting_factor)
        is_post = world.fleet.capacity > 0
        nearest_post = np.where(is_post[:, None], to_area_s.mean(axis=0), np.inf).argmin(axis=0)
        of_area = np.where(is_post, np.arange(stations), nearest_post)
        share = np.bincount(area_of_site[:count], minlength=stations) / count
        return cls(
            is_post=is_post,
            of_area=of_area,
            area_of_site=area_of_site,
            area_calls=world.expected_calls,
            region_calls=world.expected_calls @ np.eye(stations, dtype=np.float32)[of_area],
            usual_calls=float(world.expected_calls[: max(int(training.end_s / SLOT_S), 1)].sum(1).mean()),
            to_area_s=to_area_s,
            between_s=between_s,
            reach_s=max(float(share @ to_area_s.mean(axis=0) @ share), _LEAST_REACH_S),
            scene_s=world.service_times.mean("scene_without_transport_s"),
        )

    def slot_at(self, seconds: Floats) -> Ints:
        """The forecast's row for each time. The last row stands for all later ones."""
        return np.minimum(seconds // SLOT_S, len(self.area_calls) - 1).astype(np.int64)


def car_world(
    world: World,
    is_critical: Bools,
    *,
    sizes: tuple[int, ...],
    is_post: Bools,
    training_end_s: float,
    scene_s: Duration | None = None,
) -> World:
    """The world of the cars: the critical calls alone, each treated on scene.

    Cars are always on duty and need no bay, so the ambulances' roster, plan and capacities are dropped.
    `expected_calls` is still that of all calls: see `forecast_calls`.
    """
    world = world.with_one_unit_a_call()
    cars, rank_count = world.with_calls(np.flatnonzero(is_critical)), len(world.service_times.priority_shares)
    spreads = world.service_times.spreads | {"transport_share": [Spread("config", 0.0)] * rank_count}
    if scene_s is not None:
        spreads["scene_without_transport_s"] = [Spread("config", scene_s)] * rank_count
    calls_by_rank = np.bincount(cars.priority_rank[cars.received_s < training_end_s], minlength=rank_count)
    return replace(
        cars.with_rules(move_up=False),
        fleet=Fleet(sizes, (is_post * max(sizes)).astype(np.int32), None, None),
        service_times=ServiceTimes(spreads, calls_by_rank / calls_by_rank.sum()),
    )


def count_calls(world: World, split: Split, timezone: str) -> ArrivalCounts:
    """The world's calls by half hour and nearest station, over the training and test days."""
    slots = slot_starts(split.train_start, split.test_end)
    calls = np.zeros((len(slots), world.station_count), dtype=np.int64)
    np.add.at(calls, ((world.received_s // SLOT_S).astype(np.int64), world.nearest_stations()), 1)
    return ArrivalCounts(slots, world.station_ids, calls, timezone)


def forecast_calls(
    counts: ArrivalCounts,
    stations: pd.DataFrame,
    test_start: pd.Timestamp,
    settings: ForecastSettings,
    *,
    seed: int,
) -> Floats:
    """[slot, station], from forests that see the training days only.

    A training day's rates come from a forest that was not shown that day. Otherwise they would hint at the
    very calls that follow, and a learner would trust them more than it can on a new day.
    """
    is_training = np.asarray(counts.slots < test_start)
    history = counts.select(is_training)
    choice = choose_forest(history, stations, settings, seed=seed)
    expected = forecast_arrivals(history, stations, counts.slots, settings, seed=seed, choice=choice)
    day, days = pd.factorize(wall_clock(history.slots, history.timezone).normalize())
    folds = min(settings.folds, len(days))
    for fold in range(folds if folds > 1 else 0):
        is_left_out = day % folds == fold
        seen, slots = history.select(~is_left_out), history.slots[is_left_out]
        expected[np.flatnonzero(is_training)[is_left_out]] = forecast_arrivals(
            seen, stations, slots, settings, seed=seed, choice=choice
        )
    return expected.astype(np.float32)
