"""Tuning a few positive numbers by simulation, with the cross-entropy method."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats
from ems_features.progress import Progress
from models.policies.method import Fit, Parameters, each_fleet_size
from models.policies.training import Training
from models.simulator.policy import Policy

_FIRST_SPREAD = 0.6
_SHRINK = 0.8


class Knob(NamedTuple):
    """Where the search for one parameter starts, and its bounds. All three are positive."""

    start: float
    least: float
    most: float


def tuned(
    build: Callable[[Training, int, Parameters], Policy],
    tunable: Mapping[str, Knob],
    stream: str,
    *,
    fixed: Parameters | None = None,
) -> Callable[[Training, Progress], dict[int, Fit]]:
    """Make a `Method.fit` that tunes these parameters of `build` at each fleet size.

    `stream` names the random numbers of the search. `fixed` holds any other parameters that `build` needs.
    """
    given = fixed or {}

    def fit(training: Training, size: int) -> Fit:
        best = tune(training, tunable, lambda tried: build(training, size, given | tried), f"{stream} {size}")
        return Fit(given | best)

    return each_fleet_size(fit)


def tune(
    training: Training, knobs: Mapping[str, Knob], build: Callable[[Parameters], Policy], purpose: str
) -> Parameters:
    """Search on a log scale. A round's candidates come in mirrored pairs and meet the same, fresh calls.

    The answer is the mean of the last round's best rather than the one best, which is mostly the luckiest.
    """
    settings, rng = training.settings.tuning, training.rng(purpose)
    centre, least, most = np.log(np.array(list(knobs.values()), dtype=float)).T

    def named(logs: Floats) -> Parameters:
        return {name: np.array(value) for name, value in zip(knobs, np.exp(logs), strict=True)}

    for round_number in range(settings.rounds):
        steps = rng.standard_normal((settings.pairs, len(knobs))) * _FIRST_SPREAD * _SHRINK**round_number
        candidates = np.clip(centre + np.r_[steps, -steps], least, most)
        calls = training.tuning_calls(rng, settings.calls)
        costs = [training.mean_cost(build(named(candidate)), calls) for candidate in candidates]
        centre = candidates[np.argsort(costs, kind="stable")[: max(2 * settings.pairs // 3, 1)]].mean(axis=0)
    return named(centre)
