"""Holding the simulator against the records: a factor on driving, and simulated beside recorded response."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.progress import silent
from models.policies.registry import METHODS
from models.policies.training import Training
from models.simulator.service_times import LEAST_RECORDS
from models.simulator.simulation import simulate

FACTOR_RANGE = (0.25, 4.0)
TOLERANCE = 0.1
"""Simulated and recorded response disagree when they are further apart than this share."""

_ROUNDS = 8
_LEAST_CALLS = 10_000
_TIMES_OF_DAY = ("00-06", "06-12", "12-18", "18-24")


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


def calibrate(training: Training, recorded_driving_s: Floats) -> Calibration:
    """Scale each priority's drives until their mean is the recorded one. NaN marks a call with no record.

    It takes rounds because slower drives keep units busy, which lengthens the drives of others.
    """
    world = training.world
    is_recorded = ~np.isnan(recorded_driving_s)
    members = [is_recorded & (world.priority_rank == rank) for rank in range(len(world.drive_factor))]
    members = [own if own.sum() >= LEAST_RECORDS else is_recorded for own in members]

    def by_priority(per_call: Floats) -> Floats:
        return np.array([per_call[own].mean() for own in members])

    factor, recorded_s = np.ones(len(members)), by_priority(recorded_driving_s)
    simulated_s = [by_priority(_driving_s(training, factor))]
    for _ in range(_ROUNDS):
        # Under a heavy load the mean grows faster than the factor, and a full step would overshoot.
        factor = np.clip(factor * (recorded_s / np.maximum(simulated_s[-1], 1e-9)) ** 0.7, *FACTOR_RANGE)
        simulated_s.append(by_priority(_driving_s(training, factor)))
    records = np.array([own.sum() for own in members], dtype=float)
    return Calibration(factor, records, recorded_s, simulated_s[0], simulated_s[-1])


def _driving_s(uncalibrated: Training, factor: Floats) -> Floats:
    """Each training call's drive, averaged over replays that are the same in every round."""
    training = replace(uncalibrated, world=replace(uncalibrated.world, drive_factor=factor))
    name, size = reference_policy(training)
    policy = METHODS[name].build(training, size, METHODS[name].fit(training, silent)[size].parameters)
    rng, total_s = training.rng("calibration"), np.zeros(len(training.world.received_s))
    replays = min(-(-_LEAST_CALLS // len(total_s)), 10)
    for _ in range(replays):
        state = simulate(training.world, training.calls(rng), policy).state
        total_s[state.calls["site"]] += state.outcomes["on_scene_s"] - state.outcomes["departed_s"]
    return total_s / replays


def compare_with_records(calls: pd.DataFrame) -> pd.DataFrame:
    """Mean, median and 90th percentile, for all calls, by priority and by time of day.

    `calls` has a row for each replication of each call that has a recorded response, with `call_id`,
    `priority`, local `hour`, `response_s` and `recorded_response_s`.
    """
    groupings = {
        "all": pd.Series("all", index=calls.index),
        "priority": calls["priority"].fillna("none"),
        "time_of_day": pd.Series(np.array(_TIMES_OF_DAY)[calls["hour"] // 6], index=calls.index),
    }
    statistics: dict[str, Callable[[pd.Series], float]] = {
        "mean": pd.Series.mean,
        "median": pd.Series.median,
        "p90": lambda values: values.quantile(0.9),
    }
    rows = []
    for grouping, labels in groupings.items():
        for label, own in calls.groupby(labels):
            recorded_s = own.drop_duplicates("call_id")["recorded_response_s"]
            row = {"breakdown": grouping, "category": label, "calls": len(recorded_s)}
            for name, statistic in statistics.items():
                row |= {
                    f"simulated_{name}_s": statistic(own["response_s"]),
                    f"recorded_{name}_s": statistic(recorded_s),
                }
            rows.append(row)
    return pd.DataFrame(rows)
