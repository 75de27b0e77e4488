"""A user's Python policy, set beside the published ones on the same calls."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ems_features.errors import InputError
from models.evaluation import Trial, workload
from models.intervals import Estimate
from models.policies.replaying import Experiment
from models.python_policy import PythonPolicy, checked_fleet_size
from models.references import BEST_BASELINE, BEST_SIMPLE, TODAYS_POLICIES, references
from models.scores import ALL, Scorecard, Scores, scorecard
from models.simulator.simulation import Simulation
from models.view import Viewer
from pipelines.config import Config
from pipelines.serving.published import published_run
from pipelines.stage import StageRun
from pipelines.stage_support.estimates import estimate_rows
from pipelines.stage_support.experiment import set_up_experiment
from pipelines.stage_support.scoreboard import (
    SCORED_READS,
    Scoring,
    change_cells,
    result_cells,
    stored_calls,
    stored_scorecard,
)
from pipelines.stage_support.service import SERVICE_READS, load_service, service_settings
from warehouse.tables.policies import POLICY_RESULTS

_UNRANKED = {"training_objective_s": np.nan, "training_rank": np.nan, "is_recommended": False}


class Evaluation(NamedTuple):
    """How a policy did on the test days."""

    results: pd.DataFrame
    """The rows of `policy_results` and the policy's own, by fleet size and then mean response."""
    comparisons: pd.DataFrame
    """Its paired difference from each published policy of that fleet size, and from today's practice."""


def evaluate_beside_published(
    config: Config, policy: PythonPolicy, *, name: str, fleet_size: int | None = None
) -> Evaluation:
    """At one fleet size, or else at each of the config's."""
    if policy.move_up and not config.rules.move_up:
        raise InputError(
            "A move_up function was given, but the rules allow no move-ups. "
            "Set rules.move_up = true and run `ems run`, or leave the function out."
        )
    with published_run(config, [*SERVICE_READS, *SCORED_READS, POLICY_RESULTS], allows_held=False) as run:
        published = run.read(POLICY_RESULTS)
        if name in set(published["policy"]):
            raise InputError(f"{name!r} is the name of a built-in policy. Give yours another.")
        service = load_service(run, service_settings(config))
        world, experiment = service.world, set_up_experiment(service, config.evaluation.replications)
        viewer = Viewer(world, service.split.train_start, config.timezone)
        sizes = world.fleet.sizes if fleet_size is None else (checked_fleet_size(world, fleet_size),)
        rows, comparisons = [], []
        for size in sizes:
            calls, card, load = _replay(policy, viewer, experiment, size)
            calls["call_id"] = service.calls["call_id"].to_numpy()[calls["site"]]
            key, cells = (
                {"policy": name, "fleet_size": size},
                result_cells((name, size), card, Scoring.of(config)),
            )
            rows.append(
                key | card[ALL].levels() | load | cells | {"kind": "other", "is_baseline": False} | _UNRANKED
            )
            comparisons += [key | row for row in _comparisons(run, published, calls, card[ALL], size)]
    own = estimate_rows(POLICY_RESULTS, rows)
    results = pd.concat([published[published["fleet_size"].isin(sizes)], own])
    order = ["fleet_size", "mean_response_s"]
    return Evaluation(results.sort_values(order, ignore_index=True), pd.DataFrame(comparisons))


def _replay(
    policy: PythonPolicy, viewer: Viewer, experiment: Experiment, size: int
) -> tuple[pd.DataFrame, Scorecard, dict[str, float | Estimate]]:
    """The policy's test calls, their scores with those of the variations, and its workload."""
    start = experiment.training.start(size)

    def play(trial: Trial) -> list[Simulation]:
        return [policy.simulate(viewer, calls, start, trial.world) for calls in trial.draws]

    finished = play(experiment.trial)
    calls = experiment.labelled(experiment.trial.test_calls(finished))
    varied = experiment.vary(lambda variation: variation.trial.test_calls(play(variation.trial)))
    return calls, scorecard(calls, varied), _workload(experiment.trial, finished, calls, size)


def _workload(
    trial: Trial, finished: list[Simulation], calls: pd.DataFrame, size: int
) -> dict[str, float | Estimate]:
    on_duty_s = trial.world.on_duty_s(size, *trial.day_edges_s[[0, -1]]) * len(finished)
    shifts = trial.test_shifts(finished)
    return workload(calls, on_duty_s, shifts["finished_s"] - shifts["end_s"])


def _comparisons(
    run: StageRun, published: pd.DataFrame, calls: pd.DataFrame, scores: Scores, size: int
) -> Iterator[dict[str, Any]]:
    ranked, named = published.sort_values("mean_response_s", kind="stable"), references(published, size)
    for row in ranked[(ranked["fleet_size"] == size) | ranked["policy"].isin(TODAYS_POLICIES)].itertuples():
        key = (row.policy, int(row.fleet_size))
        theirs, pairing = stored_calls(run, key), ["replication", "call_id"]
        if not np.array_equal(theirs[pairing], calls[pairing]):
            raise RuntimeError(f"simulated_calls holds other calls for {row.policy} than were replayed")
        yield {
            "reference_policy": row.policy,
            "reference_fleet_size": row.fleet_size,
            "is_best_baseline": key == named.get(BEST_BASELINE),
            **change_cells(scores, stored_scorecard(run, key, theirs)[ALL]),
            "is_best_simple": key == named.get(BEST_SIMPLE),
            "is_today": row.policy in TODAYS_POLICIES,
        }
