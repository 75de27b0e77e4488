"""The deep score network of Ji et al. (2019): a free unit goes to the station it scores best."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Bools, Floats
from ems_features.compiled import hot_kernel
from ems_features.progress import Progress
from models.learning.exploration import Trajectory, explore
from models.learning.network import Network, forward, load_network
from models.policies.hyperparameters import FACTORS, ScoreNetworkSettings
from models.policies.method import Deployment, Fit, Kind, Method, Parameters
from models.policies.station_factors import StationFactors, fill_factors, usual_calls
from models.policies.training import Training
from models.simulator.policy import Policy
from models.simulator.simulation import Simulation
from models.simulator.state import Board


class ScoreNetworkParameters(NamedTuple):
    """What the kernels of `score_network` are given."""

    factors: StationFactors
    network: Network


@hot_kernel
def by_network(board: Board, scorer: ScoreNetworkParameters, scores: Floats) -> None:
    """Score each station by the network's output for its factors."""
    fill_factors(board, scorer.factors, scorer.network.inputs)
    forward(scorer.network, scores)


@hot_kernel
def by_sampling(board: Board, exploring: tuple[ScoreNetworkParameters, Trajectory], scores: Floats) -> None:
    """The scores in training: draw a station from the softmax, and record the decision."""
    scorer, trajectory = exploring
    by_network(board, scorer, scores)
    explore(board, scorer.network.inputs, scores, trajectory)


def build(
    training: Training, size: int, parameters: Parameters, trajectory: Trajectory | None = None
) -> Policy:
    """The policy for fitted weights. Given a trajectory, it explores and records its decisions there."""
    scorer = ScoreNetworkParameters(
        StationFactors.load(parameters["factors"]), load_network(parameters, training.world.station_count)
    )
    if trajectory is None:
        return Policy(by_network, scorer, training.start(size))
    return Policy(by_sampling, (scorer, trajectory), training.start(size))


def used_inputs(settings: ScoreNetworkSettings) -> Bools:
    """[input]: whether it belongs to one of `settings.factors`."""
    widths = [settings.future_slots, 1, 1, settings.transporting_units]
    return np.repeat([factor in settings.factors for factor in FACTORS], widths)


def published_costs(
    settings: ScoreNetworkSettings, simulation: Simulation, trajectory: Trajectory | None
) -> Floats:
    """Each call's negative reward as in the papers. A drive to a station is booked to the next call."""
    costs = -simulation.is_on_time.astype(float)
    if settings.reward == "three_terms":
        costs += settings.response_weight * simulation.response_s / 60
        if trajectory is not None:
            following = np.searchsorted(simulation.state.calls["ready_s"], trajectory.decided_s)
            costs += (
                settings.drive_weight * np.bincount(following, trajectory.drive_s, len(costs) + 1)[:-1] / 60
            )
    return costs


def fit_with(training: Training, settings: ScoreNetworkSettings, progress: Progress) -> dict[int, Fit]:
    """Train by policy gradient at each fleet size, with these settings in place of the config's."""
    from models.learning.shallow import ShallowModel
    from models.policies.policy_gradient import TrainablePolicy, train

    factors = StationFactors(settings.future_slots, settings.transporting_units, usual_calls(training))
    fixed: Parameters = {"factors": np.array(factors, dtype=np.float64)}
    shallow_model = partial(ShallowModel, settings.model, factors.width, settings.penalty)
    trainable = TrainablePolicy(
        "score network",
        factors.width,
        build,
        lambda size: fixed,
        starts_at_zero=False,
        used_inputs=used_inputs(settings),
        shallow_model=None if settings.model == "deep" else shallow_model,
        costs=None if settings.reward == "objective" else partial(published_costs, settings),
    )
    return train(training, trainable, settings, progress)


SCORE_NETWORK = Method(
    name="score_network",
    kind=Kind.ADVANCED,
    deployment=Deployment.DYNAMIC,
    label="Score network",
    description="sends each free ambulance to the station that a neural network trained on past calls "
    "rates highest",
    score_meaning="the network's preference, which has no unit; only its order counts",
    build=build,
    fit=lambda training, progress: fit_with(training, training.settings.score_network, progress),
)
