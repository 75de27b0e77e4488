"""Tuning a few positive numbers by simulation, with the cross-entropy method."""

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
    training: Training, knobs: Mapping[str, SearchRange], build: Callable[[Parameters], Policy], purpose: str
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


# JOINED: Choosing among a few ready candidates by simulation, and the coverage radii worth trying.

Candidate = TypeVar("Candidate")

_LEAST_RADIUS_S = 30.0


def best_first(
    training: Training,
    candidates: Sequence[Candidate],
    build: Callable[[Candidate], Policy],
    rng: np.random.Generator,
    *,
    effort: float = 1,
) -> list[Candidate]:
    """All meet the same, fresh calls: `effort` times those of the settings. Ties keep their order."""
    calls = training.tuning_calls(rng, round(effort * training.settings.tuning.calls))
    return sorted(candidates, key=lambda candidate: training.mean_cost(build(candidate), calls))


def trial_radii_s(training: Training, count: int) -> list[float]:
    """The target's radius, and `count` spanning the mean drives from the nearest station and from any."""
    nearest_s = training.zone_demand @ training.zone_drive_s.min(axis=1)
    any_s = training.zone_demand @ training.zone_drive_s.mean(axis=1)
    radii_s = np.geomspace(max(0.8 * nearest_s, _LEAST_RADIUS_S), max(any_s, _LEAST_RADIUS_S), count)
    return [max(training.coverage_radius_s, _LEAST_RADIUS_S), *radii_s.tolist()]
