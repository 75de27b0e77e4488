"""95 % intervals over days.

Calls on one day share its demand and its queues, and replications replay the same calls, so the day is the
only unit that can be taken as independent. Leaving out each day in turn (the jackknife) gives the standard
error of any statistic; Student's t allows for there being few days.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ems_features.arrays import Floats, Ints


class Estimate(NamedTuple):
    """A value with the ends of its 95 % interval. The ends are NaN when there is only one day."""

    value: float
    low: float
    high: float

    def clipped(self, lowest: float, highest: float = np.inf) -> "Estimate":
        """The estimate with its value and both ends held within these bounds."""
        return Estimate(*np.clip(self, lowest, highest).tolist())


UNKNOWN = Estimate(np.nan, np.nan, np.nan)


def estimate(values: Floats, day: Ints, statistic: Callable[[Floats], float] = np.mean) -> Estimate:
    """A statistic of the values, with its jackknife interval. `day` holds each value's day."""
    value, days = float(statistic(values)), np.unique(day)
    if len(days) < 2:
        return Estimate(value, np.nan, np.nan)
    without_each = np.array([statistic(values[day != left_out]) for left_out in days])
    half_width = float(jackknife_half_width(without_each))
    return Estimate(value, value - half_width, value + half_width)


def jackknife_half_width(without_each: Floats) -> Floats:
    """Half the width of the 95 % interval; NaN with fewer than two days.

    `without_each` holds the statistic with each day (or window) left out in turn, along its first axis.
    """
    if (freedom := len(without_each) - 1) < 1:
        return np.full(without_each.shape[1:], np.nan)
    return np.asarray(stdtrit(freedom, 0.975) * np.sqrt(freedom * without_each.var(axis=0)))


def widened(sampled: Estimate, others: Sequence[Estimate]) -> Estimate:
    """Add independent sources of uncertainty about the same value, in quadrature on each side."""
    _, below, above = np.linalg.norm(np.array([sampled, *others]) - sampled.value, axis=0).tolist()
    return Estimate(sampled.value, sampled.value - below, sampled.value + above)
