"""The deep score network of Ji et al. (2019): a free unit goes to the station it scores best."""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats
from ems_features.compiled import hot_kernel
from ems_features.progress import Progress
from models.policies.exploration import Trail, explore
from models.policies.method import Fit, Method, Parameters
from models.policies.network import Network, forward, load_network
from models.policies.settings import ScoreNetworkSettings
from models.policies.station_factors import Factors, fill_factors, usual_calls
from models.policies.training import Training
from models.simulator.policy import Policy
from models.simulator.state import Board


class Scorer(NamedTuple):
    factors: Factors
    network: Network


@hot_kernel
def by_network(board: Board, scorer: Scorer, scores: Floats) -> None:
    fill_factors(board, scorer.factors, scorer.network.inputs)
    forward(scorer.network, scores)


@hot_kernel
def by_sampling(board: Board, exploring: tuple[Scorer, Trail], scores: Floats) -> None:
    scorer, trail = exploring
    by_network(board, scorer, scores)
    explore(board, scorer.network.inputs, scores, trail)


def build(training: Training, size: int, parameters: Parameters, trail: Trail | None = None) -> Policy:
    """With a trail, the policy explores."""
    scorer = Scorer(
        Factors.load(parameters["factors"]), load_network(parameters, training.world.station_count)
    )
    if trail is None:
        return Policy(by_network, scorer, training.start(size))
    return Policy(by_sampling, (scorer, trail), training.start(size))


def fit_with(training: Training, settings: ScoreNetworkSettings, progress: Progress) -> dict[int, Fit]:
    from models.policies.reinforce import Learnable, train

    factors = Factors(settings.future_slots, settings.transporting_units, usual_calls(training))
    fixed = {"factors": np.array(factors, dtype=np.float64)}
    learnable = Learnable("score network", factors.width, build, lambda size: fixed, starts_at_zero=False)
    return train(training, learnable, settings, progress)


SCORE_NETWORK = Method(
    build,
    lambda training, progress: fit_with(training, training.settings.score_network, progress),
    is_baseline=False,
)
