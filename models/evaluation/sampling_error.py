"""How far a figure of the test days would vary by chance, given that calls close in time are not independent.

Each figure is linearised, so that its error is a sum over blocks of time, which are taken to be independent.
This is the cluster-robust standard error; for a quantile the linearisation is Woodruff's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from ems_features.arrays import Floats, Ints

_FALSE_DISCOVERY_RATE = 0.05
_BLOCK_HOURS = (24, 12, 6, 3)
_WANTED_BLOCKS = 40


class Linearised(NamedTuple):
    """A figure, and each observation's part in its error."""

    value: float
    influence: Floats


Statistic = Callable[[Floats], Linearised]


def block_hours(days: int) -> int:
    """The longest blocks of which there are enough: a queue lasts for hours, and weather for a day."""
    return next((hours for hours in _BLOCK_HOURS if 24 * days // hours >= _WANTED_BLOCKS), _BLOCK_HOURS[-1])


def mean(values: Floats) -> Linearised:
    """The mean of the values, linearised."""
    return Linearised(float(values.mean()), (values - values.mean()) / len(values))


def share_within(limit: float) -> Statistic:
    """The statistic that gives the share of values at or below `limit`."""
    return lambda values: mean((values <= limit).astype(float))


def quantile(level: float) -> Statistic:
    """The statistic that gives the quantile at `level`, by Woodruff's linearisation."""

    def linearise(values: Floats) -> Linearised:
        step = min(max(2 * np.sqrt(level * (1 - level) / len(values)), 0.02), 0.8 * (1 - level))
        low, value, high = np.quantile(values, [level - step, level, level + step])
        return Linearised(float(value), -share_within(value)(values).influence * (high - low) / (2 * step))

    return linearise


def ratio(numerators: Floats, denominators: Floats) -> Linearised:
    """The ratio of the two sums, linearised."""
    value = numerators.sum() / denominators.sum()
    return Linearised(float(value), (numerators - value * denominators) / denominators.sum())


class Errors(NamedTuple):
    """The standard errors of one comparison, and the number of blocks that they rest on."""

    recorded: float
    """The standard error of the recorded figure."""
    gap: float
    """The standard error of the gap, including the simulation's noise; never less than `recorded`."""
    blocks: int


def standard_errors(
    simulated: Linearised, simulated_blocks: Ints, recorded: Linearised, recorded_blocks: Ints
) -> Errors:
    """Cluster-robust errors, given each observation's block. Blocks are numbered alike on both sides."""
    count = int(max(simulated_blocks.max(), recorded_blocks.max())) + 1
    ours = np.bincount(simulated_blocks, simulated.influence, count)
    theirs = np.bincount(recorded_blocks, recorded.influence, count)
    blocks = len(np.unique(recorded_blocks))
    scale = np.sqrt(blocks / max(blocks - 1, 1))
    recorded_error = scale * np.linalg.norm(theirs)
    # A few records can lack the long responses, and then understate their error. The simulation has them.
    if_simulated = np.linalg.norm(simulated.influence) * np.sqrt(len(simulated_blocks) / len(recorded_blocks))
    gap_error = max(recorded_error, scale * np.linalg.norm(ours - theirs), if_simulated)
    return Errors(float(recorded_error), float(gap_error), blocks)


def chance_margins(gaps: Floats, errors: Floats, blocks: Ints) -> Floats:
    """How large each gap may be by chance, by Benjamini and Hochberg's rule over all of them.

    If the simulator is right, then 19 times in 20 every gap is within its margin.
    """
    freedom = blocks - 1
    p_values = 2 * stdtr(freedom, -np.abs(gaps) / np.maximum(errors, 1e-12))
    levels = _FALSE_DISCOVERY_RATE * np.arange(1, len(gaps) + 1) / len(gaps)
    level = levels[np.sort(p_values) <= levels].max(initial=levels[0])
    return np.asarray(stdtrit(freedom, 1 - level / 2) * errors)
