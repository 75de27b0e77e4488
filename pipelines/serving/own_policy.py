"""A user's Python policy, set beside the published ones on the same calls."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ems_features.errors import InputError
from models.evaluation import Trial, compare, summarise, workload
from models.python_policy import PythonPolicy, checked_fleet_size
from models.simulator.simulation import Simulation
from models.view import Viewer
from pipelines.config import Config
from pipelines.serving.published import published_run
from pipelines.stage import StageRun
from pipelines.stage_support.estimates import interval_cells
from pipelines.stage_support.service import SERVICE_READS, load_service, service_settings
from warehouse.tables.policies import POLICY_RESULTS, SIMULATED_CALLS


class Evaluation(NamedTuple):
    """How a policy did on the test days."""

    results: pd.DataFrame
    """The rows of `policy_results` and the policy's own, by fleet size and then mean response."""
    comparisons: pd.DataFrame
    """Its paired difference from each published policy of the same fleet size, and from the current plan."""


def evaluate_beside_published(
    config: Config, policy: PythonPolicy, *, name: str, fleet_size: int | None = None
) -> Evaluation:
    """At one fleet size, or else at each of the config's."""
    if policy.move_up and not config.rules.move_up:
        raise InputError(
            "A move_up function was given, but the rules allow no move-ups. "
            "Set rules.move_up = true and run `ems run`, or leave the function out."
        )
    with published_run(config, [*SERVICE_READS, SIMULATED_CALLS, POLICY_RESULTS], allows_held=False) as run:
        published = run.read(POLICY_RESULTS)
        if name in set(published["policy"]):
            raise InputError(f"{name!r} is the name of a built-in policy. Give yours another.")
        service = load_service(run, service_settings(config))
        world, training = service.world, service.training()
        trial = service.trial(config.evaluation.replications)
        viewer = Viewer(world, service.split.train_start, config.timezone)
        sizes = world.fleet.sizes if fleet_size is None else (checked_fleet_size(world, fleet_size),)
        rows, comparisons = [], []
        for size in sizes:
            finished = [policy.simulate(viewer, calls, training.start(size)) for calls in trial.draws]
            calls, key = trial.test_calls(finished), {"policy": name, "fleet_size": size}
            calls["call_id"] = service.calls["call_id"].to_numpy()[calls["site"]]
            figures = interval_cells(summarise(calls)) | _workload(trial, finished, calls, size)
            rows.append(key | {"is_baseline": False} | figures)
            comparisons += [key | row for row in _comparisons(run, published, calls, size)]
    own = pd.DataFrame(rows, columns=POLICY_RESULTS.column_names)
    results = pd.concat([published[published["fleet_size"].isin(sizes)], own])
    order = ["fleet_size", "mean_response_s"]
    return Evaluation(results.sort_values(order, ignore_index=True), pd.DataFrame(comparisons))


def _workload(trial: Trial, finished: list[Simulation], calls: pd.DataFrame, size: int) -> dict[str, float]:
    on_duty_s = trial.world.on_duty_s(size, *trial.day_edges_s[[0, -1]]) * len(finished)
    shifts = trial.test_shifts(finished)
    return workload(calls, on_duty_s, shifts["finished_s"] - shifts["end_s"])


def _comparisons(
    run: StageRun, published: pd.DataFrame, calls: pd.DataFrame, size: int
) -> Iterator[dict[str, Any]]:
    ranked = published.sort_values("mean_response_s", kind="stable")
    is_same_size = ranked["fleet_size"] == size
    best = ranked.index[is_same_size & ranked["is_baseline"]][:1]
    for row in ranked[is_same_size | (ranked["policy"] == "current_plan")].itertuples():
        reference = run.read(
            SIMULATED_CALLS,
            ["replication", "call_id", "response_s", "is_on_time"],
            where="policy = ? AND fleet_size = ?",
            values=[row.policy, int(row.fleet_size)],
        )
        pairing = ["replication", "call_id"]
        if not np.array_equal(reference[pairing], calls[pairing]):
            raise RuntimeError(f"simulated_calls holds other calls for {row.policy} than were replayed")
        changes = compare(calls, reference)
        change_s, reference_s = changes["mean_response_change_s"].value, row.mean_response_s
        yield {
            "reference_policy": row.policy,
            "reference_fleet_size": row.fleet_size,
            "is_best_baseline": row.Index in best,
            **interval_cells(changes),
            "mean_response_change_share": change_s / reference_s if reference_s else np.nan,
        }
