"""What another posting plan would really save a hidden service."""

from typing import NamedTuple

import numpy as np

from pipelines.demo.city import CityTruth
from pipelines.demo.service import PostingPlan
from pipelines.demo.simulation import simulate
from pipelines.demo.workload import draw_calls, draw_workload


class TrueSaving(NamedTuple):
    """In mean response: from a call's receipt until its first unit is on scene."""

    today_s: float
    """The mean response under the service's own plan."""
    saving_s: float
    error_s: float
    """The standard error of the saving, over the runs."""


def true_saving(
    truth: CityTruth, plan: PostingPlan | None, runs: int, rng: np.random.Generator
) -> TrueSaving:
    """Run the service under its own plan and under this one, with common random numbers.

    Each run draws the city's days afresh. A call that is cancelled does not count, even if a unit got there
    first, so that both plans are scored on the same calls.
    """
    if runs < 2:
        raise ValueError("A standard error needs at least two runs.")
    means_s = np.empty((runs, 2))
    for run in range(runs):
        calls = draw_calls(truth.demand, truth.streets, rng)
        workload = draw_workload(truth.service, truth.traffic, calls, truth.size.days, rng)
        counted = [job.call for job in workload.jobs if job.cancel_after_s == np.inf]
        for column, followed in enumerate((None, plan)):
            responses = simulate(truth.service, truth.traffic, workload, followed).responses
            response_s = responses.groupby("call")["on_scene_s"].min() - calls["received_s"]
            means_s[run, column] = response_s[counted].to_numpy().mean()
    savings_s = means_s[:, 0] - means_s[:, 1]
    error_s = savings_s.std(ddof=1) / np.sqrt(runs)
    return TrueSaving(float(means_s[:, 0].mean()), float(savings_s.mean()), float(error_s))
