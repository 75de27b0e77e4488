"""`gain_network`: `gain_rule` plus a correction learned by policy gradient. The correction starts at zero."""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats
from ems_features.compiled import hot_kernel, subkernel
from ems_features.progress import Progress, silent
from models.learning.exploration import Trajectory, explore
from models.learning.network import Network, forward, load_network
from models.policies import gain_rule
from models.policies.gain_rule import GainRuleParameters
from models.policies.method import Deployment, Fit, Kind, Method, Parameters
from models.policies.station_factors import StationFactors, fill_factors, usual_calls
from models.policies.training import Training
from models.simulator.policy import Policy
from models.simulator.state import Board

_OWN_INPUTS = 8
# In training, a station whose rule score is this much lower is drawn 1/e as often.
_TEMPERATURE = 0.1


class GainNetworkParameters(NamedTuple):
    """What the kernels of `gain_network` are given. `correction` is scratch space, as [station]."""

    rule: GainRuleParameters
    factors: StationFactors
    network: Network
    correction: Floats


@subkernel
def _fill_own_inputs(board: Board, scorer: GainNetworkParameters, rule_scores: Floats) -> None:
    inputs, buffers, clock = scorer.network.inputs[-_OWN_INPUTS:], scorer.rule.buffers, board.clock[0]
    busy_share = gain_rule.busy_share(board)
    top_score, expected_calls = rule_scores[0], 0.0
    for station in range(len(rule_scores)):
        top_score = max(top_score, rule_scores[station])
        expected_calls += board.expected_calls[min(clock.slot, len(board.expected_calls) - 1), station]
    load = expected_calls / (scorer.factors.usual_calls * len(rule_scores)) - 1
    sine, cosine = np.sin(2 * np.pi * clock.day_share), np.cos(2 * np.pi * clock.day_share)
    for station in range(len(rule_scores)):
        inputs[0, station] = max(2 * (rule_scores[station] - top_score), -4.0) + 0.5
        inputs[1, station] = np.log(buffers.gain[station] + 0.5) - 2.5
        inputs[2, station] = scorer.rule.areas.remoteness[station]
        inputs[3, station] = _from_hospital_s(board, station) / 400 - 1
        inputs[4, station] = 4 * busy_share - 2
        inputs[5, station], inputs[6, station], inputs[7, station] = 2 * load, sine, cosine


@subkernel
def _from_hospital_s(board: Board, station: int) -> float:
    """The drive from the nearest hospital, or 0 if there is none. A station near one is cheap to refill."""
    drives_s = board.facility_s[board.clock[0].period]
    nearest_s = drives_s[len(drives_s) - 1, station]
    for hospital in range(len(board.posted), len(drives_s)):
        nearest_s = min(nearest_s, drives_s[hospital, station])
    return float(nearest_s if len(drives_s) > len(board.posted) else 0.0)


@hot_kernel
def by_corrected_gain(board: Board, scorer: GainNetworkParameters, scores: Floats) -> None:
    """Score each station by the rule's score, scaled, plus the network's correction."""
    gain_rule.fill_rule_scores(board, scorer.rule, scores)
    fill_factors(board, scorer.factors, scorer.network.inputs)
    _fill_own_inputs(board, scorer, scores)
    forward(scorer.network, scorer.correction)
    for station in range(len(scores)):
        scores[station] = scores[station] / _TEMPERATURE + scorer.correction[station]


@hot_kernel
def by_sampling(board: Board, exploring: tuple[GainNetworkParameters, Trajectory], scores: Floats) -> None:
    """The scores in training: draw a station from the softmax, and record the decision."""
    scorer, trajectory = exploring
    by_corrected_gain(board, scorer, scores)
    explore(board, scorer.network.inputs, scores, trajectory)


@hot_kernel
def best_move(board: Board, scorer: GainNetworkParameters) -> tuple[int, int]:
    """The rule's move-up; the network plays no part in it."""
    return gain_rule.best_move(board, scorer.rule)


@hot_kernel
def best_move_while_sampling(
    board: Board, exploring: tuple[GainNetworkParameters, Trajectory]
) -> tuple[int, int]:
    """`best_move`, with the parameters that `by_sampling` takes."""
    return gain_rule.best_move(board, exploring[0].rule)


def build(
    training: Training, size: int, parameters: Parameters, trajectory: Trajectory | None = None
) -> Policy:
    """The policy for fitted parameters. Given a trajectory, it explores and records its decisions there."""
    stations, start = training.world.station_count, training.start(size)
    rule, factors = gain_rule.load_rule(training, parameters), StationFactors.load(parameters["factors"])
    scorer = GainNetworkParameters(rule, factors, load_network(parameters, stations), np.zeros(stations))
    if trajectory is None:
        return Policy(by_corrected_gain, scorer, start, best_move)
    return Policy(by_sampling, (scorer, trajectory), start, best_move_while_sampling)


def _fit(training: Training, progress: Progress) -> dict[int, Fit]:
    from models.policies.policy_gradient import TrainablePolicy, train

    rules, factors = gain_rule.fit(training, silent), StationFactors(1, 2, usual_calls(training))
    trainable = TrainablePolicy(
        "gain network",
        factors.width + _OWN_INPUTS,
        build,
        lambda size: rules[size].parameters | {"factors": np.array(factors, dtype=np.float64)},
        starts_at_zero=True,
    )
    settings = training.settings.gain_network
    if training.world.rules.move_up:
        # Considering move-ups makes each call three times as slow to simulate.
        thirds = {key: -(-getattr(settings, key) // 3) for key in ("window_calls", "checkpoint_calls")}
        settings = settings.model_copy(update=thirds)
    return train(training, trainable, settings, progress)


GAIN_NETWORK = Method(
    name="gain_network",
    kind=Kind.ADVANCED,
    deployment=Deployment.DYNAMIC,
    label="Gain network",
    description="sends each free ambulance to the station where it most shortens the expected wait for "
    "the next calls, allowing for the drive there, with corrections learned from past calls",
    score_meaning="the gain's logarithm less a charge for the drive, times 10, plus a learned correction",
    build=build,
    fit=_fit,
    gains=lambda policy: gain_rule.RuleGains(policy.parameters.rule),
)
