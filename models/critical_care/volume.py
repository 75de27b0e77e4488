"""The test days with fewer or more calls than really came."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ems_features.arrays import Records
from models.evaluation import Trial
from models.simulator.draws import draw_calls

_DAY_S = 86_400


@dataclass(frozen=True)
class ScaledTrial(Trial):
    """Below 1, calls are dropped at random. Above it, training calls are added at their own time of day.

    The forecast stays as it was, so no policy is told of the change.
    """

    scale: float

    @cached_property
    def draws(self) -> list[Records]:
        streams = np.random.default_rng([self.seed, *b"volume"]).spawn(self.replications)
        return [self._draw(rng) for rng in streams]

    def _draw(self, rng: np.random.Generator) -> Records:
        world, (start_s, end_s) = self.world, self.day_edges_s[[0, -1]]
        first_s = max(start_s - world.rules.warm_up_s, 0)
        real, tested = world.sites_between(first_s, end_s), world.sites_between(start_s, end_s)
        # One test call always stays, so that there is something to score.
        kept = real[(rng.random(len(real)) < self.scale) | (real == rng.choice(tested))]
        days = np.arange(first_s // _DAY_S, end_s // _DAY_S + 1)
        added_per_day = max(self.scale - 1, 0) * len(tested) * _DAY_S / (end_s - start_s)
        added = rng.choice(world.sites_between(0, start_s), rng.poisson(added_per_day * len(days)))
        added_s = world.received_s[added] % _DAY_S + _DAY_S * rng.choice(days, len(added))
        is_inside = (added_s >= first_s) & (added_s < end_s)
        received_s = np.r_[world.received_s[kept], added_s[is_inside]]
        calls = draw_calls(world, np.r_[kept, added[is_inside]], rng, received_s)
        calls["is_scored"] = calls["received_s"] >= start_s
        return calls
