"""Every method on the test days, with the same calls, durations and spells off line; and their figures."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from ems_features.progress import Progress
from models.evaluation.replay import Trial
from models.intervals import Estimate, estimate
from models.learning.checkpoints import Parameters
from models.studies.dispatch import rules
from models.studies.dispatch.fleet import staffed
from models.studies.dispatch.settings import DispatchSettings
from models.studies.dispatch.windows import CellGrid, Rule, play
from models.studies.rows import Row

LEARNERS = {"maq": False, "maqr": True}
"""Whether each replays its experience."""

REFERENCES = ("random", "location_based", "time_based", "maq")


def methods(
    learned: Mapping[str, Parameters], settings: DispatchSettings, seed: int
) -> dict[str, Rule | None]:
    """The study's dispatch rules by name, given the learners' weights. None sends the nearest at once."""
    return {
        "random": partial(rules.random_choice, np.random.default_rng([seed, *b"dispatch lots"])),
        "location_based": rules.by_location,
        "time_based": rules.by_time,
        "request_based": rules.by_requests,
        **{name: partial(rules.by_q_value, weights) for name, weights in learned.items()},
        "highest_reward": partial(rules.by_reward, settings.reward),
        "nearest_at_once": None,
    }


def replay(
    trial: Trial,
    grid: CellGrid,
    homes: Ints,
    chosen: Mapping[str, Rule | None],
    settings: DispatchSettings,
    *,
    progress: Progress,
) -> dict[str, pd.DataFrame]:
    """Each method's `Trial.test_calls`, with `wait_s`, `is_answered`, `is_queued` and what is busy."""
    rng = np.random.default_rng([trial.seed, *b"dispatch trial"])
    stretches = [(staffed(trial.world, homes, calls, settings, rng), calls) for calls in trial.draws]
    ready_s = pd.concat(
        pd.DataFrame({"replication": number, "site": calls["site"], "ready_s": calls["ready_s"]})
        for number, calls in enumerate(trial.draws)
    )
    results: dict[str, pd.DataFrame] = {}
    for name, rule in chosen.items():
        finished = []
        for stretch in stretches:
            finished.append(play(*stretch, grid, rule, window_s=settings.window_s))
            progress(len(results) * len(stretches) + len(finished), len(chosen) * len(stretches))
        calls = trial.test_calls(finished).merge(ready_s, how="left", on=["replication", "site"])
        waits_s = calls["dispatched_s"] - calls["ready_s"]
        next_round_s = -calls["ready_s"] % settings.window_s
        results[name] = calls.assign(
            wait_s=waits_s,
            is_answered=waits_s <= settings.answer_within_s,
            is_queued=waits_s > (next_round_s if rule else 0) + 1e-6,
            in_busy_area=grid.is_busy_cell[grid.cell_of_site[calls["site"]]],
            at_busy_time=grid.is_busy_hour[trial.world.hour_at(calls["received_s"].to_numpy())],
        )
    return results


def result_rows(results: Mapping[str, pd.DataFrame]) -> list[Row]:
    """A row for each method. A call that was not answered in time counts with the whole of its wait."""
    rows = []
    for name, calls in results.items():
        day, waits_s = calls["day"].to_numpy(), calls["wait_s"].to_numpy()
        figures = {
            "queued_share": estimate(calls["is_queued"].to_numpy(dtype=float), day).clipped(0, 1),
            "mean_wait_s": estimate(waits_s, day).clipped(0),
            "normalised_wait": normalised_wait(calls, results["random"]),
            "answer_rate": estimate(calls["is_answered"].to_numpy(dtype=float), day).clipped(0, 1),
            "p99_wait_s": estimate(waits_s, day, lambda part: float(np.quantile(part, 0.99))).clipped(0),
            "mean_response_s": estimate(calls["response_s"].to_numpy(), day).clipped(0),
        }
        changes = {f"wait_vs_{other}_s": _wait_change_s(calls, results[other]) for other in REFERENCES}
        rows.append({"method": name, "calls": calls["site"].nunique(), **figures, **changes})
    return rows


def part_rows(results: Mapping[str, pd.DataFrame]) -> list[Row]:
    """`result_rows` within busy and quiet areas and times. A part without a test call has no rows."""
    area, time = (results["random"][column] for column in ("in_busy_area", "at_busy_time"))
    parts = {"busy_areas": area, "quiet_areas": ~area, "busy_times": time, "quiet_times": ~time}
    return [
        {"part": part, **row}
        for part, is_in in parts.items()
        if is_in.any()
        for row in result_rows({name: calls[is_in] for name, calls in results.items()})
    ]


def _wait_change_s(calls: pd.DataFrame, reference: pd.DataFrame) -> Estimate:
    return estimate(calls["wait_s"].to_numpy() - reference["wait_s"].to_numpy(), calls["day"].to_numpy())


def normalised_wait(calls: pd.DataFrame, reference: pd.DataFrame) -> Estimate:
    """The total wait as a percentage of the reference's; NaN if nobody waited under the reference."""

    def ratio(waits_s: Floats) -> float:
        own_s, reference_s = waits_s.sum(axis=0)
        return float(100 * (own_s / reference_s)) if reference_s else np.nan

    both_s = np.column_stack([calls["wait_s"], reference["wait_s"]])
    return estimate(both_s, calls["day"].to_numpy(), ratio).clipped(0)
