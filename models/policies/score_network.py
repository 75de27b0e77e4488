"""The deep score network of Ji et al. (2019): a free unit goes to the station it scores best."""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import hot_kernel, subkernel
from ems_features.progress import Progress
from models.policies.method import Fit, Method, Parameters
from models.policies.network import Network, forward, load_network
from models.policies.station_factors import Factors, fill_factors
from models.policies.training import Training
from models.simulator.policy import Policy
from models.simulator.state import Board


class Scorer(NamedTuple):
    factors: Factors
    network: Network


class Trail(NamedTuple):
    """The decisions of a training rollout, one for each of its calls."""

    length: Ints
    """One number: the decisions so far."""
    lots: Floats
    """Uniform draws that settle the choices."""
    inputs: Floats
    """[decision, station, factor]"""
    scores: Floats
    """[decision, station]"""
    station: Ints
    decided_s: Floats


@hot_kernel
def by_network(board: Board, scorer: Scorer, scores: Floats) -> None:
    fill_factors(board, scorer.factors, scorer.network.inputs)
    forward(scorer.network, scores)


@hot_kernel
def by_sampling(board: Board, exploring: tuple[Scorer, Trail], scores: Floats) -> None:
    """Draw a station from the softmax of the scores, and record the decision."""
    scorer, trail = exploring
    by_network(board, scorer, scores)
    decision = trail.length[0]
    for station in range(len(scores)):
        trail.scores[decision, station] = scores[station]
    chosen = _draw_from_softmax(scores, trail.lots[decision])
    for station in range(len(scores)):
        scores[station] = station == chosen
        for factor in range(len(scorer.network.inputs)):
            trail.inputs[decision, station, factor] = scorer.network.inputs[factor, station]
    trail.station[decision], trail.decided_s[decision] = chosen, board.clock[0].now_s
    trail.length[0] += 1


@subkernel
def _draw_from_softmax(scores: Floats, lot: float) -> int:
    top, total = scores[0], 0.0
    for score in scores:
        top = max(top, score)
    for station in range(len(scores)):
        total += np.exp(scores[station] - top)
        scores[station] = total
    chosen = 0
    while chosen < len(scores) - 1 and scores[chosen] <= lot * total:
        chosen += 1
    return chosen


def load_scorer(parameters: Parameters, station_count: int) -> Scorer:
    slots, units, usual = parameters["factors"]
    return Scorer(Factors(int(slots), int(units), float(usual)), load_network(parameters, station_count))


def build(training: Training, size: int, parameters: Parameters) -> Policy:
    return Policy(by_network, load_scorer(parameters, training.world.station_count), training.start(size))


def _fit(training: Training, progress: Progress) -> dict[int, Fit]:
    from models.policies.reinforce import train

    return train(training, training.settings.score_network, progress)


SCORE_NETWORK = Method(build, _fit, is_baseline=False)
