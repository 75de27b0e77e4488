"""Holding the simulator against the records: a factor on driving, and simulated beside recorded response."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats
from ems_features.progress import silent
from models.policies.registry import METHODS
from models.policies.training import Training
from models.simulator.service_times import LEAST_RECORDS
from models.simulator.simulation import simulate

FACTOR_RANGE = (0.25, 4.0)
_ROUNDS = 8
_LEAST_CALLS = 10_000


class Calibration(NamedTuple):
    """Each by priority rank. A priority with few records shares the figures of all calls."""

    factor: Floats
    records: Floats
    recorded_s: Floats
    uncalibrated_s: Floats
    calibrated_s: Floats


def reference_policy(training: Training) -> tuple[str, int]:
    """The policy and fleet size taken to be how the service works today."""
    size = training.world.fleet.current_size
    return ("current_plan", size) if size else ("dmexclp", max(training.fleet_sizes))


def calibrate(training: Training, recorded_s: Floats, *, is_whole_response: bool = False) -> Calibration:
    """Scale each priority's drives until their mean is the recorded one. NaN marks a call with no record.

    It takes rounds because slower drives keep units busy, which lengthens the drives of others. Where
    only the whole response is recorded, driving is what is left of it after the simulated delays and waits.
    """
    world = training.world
    is_recorded = ~np.isnan(recorded_s)
    members = [is_recorded & (world.priority_rank == rank) for rank in range(len(world.drive_factor))]
    members = [own if own.sum() >= LEAST_RECORDS else is_recorded for own in members]

    def by_priority(per_call: Floats) -> Floats:
        return np.array([per_call[own].mean() for own in members])

    def replay(factor: Floats) -> tuple[Floats, Floats]:
        before_s, driving_s = _simulated_spans_s(training, factor)
        return by_priority(driving_s), by_priority(recorded_s - before_s * is_whole_response)

    factor = np.ones(len(members))
    simulated_s, wanted_s = replay(factor)
    uncalibrated_s = simulated_s
    for _ in range(_ROUNDS):
        # Under a heavy load the mean grows faster than the factor, and a full step would overshoot.
        step = np.clip(wanted_s / np.maximum(simulated_s, 1e-9), 0.5, 2) ** 0.7
        factor = np.clip(factor * step, *FACTOR_RANGE)
        simulated_s, wanted_s = replay(factor)
    records = np.array([own.sum() for own in members], dtype=float)
    return Calibration(factor, records, wanted_s, uncalibrated_s, simulated_s)


def _simulated_spans_s(uncalibrated: Training, factor: Floats) -> Floats:
    """[before driving or driving, training call], averaged over replays that are the same in every round."""
    training = replace(uncalibrated, world=replace(uncalibrated.world, drive_factor=factor))
    name, size = reference_policy(training)
    policy = METHODS[name].build(training, size, METHODS[name].fit(training, silent)[size].parameters)
    rng, count = training.rng("calibration"), len(training.world.received_s)
    total_s, replays = np.zeros((2, count)), min(-(-_LEAST_CALLS // count), 10)
    for _ in range(replays):
        state = simulate(training.world, training.calls(rng), policy).state
        times_s = [state.calls["received_s"], state.outcomes["departed_s"], state.outcomes["on_scene_s"]]
        total_s[:, state.calls["site"]] += np.diff(times_s, axis=0)
    return total_s / replays
