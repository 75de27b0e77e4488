"""Tuning by simulation: the cross-entropy method for a few positive parameters, and ranking candidates."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ems_features.arrays import Floats
from ems_features.progress import Progress
from models.policies.method import Fit, Parameters, each_fleet_size
from models.policies.training import Training
from models.simulator.policy import Policy

_FIRST_SPREAD = 0.6
_SHRINK = 0.8
Candidate = TypeVar("Candidate")

_LEAST_RADIUS_S = 30.0


class SearchRange(NamedTuple):
    """Where the search for one parameter starts, and its bounds. All three are positive."""

    start: float
    least: float
    most: float


def tuned(
    build: Callable[[Training, int, Parameters], Policy],
    tunable: Mapping[str, SearchRange],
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
    training: Training, ranges: Mapping[str, SearchRange], build: Callable[[Parameters], Policy], purpose: str
) -> Parameters:
    """The best parameters found on a log scale. `purpose` names the random stream.

    A round's candidates come in mirrored pairs and meet the same fresh calls. The answer is the mean of the
    last round's best, because the single best is mostly the luckiest.
    """
    settings, rng = training.settings.tuning, training.rng(purpose)
    centre, least, most = np.log(np.array(list(ranges.values()), dtype=float)).T

    def named(logs: Floats) -> Parameters:
        return {name: np.array(value) for name, value in zip(ranges, np.exp(logs), strict=True)}

    for round_number in range(settings.rounds):
        steps = rng.standard_normal((settings.pairs, len(ranges))) * _FIRST_SPREAD * _SHRINK**round_number
        candidates = np.clip(centre + np.r_[steps, -steps], least, most)
        calls = training.tuning_calls(rng, settings.calls)
        costs = [training.mean_cost(build(named(candidate)), calls) for candidate in candidates]
        centre = candidates[np.argsort(costs, kind="stable")[: max(2 * settings.pairs // 3, 1)]].mean(axis=0)
    return named(centre)


def best_first(
    training: Training,
    candidates: Sequence[Candidate],
    build: Callable[[Candidate], Policy],
    rng: np.random.Generator,
    *,
    effort: float = 1,
) -> list[Candidate]:
    """The candidates sorted by their cost on the same fresh calls. Ties keep their order.

    The calls number `effort` times `policies.tuning.calls`.
    """
    calls = training.tuning_calls(rng, round(effort * training.settings.tuning.calls))
    return sorted(candidates, key=lambda candidate: training.mean_cost(build(candidate), calls))


def trial_radii_s(training: Training, count: int) -> list[float]:
    """Coverage radii to try: the target's, then `count` from the mean nearest drive to the mean of any."""
    nearest_s = training.zone_demand @ training.zone_drive_s.min(axis=1)
    any_s = training.zone_demand @ training.zone_drive_s.mean(axis=1)
    radii_s = np.geomspace(max(0.8 * nearest_s, _LEAST_RADIUS_S), max(any_s, _LEAST_RADIUS_S), count)
    return [max(training.coverage_radius_s, _LEAST_RADIUS_S), *radii_s.tolist()]
