"""Replaying the test days under fitted policies, here or on a cluster."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from ems_features.workers import Workers
from models.evaluation import Trial
from models.policies.method import Parameters
from models.policies.registry import METHODS
from models.policies.training import Training


class Replay(NamedTuple):
    calls: pd.DataFrame
    shifts: pd.DataFrame
    moves: pd.DataFrame
    """Of the first replication only."""


def replay_policies(
    training: Training, trial: Trial, fitted: Mapping[tuple[str, int], Parameters], workers: Workers
) -> Iterator[Replay]:
    """What happened on the test days, for each policy and fleet size in order."""
    items = ((name, size, parameters) for (name, size), parameters in fitted.items())
    # A copy has none of the locks, which do not pickle.
    return workers.map(_replay, items, (replace(training), trial))


def _replay(shared: tuple[Training, Trial], item: tuple[str, int, Parameters]) -> Replay:
    (training, trial), (name, size, parameters) = shared, item
    finished = trial.play(METHODS[name].build(training, size, parameters))
    return Replay(trial.test_calls(finished), trial.test_shifts(finished), trial.test_moves(finished[0]))
