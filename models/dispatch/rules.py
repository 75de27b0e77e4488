"""The rules that learn nothing. Other than by lot, each takes the shortest drive of the pairs it allows."""

import numpy as np

from ems_features.arrays import Floats
from models.dispatch.settings import RewardWeights
from models.dispatch.windows import Options

HOUR_S = 3600


def by_lot(rng: np.random.Generator, options: Options) -> tuple[int, int]:
    """Any unit to any call."""
    return divmod(int(rng.integers(len(options.units) * len(options.calls))), len(options.calls))


def by_location(options: Options) -> tuple[int, int]:
    """The closest unit and call."""
    return _best_pair(-options.drive_s)


def by_time(options: Options) -> tuple[int, int]:
    """The call that has waited longest."""
    return int(options.drive_s[:, 0].argmin()), 0


def by_requests(options: Options) -> tuple[int, int]:
    """A call in a cell with the most calls."""
    calls = options.cell_calls[options.cells]
    return _best_pair(np.where(calls == calls.max(), -options.drive_s, -np.inf))


def by_reward(weights: RewardWeights, options: Options) -> tuple[int, int]:
    """The highest reward now: MAQR with no network and no look ahead."""
    unit, cell = _best_pair(rewards(weights, options))
    return unit, int(options.oldest_in_cells[cell])


def rewards(weights: RewardWeights, options: Options) -> Floats:
    """[unit, cell with a call]: the paper's equation 1."""
    calls = options.oldest_in_cells
    cells = options.cells[calls]
    need = weights.calls * options.cell_calls[cells] + weights.wait * options.cell_wait_s[cells] / HOUR_S
    return np.asarray(need + weights.round_trip * options.round_trip_s[:, calls] / HOUR_S)


def _best_pair(scores: Floats) -> tuple[int, int]:
    return divmod(int(scores.argmax()), int(scores.shape[1]))
