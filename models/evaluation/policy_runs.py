"""Replaying fitted policies, here or on a cluster: on the test days, and on fresh training calls."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from ems_features.arrays import Records, Texts
from ems_features.workers import Workers
from models.evaluation.replay import Trial
from models.evaluation.scores import Variant, Varied, figures_by_group
from models.policies.method import Parameters
from models.policies.references import AS_RECORDED, Key
from models.policies.registry import METHODS
from models.policies.training import Training

# The best few policies lie within a second or two of each other.
_RANKING_EFFORT = 4


class Variation(NamedTuple):
    """The service refitted with one uncertain input at an end of its range."""

    training: Training
    trial: Trial


class Experiment(NamedTuple):
    """A service's training days and test days, as fitted and in each variation."""

    training: Training
    trial: Trial
    variations: Mapping[Variant, Variation]
    priority_groups: Texts
    """[site]"""

    def labelled(self, calls: pd.DataFrame) -> pd.DataFrame:
        """`Trial.test_calls` with each call's `priority_group`."""
        return calls.assign(priority_group=self.priority_groups[calls["site"]])

    def vary(self, replay: Callable[[Variation], pd.DataFrame]) -> Varied:
        """A policy's figures in each variation, given a way to get its `Trial.test_calls` there."""
        varied: Varied = {}
        for variant, variation in self.variations.items():
            for group, figures in figures_by_group(self.labelled(replay(variation))).items():
                varied.setdefault(group, {})[variant] = figures
        return varied


class PolicyReplay(NamedTuple):
    """What happened under one policy: `Trial.test_calls`, `test_shifts` and `test_moves`, and variations."""

    calls: pd.DataFrame
    shifts: pd.DataFrame
    moves: pd.DataFrame
    """Of the first replication only."""
    varied: Varied


def replay_policies(
    experiment: Experiment, fitted: Mapping[Key, Parameters], workers: Workers
) -> Iterator[PolicyReplay]:
    """What happened on the test days, for each policy and fleet size in order."""
    return workers.map(_replay, fitted.items(), experiment)


def _replay(experiment: Experiment, item: tuple[Key, Parameters]) -> PolicyReplay:
    (name, size), parameters = item
    trial, build = experiment.trial, METHODS[name].build
    policy = build(experiment.training, size, parameters)
    finished = trial.play(policy)

    def in_variation(variation: Variation) -> pd.DataFrame:
        # A policy does not know the true inputs, but today's practice is itself one of them.
        return variation.trial.run(
            build(variation.training, size, parameters) if name == AS_RECORDED else policy
        )

    calls = experiment.labelled(trial.test_calls(finished))
    return PolicyReplay(
        calls, trial.test_shifts(finished), trial.test_moves(finished[0]), experiment.vary(in_variation)
    )


def training_objectives_s(
    training: Training, fitted: Mapping[Key, Parameters], workers: Workers
) -> dict[Key, float]:
    """Each policy's objective on the same draws from the training days, which none was tuned on."""
    calls = training.tuning_calls(training.rng("ranking"), _RANKING_EFFORT * training.settings.tuning.calls)
    return dict(zip(fitted, workers.map(_objective_s, fitted.items(), (training, calls)), strict=True))


def _objective_s(shared: tuple[Training, list[Records]], item: tuple[Key, Parameters]) -> float:
    (training, calls), ((name, size), parameters) = shared, item
    return training.mean_cost(METHODS[name].build(training, size, parameters), calls)
