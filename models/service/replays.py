"""Replaying the training days under a trial account of the service, and moving it toward the records."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ems_features.arrays import Bools, Floats, Ints, Records
from models.policies.as_recorded import follow_practice
from models.service.fitted import posts_in_order
from models.service.records import units_on_jobs
from models.simulator.draws import draw_calls
from models.simulator.drives import log_normal
from models.simulator.service_times import LEAST_RECORDS
from models.simulator.simulation import simulate
from models.simulator.world import World

_CALLS, _MOST_REPLAYS = 24_000, 60
_POSTING_STEPS, _POSTING_REPLAY_SHARE = 24, 1 / 4
_PREFERENCE_SD = 1.0
_NOISE_SDS = np.linspace(0, 1, 21)
_QUANTILES = (np.arange(200) + 0.5) / 200
_NOISE_ROUNDS = 3


class Replayed(NamedTuple):
    """Each as [replay, training call]."""

    routed_s: Floats
    before_s: Floats
    """The part of the recorded span that is not driving, where the records do not time the drive alone."""
    response_s: Floats
    units_busy: Floats
    """On a job when the call was received."""


@dataclass(frozen=True)
class Recorded:
    """What the replays are held against."""

    drive_s: Floats
    """[training call]; NaN where it has no record."""
    drive_start: str
    """As in `UnitRecords`."""
    priority_rank: Ints
    rank_count: int
    seed: int

    @cached_property
    def members(self) -> list[Bools]:
        """[rank]: its calls with a record, or all that have one if those are few."""
        is_timed = ~np.isnan(self.drive_s)
        own = [is_timed & (self.priority_rank == rank) for rank in range(self.rank_count)]
        return [calls if calls.sum() >= LEAST_RECORDS else is_timed for calls in own]

    def by_priority(self, per_call: Floats) -> Floats:
        """The mean over each rank's members, and over any replays."""
        return np.array([per_call[..., calls].mean() for calls in self.members])

    def draws(self, world: World, share: float = 1, stream: int = 0) -> list[Records]:
        """The same whatever the world's drives and fleet, so that two trials differ by those alone."""
        count, rng = len(self.drive_s), np.random.default_rng([self.seed, stream, *b"calibration"])
        replays = -(-int(min(_CALLS, _MOST_REPLAYS * count) * share) // count)
        return [draw_calls(world, np.arange(count), rng) for _ in range(max(replays, 1))]

    def replay(self, world: World, share: float = 1, stream: int = 0) -> Replayed:
        policy, rows = follow_practice(world.fleet), []
        for calls in self.draws(world, share, stream):
            done, order = simulate(world, calls, policy).state.outcomes, np.argsort(calls["site"])
            since_s = {"en_route": done["departed_s"], "dispatched": done["dispatched_s"]}
            before_s = done["departed_s"] - since_s.get(self.drive_start, calls["received_s"])
            busy = units_on_jobs(done["dispatched_s"], done["available_s"], calls["received_s"])
            response_s = done["on_scene_s"] - calls["received_s"]
            rows.append(np.array([done["routed_s"], before_s, response_s, busy])[:, order])
        return Replayed(*np.stack(rows, axis=1))

    def with_mean_matched(self, world: World, replayed: Replayed) -> World:
        """With the fixed times that give the recorded mean drives."""
        left_s = self.by_priority(self.drive_s - replayed.before_s)
        fixed_s = left_s - world.drives.factor * self.by_priority(replayed.routed_s)
        return replace(world, drives=world.drives._replace(fixed_s=np.maximum(fixed_s, 0)))

    def with_spread_matched(self, world: World, replayed: Replayed) -> World:
        """With the noise that gives each priority's drives the spread that was recorded."""
        noise = [
            _noise(
                fixed_s + factor * replayed.routed_s[:, calls],
                replayed.before_s[:, calls],
                self.drive_s[calls],
            )
            for calls, factor, fixed_s in zip(
                self.members, world.drives.factor, world.drives.fixed_s, strict=True
            )
        ]
        return replace(world, drives=world.drives._replace(noise=np.array(noise)))

    def with_posts_matched(self, world: World, first_weights: Floats, steps: int = _POSTING_STEPS) -> World:
        """With the posts' weights moved until drives are as long in each place as they were recorded.

        Where calls near a station were reached sooner than simulated, it is staffed more often than assumed.
        Each step is a Gauss-Newton one on fresh draws, and a prior holds the weights near `first_weights`.
        """
        assert world.fleet.practice and world.fleet.practice.preference is not None
        is_timed, rank = ~np.isnan(self.drive_s), self.priority_rank
        sites, factor = np.flatnonzero(is_timed), world.drives.factor[rank[is_timed]]
        from_station_s = world.sites.to_site_s[
            world.period_at(world.received_s[sites]), sites, : world.station_count
        ]
        centre, visited = np.log(first_weights), [np.log(world.fleet.practice.preference)]
        for step in range(steps):
            replayed = self.replay(world, _POSTING_REPLAY_SHARE, stream=step + 1)
            world, routed_s = self.with_mean_matched(world, replayed), replayed.routed_s[:, is_timed]
            expected_s = world.drives.fixed_s[rank[is_timed]] + factor * routed_s.mean(axis=0)
            error_s = self.drive_s[is_timed] - replayed.before_s[:, is_timed].mean(axis=0) - expected_s
            spread_s = np.array([error_s[rank[is_timed] == one].std() for one in np.unique(rank[is_timed])])
            spread_s = np.maximum(spread_s[np.unique(rank[is_timed], return_inverse=True)[1]], 10)
            # A weight higher by a factor of e staffs its station about this much more of the time.
            saved_s = np.mean([np.maximum(one[:, None] - from_station_s, 0) for one in routed_s], axis=0)
            slope = 0.3 * (saved_s - saved_s.mean(axis=0)) * (factor / spread_s)[:, None]
            pull = -slope.T @ np.clip(error_s / spread_s, -3, 3) - (visited[-1] - centre) / _PREFERENCE_SD**2
            curvature = slope.T @ slope + np.eye(len(centre)) / _PREFERENCE_SD**2
            visited.append(visited[-1] + np.clip(0.4 * np.linalg.solve(curvature, pull), -0.25, 0.25))
            world = with_preference(world, np.exp(visited[-1]))
        return with_preference(world, np.exp(np.mean(visited[-max(steps // 3, 1) :], axis=0)))


def _noise(expected_s: Floats, before_s: Floats, recorded_s: Floats) -> Floats:
    """Start from the log-normal that fits best, and then stretch each quantile by what it still misses.

    Real drives have tails that no log-normal has: a unit flagged down at once, and an arrival logged late.
    """
    wanted_s = np.quantile(recorded_s, _QUANTILES)
    drawn = np.random.default_rng(0).permutation(expected_s.size).reshape(expected_s.shape) % len(_QUANTILES)

    def found_s(noise: Floats) -> Floats:
        return np.asarray(np.quantile(before_s + expected_s * noise[drawn], _QUANTILES))

    candidates = (log_normal(ndtri(_QUANTILES), sd) for sd in _NOISE_SDS)
    noise = min(candidates, key=lambda one: np.abs(found_s(one) - wanted_s).sum())
    for _ in range(_NOISE_ROUNDS):
        noise = np.sort(noise * (wanted_s + 1) / (found_s(noise) + 1))
    return np.asarray(noise / noise.mean())


def with_preference(world: World, preference: Floats) -> World:
    """Crews with no base of their own sign on at the posts that are most wanted."""
    fleet = world.fleet
    assert fleet.practice and fleet.roster
    roster = replace(fleet.roster, homes=posts_in_order(preference, fleet.capacity, len(fleet.roster.homes)))
    return replace(
        world, fleet=replace(fleet, roster=roster, practice=fleet.practice._replace(preference=preference))
    )
