"""A replay summed by day, so that two replays can be paired even where their calls differ."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from models.evaluation.replay import Trial
from models.intervals import Estimate, estimate


class DailyTotals(NamedTuple):
    """Each field is [test day], and a mean over the replications."""

    calls: Floats
    on_time: Floats
    timed_calls: Floats
    """Those that have a response time."""
    response_s: Floats
    """Their sum."""

    @classmethod
    def of(cls, replay: pd.DataFrame, trial: Trial) -> "DailyTotals":
        """Sum a replay's `is_on_time` and `response_s` by its `day`."""

        def total(values: pd.Series | None) -> Floats:
            return np.bincount(replay["day"], values, len(trial.day_edges_s) - 1) / trial.replications

        response_s = replay["response_s"]
        return cls(*map(total, (None, replay["is_on_time"], response_s.notna(), response_s.fillna(0))))

    def mean_response_s(self, days: Ints) -> float:
        """The mean response over those days, of the calls that have one."""
        return float(self.response_s[days].sum() / self.timed_calls[days].sum())

    def on_time_share(self, days: Ints) -> float:
        """The share of those days' calls that were on time."""
        return float(self.on_time[days].sum() / self.calls[days].sum())

    def late_per_day(self, days: Ints) -> float:
        """The mean number of late calls a day, over those days."""
        return float((self.calls - self.on_time)[days].mean())

    def estimate(self, statistic: Callable[[Ints], float]) -> Estimate:
        """The jackknife estimate of a statistic, which is given the numbers of some days that had calls."""
        days = np.flatnonzero(self.calls)
        with np.errstate(invalid="ignore"):
            return estimate(days.astype(float), days, lambda kept: statistic(kept.astype(np.int64)))

    def levels(self) -> dict[str, Estimate]:
        """The mean response and the share on time, with intervals over the days."""
        return {
            "mean_response_s": self.estimate(self.mean_response_s).clipped(0),
            "on_time_share": self.estimate(self.on_time_share).clipped(0, 1),
        }

    def changes(self, reference: "DailyTotals") -> dict[str, Estimate]:
        """The changes from a reference in response, share on time and late calls, paired by day."""

        def change(figure: Callable[[DailyTotals, Ints], float]) -> Estimate:
            either = self._replace(calls=self.calls + reference.calls)
            return either.estimate(lambda days: figure(self, days) - figure(reference, days))

        return {
            "mean_response_change_s": change(DailyTotals.mean_response_s),
            "on_time_share_change": change(DailyTotals.on_time_share).clipped(-1, 1),
            "late_per_day_change": change(DailyTotals.late_per_day),
        }
