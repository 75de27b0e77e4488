"""Choosing among a few ready candidates by simulation, and the coverage radii worth trying."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from models.policies.training import Training
from models.simulator.policy import Policy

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
