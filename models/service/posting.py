"""Where free units wait, in a service whose units have no bases.

The records name no post, but they show two things. Calls are reached sooner near a post that is often
staffed, which gives the posts' weights. And a unit's next call lies near its last if it takes the nearest
post rather than the most wanted, which gives how much the drive to a post counts.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from models.service.fitted import posts_in_order
from models.service.replays import Recorded
from models.simulator.fleet import PostingPractice
from models.simulator.state import NEVER
from models.simulator.world import World

FULL_STEPS, REFIT_STEPS = 24, 6

_REPLAY_SHARE = 1 / 3
_WEIGHT_SD = 0.8
# A weight higher by a factor of e staffs its station about this much more of the time.
_STAFFED_PER_WEIGHT = 0.3
# What a usual drive to a call counts against a post, in the logarithm of its weight.
_DRIVE_CHARGES = np.array([0.0, 0.2, 0.6, 1.5])
# Idle for this long, a unit has reached its post, and is still on the same shift.
_AT_POST_S = (1200, 4 * 3600)


def first_weights(world: World) -> Floats:
    """The posts' prior weights: the square root of each one's nearest calls, which keeps drives short."""
    from_station_s = world.sites.to_site_s[:, : len(world.received_s), : world.station_count].mean(axis=0)
    nearest = np.where(world.fleet.capacity > 0, from_station_s, np.inf).argmin(axis=1)
    calls = np.bincount(nearest, None, world.station_count)
    return np.asarray(np.sqrt(calls / calls.mean() + 0.05))


def post_weights(world: World) -> Floats | None:
    """[station]: its weight; None unless the world has a recorded roster whose units fill posts."""
    return world.fleet.practice.preference if world.fleet.roster and world.fleet.practice else None


def with_practice(world: World, weights: Floats, drive_scale_s: float | None = None) -> World:
    """The world with these weights for the posts. Crews with no base sign on at the weightiest."""
    fleet = world.fleet
    assert fleet.practice and fleet.roster
    roster = replace(fleet.roster, homes=posts_in_order(weights, fleet.capacity, len(fleet.roster.homes)))
    practice = PostingPractice(weights, drive_scale_s or fleet.practice.drive_scale_s)
    return replace(world, fleet=replace(fleet, roster=roster, practice=practice))


def fit_posting(world: World, recorded: Recorded) -> World:
    """Fit the posts' weights and the charge for the drive. Each affects the other, so both run twice."""
    for steps in (FULL_STEPS // 2, FULL_STEPS):
        world = with_weights_matched(_with_drive_scale_matched(world, recorded), recorded, steps)
    return world


def _with_drive_scale_matched(world: World, recorded: Recorded) -> World:
    weights, jobs = post_weights(world), recorded.jobs
    assert weights is not None
    usual_s = world.drives.posting_factor * max(recorded.replay(world, 0).routed_s.mean(), 1)

    def charging(charge: float) -> World:
        return with_practice(world, weights, usual_s / charge if charge else NEVER)

    def replayed_m(charge: float) -> float:
        found = recorded.replay(charging(charge), 1 / 2)
        each = zip(found.unit, found.dispatched_s, found.available_s, strict=True)
        return float(np.mean([_between_calls_m(world, *one) for one in each]))

    recorded_m = _between_calls_m(world, *(jobs[name].to_numpy() for name in ("unit_id", "start_s", "end_s")))
    falling_m = np.minimum.accumulate([replayed_m(charge) for charge in _DRIVE_CHARGES])
    return charging(np.nan_to_num(np.interp(-recorded_m, -falling_m, _DRIVE_CHARGES)))


def _between_calls_m(world: World, unit: Floats, start_s: Floats, end_s: Floats) -> float:
    """The mean straight distance from a unit's call to its next, given time to reach a post between."""
    doors = world.sites.points[: len(unit)]
    jobs = pd.DataFrame({"start_s": start_s, "end_s": end_s, "x": doors["x"], "y": doors["y"]})
    jobs = jobs.sort_values("start_s")
    earlier = jobs.groupby(pd.Series(unit)).shift()
    between_m = np.hypot(jobs["x"] - earlier["x"], jobs["y"] - earlier["y"])
    return float(between_m[(jobs["start_s"] - earlier["end_s"]).between(*_AT_POST_S)].mean())


def with_weights_matched(world: World, recorded: Recorded, steps: int) -> World:
    """With the posts' weights moved until drives are as long in each place as they were recorded.

    Each step is a damped Gauss-Newton one on fresh draws, and a prior holds the weights near `first_weights`.
    """
    weights, sites = post_weights(world), np.flatnonzero(~np.isnan(recorded.drive_s))
    assert weights is not None
    rank, period = recorded.priority_rank[sites], world.period_at(world.received_s[sites])
    from_station_s = world.sites.to_site_s[period, sites, : world.station_count]
    factor = world.drive_factor[rank]
    centre, visited = np.log(first_weights(world)), [np.log(weights)]
    for step in range(steps):
        replayed = recorded.replay(world, _REPLAY_SHARE, stream=step + 1)
        world, routed_s = recorded.with_mean_matched(world, replayed), replayed.routed_s[:, sites]
        expected_s = replayed.before_s[:, sites].mean(axis=0) + factor * routed_s.mean(axis=0)
        by_rank = pd.Series(recorded.drive_s[sites] - expected_s).groupby(rank)
        error_s = recorded.drive_s[sites] - expected_s - by_rank.transform("mean").to_numpy()
        spread_s = np.fmax(by_rank.transform("std").to_numpy(), 10)
        saved_s = np.mean([np.maximum(one[:, None] - from_station_s, 0) for one in routed_s], axis=0)
        slope = _STAFFED_PER_WEIGHT * (saved_s - saved_s.mean(axis=0)) * (factor / spread_s)[:, None]
        pull = -slope.T @ np.clip(error_s / spread_s, -3, 3) - (visited[-1] - centre) / _WEIGHT_SD**2
        curvature = slope.T @ slope + np.eye(len(centre)) / _WEIGHT_SD**2
        visited.append(visited[-1] + np.clip(0.4 * np.linalg.solve(curvature, pull), -0.25, 0.25))
        world = with_practice(world, np.exp(visited[-1]))
    return with_practice(world, np.exp(np.mean(visited[-max(steps // 2, 1) :], axis=0)))
