"""Replaying the training days under a candidate fit of the service, and moving it toward the records."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ems_features.arrays import Bools, Floats, Ints, Records
from models.policies.as_recorded import follow_practice
from models.simulator.draws import draw_calls
from models.simulator.drives import log_normal
from models.simulator.service_times import LEAST_RECORDS
from models.simulator.simulation import simulate
from models.simulator.world import World

_CALLS, _MOST_REPLAYS = 16_000, 60
_NOISE_SDS = np.linspace(0, 1, 21)
_QUANTILES = (np.arange(200) + 0.5) / 200
_NOISE_ROUNDS = 3


class Replayed(NamedTuple):
    """The outcomes of replaying the training days. Each field is [replay, training call]."""

    routed_s: Floats
    before_s: Floats
    """The part of the recorded span that is not driving, where the records do not time the drive alone."""
    response_s: Floats
    unit: Floats
    dispatched_s: Floats
    available_s: Floats


@dataclass(frozen=True)
class Recorded:
    """The records that replays of the training days are compared with."""

    drive_s: Floats
    """[training call]; NaN where it has no record."""
    response_s: Floats
    jobs: pd.DataFrame
    """For each training call, its first unit's row of `unit_jobs`; NaN where it names none."""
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
        """The calls of each replay. They do not depend on the drives or fleet, so worlds can be compared."""
        count, rng = len(self.drive_s), np.random.default_rng([self.seed, stream, *b"calibration"])
        replays = -(-int(min(_CALLS, _MOST_REPLAYS * count) * share) // count)
        return [draw_calls(world, np.arange(count), rng) for _ in range(max(replays, 1))]

    def replay(self, world: World, share: float = 1, stream: int = 0) -> Replayed:
        """Replay the training days under today's practice, with `share` of the usual number of calls."""
        policy, rows = follow_practice(world.fleet), []
        for calls in self.draws(world, share, stream):
            done, order = simulate(world, calls, policy).state.outcomes, np.argsort(calls["site"])
            since_s = {"en_route": done["departed_s"], "dispatched": done["dispatched_s"]}
            before_s = done["departed_s"] - since_s.get(self.drive_start, calls["received_s"])
            response_s = done["on_scene_s"] - calls["received_s"]
            jobs = (done[name] for name in ("unit", "dispatched_s", "available_s"))
            rows.append(np.array([done["routed_s"], before_s, response_s, *jobs])[:, order])
        return Replayed(*np.stack(rows, axis=1))

    def with_mean_matched(self, world: World, replayed: Replayed) -> World:
        """The world with the fixed times that give the recorded mean drives."""
        left_s = self.by_priority(self.drive_s - replayed.before_s)
        fixed_s = left_s - world.drives.factor * self.by_priority(replayed.routed_s)
        return world.with_drives(fixed_s=np.maximum(fixed_s, 0))

    def with_spread_matched(self, world: World, replayed: Replayed) -> World:
        """The world with the noise that gives each priority's drives their recorded spread."""
        noise = []
        for calls, factor, fixed_s in zip(
            self.members, world.drives.factor, world.drives.fixed_s, strict=True
        ):
            expected_s = fixed_s + factor * replayed.routed_s[:, calls]
            noise.append(_noise(expected_s, replayed.before_s[:, calls], self.drive_s[calls]))
        return world.with_drives(noise=np.array(noise))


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
