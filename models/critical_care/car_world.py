"""The world of the cars: the critical calls alone, treated on scene, with a forecast of their own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats, Ints
from ems_features.local_time import SLOT_S, slot_starts, wall_clock
from models.forecast.counts import ArrivalCounts
from models.forecast.forest import ForecastSettings, choose_forest, forecast_arrivals
from models.simulator.fleet import Fleet
from models.simulator.rules import Duration
from models.simulator.service_times import ServiceTimes, Spread
from models.simulator.state import Sites
from models.simulator.world import World
from models.split import Split


def car_world(
    world: World,
    is_critical: Bools,
    *,
    sizes: tuple[int, ...],
    is_post: Bools,
    training_end_s: float,
    scene_s: Duration | None = None,
) -> World:
    """Cars are always on duty and need no bay, so the ambulances' roster, plan and capacities are dropped.

    `expected_calls` is still that of all calls: see `forecast_calls`.
    """
    world = world.with_one_unit_a_call()
    sites, ranks = world.sites, world.priority_rank[is_critical]
    received_s, rank_count = world.received_s[is_critical], len(world.service_times.priority_shares)
    spreads = world.service_times.spreads | {"transport_share": [Spread("config", 0.0)] * rank_count}
    if scene_s is not None:
        spreads["scene_without_transport_s"] = [Spread("config", scene_s)] * rank_count
    calls_by_rank = np.bincount(ranks[received_s < training_end_s], minlength=rank_count)
    return replace(
        world,
        sites=Sites(
            sites.points[is_critical],
            np.ascontiguousarray(sites.to_site_s[:, is_critical]),
            np.ascontiguousarray(sites.from_site_s[:, is_critical]),
        ),
        received_s=received_s,
        priority_rank=ranks,
        target_s=world.target_s[is_critical],
        rules=world.rules.model_copy(update={"move_up": False}),
        fleet=Fleet(sizes, (is_post * max(sizes)).astype(np.int32), None, None),
        service_times=ServiceTimes(spreads, calls_by_rank / calls_by_rank.sum()),
    )


def nearest_stations(world: World) -> Ints:
    """[site]: the station with the shortest drive to it, over all periods."""
    return np.asarray(world.sites.to_site_s[:, :, : world.station_count].mean(axis=0).argmin(axis=1))


def count_calls(world: World, split: Split, timezone: str) -> ArrivalCounts:
    """Over the training and test days, with the stations in the world's order."""
    slots = slot_starts(split.train_start, split.test_end)
    calls = np.zeros((len(slots), world.station_count), dtype=np.int64)
    np.add.at(calls, ((world.received_s // SLOT_S).astype(np.int64), nearest_stations(world)), 1)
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
