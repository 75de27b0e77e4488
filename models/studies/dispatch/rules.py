"""The dispatch rules: the baselines, and greedy dispatch by a stored Q-network, which needs no PyTorch.

Each baseline but the random one takes the shortest drive among the pairs that it allows.
"""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints
from models.learning.checkpoints import Parameters
from models.studies.dispatch.settings import RewardWeights
from models.studies.dispatch.windows import Options

HOUR_S = 3600
PAIR_INPUTS = 6
_TYPICAL_DRIVE_S, _TYPICAL_ROUND_TRIP_S = 600, 1800


def random_choice(rng: np.random.Generator, options: Options) -> tuple[int, int]:
    """Send a random unit to a random call."""
    return divmod(int(rng.integers(len(options.units) * len(options.calls))), len(options.calls))


def by_location(options: Options) -> tuple[int, int]:
    """Pair the unit and call that are closest."""
    return _best_pair(-options.drive_s)


def by_time(options: Options) -> tuple[int, int]:
    """Send the nearest unit to the call that has waited longest."""
    return int(options.drive_s[:, 0].argmin()), 0


def by_requests(options: Options) -> tuple[int, int]:
    """Pair the closest unit and call among the cells with the most calls."""
    calls = options.cell_calls[options.cells]
    return _best_pair(np.where(calls == calls.max(), -options.drive_s, -np.inf))


def by_reward(weights: RewardWeights, options: Options) -> tuple[int, int]:
    """Take the pair with the highest immediate reward: MAQR with no network and no look ahead."""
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


class Observation(NamedTuple):
    """The state that all agents share, and a row for each allowed pair: every cell of each unit in turn."""

    state: Floats
    pairs: Floats
    """[pair, input]"""
    stations: Ints
    cells: Ints


def state_size(station_count: int, cell_count: int) -> int:
    """The length of `Observation.state`."""
    return station_count + 2 * cell_count + 4


def observe(options: Options) -> Observation:
    """The Q-network's inputs for one dispatch.

    One network serves all stations. It values only the pairs of an available unit and a cell with a waiting
    call, which masks every other action.
    """
    calls = options.oldest_in_cells
    cells, shape = options.cells[calls], (len(options.units), len(calls))
    units = np.bincount(options.stations, minlength=options.station_count)
    cell_wait_h, angle = options.cell_wait_s / HOUR_S, 2 * np.pi * options.day_share
    totals = (np.log(len(options.units)), np.log(len(options.calls)), np.sin(angle), np.cos(angle))
    pairs = np.empty((*shape, PAIR_INPUTS), dtype=np.float32)
    pairs[..., 0] = options.drive_s[:, calls] / _TYPICAL_DRIVE_S - 1
    pairs[..., 1] = 3 * (options.round_trip_s[:, calls] / _TYPICAL_ROUND_TRIP_S - 1)
    pairs[..., 2] = options.cell_calls[cells] - 1
    pairs[..., 3] = cell_wait_h[cells]
    pairs[..., 4] = options.wait_s[calls] / HOUR_S
    pairs[..., 5] = units[options.stations, None] - 1
    return Observation(
        np.concatenate([units, options.cell_calls, cell_wait_h, totals], dtype=np.float32),
        pairs.reshape(-1, PAIR_INPUTS),
        options.stations.repeat(len(calls)),
        np.tile(cells, len(options.units)),
    )


def q_values(weights: Parameters, seen: Observation) -> Floats:
    """[pair]: the Q-values, computed in NumPy from stored weights."""
    shared = weights["state.weight"] @ seen.state + weights["pair.bias"]
    places = weights["station.weight"][seen.stations] + weights["cell.weight"][seen.cells]
    first = np.maximum(seen.pairs @ weights["pair.weight"].T + places + shared, 0)
    second = np.maximum(first @ weights["hidden.weight"].T + weights["hidden.bias"], 0)
    return np.asarray(second @ weights["value.weight"][0] + weights["value.bias"])


def unit_and_call(options: Options, pair: int) -> tuple[int, int]:
    """The positions in `Options.units` and `Options.calls` of a pair of the observation."""
    unit, cell = divmod(pair, len(options.oldest_in_cells))
    return unit, int(options.oldest_in_cells[cell])


def by_q_value(weights: Parameters, options: Options) -> tuple[int, int]:
    """Take the pair with the highest Q-value."""
    if len(options.units) == len(options.calls) == 1:
        return 0, 0
    return unit_and_call(options, int(q_values(weights, observe(options)).argmax()))
