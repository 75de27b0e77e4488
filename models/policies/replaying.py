"""Replaying the test days under fitted policies, here or on a cluster."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from ems_features.workers import Workers
from models.evaluation import Trial
from models.policies.method import Parameters
from models.policies.registry import METHODS
from models.policies.training import Training


def replay_policies(
    training: Training, trial: Trial, fitted: Mapping[tuple[str, int], Parameters], workers: Workers
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """The test calls and shifts of all replications, for each policy and fleet size in order."""
    items = ((name, size, parameters) for (name, size), parameters in fitted.items())
    # A copy has none of the locks, which do not pickle.
    return workers.map(_replay, items, (replace(training), trial))


def _replay(
    shared: tuple[Training, Trial], item: tuple[str, int, Parameters]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    (training, trial), (name, size, parameters) = shared, item
    finished = trial.play(METHODS[name].build(training, size, parameters))
    return trial.test_calls(finished), trial.test_shifts(finished)
