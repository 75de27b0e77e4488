"""More or fewer calls, where every call that stays keeps its time, place and draws.

Fewer calls are a random part of them. An extra call copies the place, priority and time of day of a random
training call, and each day gets extra calls in proportion to its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ems_features.arrays import Floats, Ints, Records
from models.evaluation import Trial
from models.policies.training import Training
from models.simulator.draws import draw_calls
from models.simulator.state import Sites
from models.simulator.world import World

_DAY_S = 86_400
# So that two copies of one call do not come at the same instant.
_JITTER_S = 900


@dataclass(frozen=True)
class ScaledTrial(Trial):
    """Each replication has its own extra calls, or loses its own."""

    demand_change: float

    @cached_property
    def draws(self) -> list[Records]:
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
    sites = np.r_[kept, extra][order]
    points, to_site_s, from_site_s = world.sites
    scaled = replace(
        world,
        sites=Sites(points[sites], to_site_s.take(sites, axis=1), from_site_s.take(sites, axis=1)),
        received_s=received_s[order],
        priority_rank=world.priority_rank[sites],
        target_s=world.target_s[sites],
    )
    return Training.before(training.end_s, scaled, settings=training.settings, seed=training.seed)


def _extra_calls(
    world: World, training_end_s: float, demand_change: float, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Their sites and times, over all the world's days."""
    per_day = np.bincount((world.received_s // _DAY_S).astype(np.int64)) * max(demand_change, 0)
    day = np.repeat(np.arange(len(per_day)), (per_day + rng.random(len(per_day))).astype(np.int64))
    sites = rng.choice(world.sites_between(0, training_end_s), len(day))
    time_of_day_s = (world.received_s[sites] + rng.uniform(-_JITTER_S, _JITTER_S, len(day))) % _DAY_S
    return sites, day * _DAY_S + time_of_day_s
