"""The share of time on duty in which units cannot be sent, which no record shows.

A fixed time adds the same to every response, whereas breaks tell most when few units are free. They also put
the nearest free unit farther away, which the line of the drives with a known start can measure.
"""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from models.intervals import Estimate
from models.service.records import units_on_jobs
from models.service.replays import Recorded
from models.service.slopes import Slopes
from models.simulator.world import World

PRIOR_SHARE, PRIOR_SD = 0.08, 0.08

_SHARES = np.array([0, 0.04, 0.08, 0.12, 0.17, 0.23, 0.3])
# The shares of the calls at which those with few units free are parted from those with more.
_FREE_UNIT_QUANTILES = (0.05, 0.15, 0.35, 0.65)
# No simulated mean is trusted to be nearer than this share, however many calls there are.
_MODEL_ERROR = 0.02
# Calls close in time share their shortage of units, so a mean of them is this much less sure than it looks.
_CLUSTERING = 1.3


def with_unavailable(world: World, share: float) -> World:
    """A copy of the world in which units lose that share of their time on duty to breaks."""
    return world.with_rules(unavailable_share=float(share))


@dataclass(frozen=True)
class BreakEvidence:
    """The records and the world from which the share of time lost to breaks is estimated."""

    world: World
    recorded: Recorded
    slopes: Slopes
    on_duty: Floats
    """[training call]: the units of the usual week when it was received."""

    def unavailable_share(self, pool: Executor) -> Estimate:
        """The median and 95 % range of the posterior. Between the shares tried, the misfit runs straight."""
        shares = np.linspace(_SHARES[0], _SHARES[-1], 61)
        misfit = np.interp(shares, _SHARES, list(pool.map(self._misfit, _SHARES)))
        misfit += ((shares - PRIOR_SHARE) / PRIOR_SD) ** 2
        chance = np.exp(-(misfit - misfit.min()) / 2)
        return Estimate(*np.interp([0.5, 0.025, 0.975], chance.cumsum() / chance.sum(), shares).tolist())

    def _misfit(self, share: float) -> float:
        """The chi-squared misfit between the records and a replay with that share lost to breaks."""
        recorded, world = self.recorded, with_unavailable(self.world, share)
        world = recorded.with_mean_matched(world, recorded.replay(world, 1 / 4))
        replayed = recorded.replay(world)
        free = [self._free(*jobs) for jobs in zip(replayed.dispatched_s, replayed.available_s, strict=True)]
        found_s, _ = self._rise_s(replayed.response_s, np.array(free))
        seen_s, error_s = self._rise_s(recorded.response_s[None], self._recorded_free[None])
        rise = (found_s - seen_s) / np.hypot(error_s, _MODEL_ERROR * np.nanmean(recorded.response_s))

        line_s, line_error_s = self.slopes.mean_drive_s(recorded.by_priority(replayed.routed_s))
        drive_s = recorded.by_priority(recorded.drive_s - replayed.before_s)
        weight = world.service_times.priority_shares
        level = (
            weight @ (line_s - drive_s) / np.hypot(weight @ line_error_s, _MODEL_ERROR * (weight @ drive_s))
        )
        return float(np.nansum(rise**2) + level**2)

    def _free(self, starts_s: Floats, ends_s: Floats) -> Floats:
        return self.on_duty - units_on_jobs(starts_s, ends_s, self.world.received_s)

    @cached_property
    def _recorded_free(self) -> Floats:
        jobs = self.recorded.jobs.dropna(subset="start_s")
        return self._free(jobs["start_s"].to_numpy(), jobs["end_s"].to_numpy())

    def _rise_s(self, response_s: Floats, free: Floats) -> tuple[Floats, Floats]:
        """For each band of free units: how far response is above its priority's mean, and the error."""
        is_timed = ~np.isnan(self.recorded.response_s)
        rank = self.recorded.priority_rank[is_timed]
        longest_s = np.nanquantile(self.recorded.response_s, 0.99)
        capped = pd.Series(np.minimum(response_s[:, is_timed], longest_s).ravel())
        longer = capped - capped.groupby(np.tile(rank, len(response_s))).transform("mean")
        edges = np.unique(np.quantile(self._recorded_free, _FREE_UNIT_QUANTILES, method="lower"))
        bands = longer.groupby(np.searchsorted(edges, free[:, is_timed].ravel())).agg(["mean", "sem"])
        bands = bands.reindex(range(len(edges) + 1))
        return bands["mean"].to_numpy(), _CLUSTERING * bands["sem"].to_numpy()
