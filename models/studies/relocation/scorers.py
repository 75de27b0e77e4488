"""How each method scores the actions. The learners' scorers take stored arrays, and need no PyTorch."""

import numpy as np

from ems_features.arrays import Bools, Floats, Ints
from models.learning.checkpoints import Parameters
from models.studies.relocation.episodes import Scorer
from models.studies.relocation.features import STAY, RelocationFeatures

VALUE_UNIT_S = 100.0
"""Rewards and values are in this many seconds."""


def any_move(observation: RelocationFeatures) -> Floats:
    """Score all allowed actions alike. With an exploration of 1, this is the random method."""
    return np.where(observation.is_allowed, 0.0, -np.inf)


def lowest_answer_rate(observation: RelocationFeatures) -> Floats:
    """The rule-based method: go where the smallest share of recent calls was answered by their station."""
    missed = (observation.recent_calls - observation.recent_answers) / np.maximum(observation.recent_calls, 1)
    return np.where(observation.is_allowed, missed[:, observation.graph.options], -np.inf)


def net_of_moves(values: Floats, is_allowed: Bools, move_cost_s: float) -> Floats:
    """Values by action, less the cost of moving. It is known, so no learner has to estimate it."""
    is_move = np.arange(values.shape[-1]) != STAY
    return np.where(is_allowed, values - is_move * (move_cost_s / VALUE_UNIT_S), -np.inf)


def block_of_day(day_share: Floats, table: Floats) -> Ints:
    """The row of a value table for each time of day."""
    return (day_share * len(table)).astype(np.int64)


def by_table(parameters: Parameters, move_cost_s: float) -> Scorer:
    """Q-learning and SARSA: a value for each part of the day, station and action."""
    table = parameters["table"]
    return lambda observation: net_of_moves(
        table[block_of_day(observation.day_share, table)], observation.is_allowed, move_cost_s
    )


def by_dqn(parameters: Parameters, move_cost_s: float) -> Scorer:
    """Independent DQN: a station's units value their own actions, from the features of all their options."""
    weights = _single(parameters)

    def score(observation: RelocationFeatures) -> Floats:
        inputs = observation.features[:, observation.graph.options].reshape(*observation.posted.shape, -1)
        return net_of_moves(forward(weights, inputs), observation.is_allowed, move_cost_s)

    return score


def by_redcon(parameters: Parameters, move_cost_s: float) -> Scorer:
    """RedCon-DQN: all units share the stations' values, and move only to one that is no lower."""
    weights = _single(parameters)

    def score(observation: RelocationFeatures) -> Floats:
        values = by_action(forward(weights, observation.features)[:, observation.graph.options])
        staying = values[..., [STAY]]
        # Between equals only one way is open, or two stations could swap units.
        options = observation.graph.options
        is_uphill = (values > staying) | ((values == staying) & (options >= options[:, [STAY]]))
        return net_of_moves(values, observation.is_allowed & is_uphill, move_cost_s)

    return score


def by_action(values: Floats) -> Floats:
    """From [..., action, output]. A station's first output is for a unit there, its last for a newcomer."""
    return np.where(np.arange(values.shape[-2]) == STAY, values[..., 0], values[..., -1])


def forward(weights: Parameters, inputs: Floats) -> Floats:
    """`dqn.RelocationNetwork` in NumPy, on inputs as [episode, station, input]."""
    hidden = np.tanh(inputs @ weights["first.weight"].T + weights["first.bias"] + weights["station.weight"])
    hidden = np.tanh(hidden @ weights["second.weight"].T + weights["second.bias"])
    return np.asarray(hidden @ weights["last.weight"].T + weights["last.bias"])


def _single(parameters: Parameters) -> Parameters:
    return {name: array.astype(np.float32) for name, array in parameters.items()}
