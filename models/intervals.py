"""95 % intervals over days.

Calls on one day share its demand and its queues, and replications replay the same calls, so the day is the
only unit that can be taken as independent. Leaving out each day in turn (the jackknife) gives the standard
error of any statistic; Student's t allows for there being few days.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ems_features.arrays import Floats, Ints


class Estimate(NamedTuple):
    """The ends are NaN when there is only one day."""

    value: float
    low: float
    high: float

    def clipped(self, lowest: float, highest: float = np.inf) -> "Estimate":
        return Estimate(*np.clip(self, lowest, highest).tolist())


UNKNOWN = Estimate(np.nan, np.nan, np.nan)


def estimate(values: Floats, day: Ints, statistic: Callable[[Floats], float] = np.mean) -> Estimate:
    """The statistic of the values, each of which belongs to a day."""
    value, days = float(statistic(values)), np.unique(day)
    if len(days) < 2:
        return Estimate(value, np.nan, np.nan)
    without_each = np.array([statistic(values[day != left_out]) for left_out in days])
    half_width = float(stdtrit(len(days) - 1, 0.975) * np.sqrt((len(days) - 1) * without_each.var()))
    return Estimate(value, value - half_width, value + half_width)
