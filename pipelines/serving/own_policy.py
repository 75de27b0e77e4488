"""A user's Python policy, set beside the published ones on the same calls."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ems_features.errors import InputError
from models.evaluation.policy_runs import Experiment, replay_policies
from models.evaluation.python_policy import PythonPolicy, checked_fleet_size
from models.evaluation.replay import Trial, workload
from models.evaluation.scores import ALL, Scores, Varied, scorecard
from models.evaluation.view import Viewer
from models.policies.references import BEST_BASELINE, BEST_SIMPLE, TODAYS_POLICIES, Key, references
from models.simulator.simulation import Simulation
from pipelines.config.schema import Config
from pipelines.engine.stage import StageRun
from pipelines.serving.erased_calls import require_calls
from pipelines.serving.published import POLICY_READS, open_model
from pipelines.stages.shared.estimates import estimate_rows
from pipelines.stages.shared.experiment import set_up_experiment
from pipelines.stages.shared.scoreboard import (
    Scoring,
    change_cells,
    result_cells,
    stored_calls,
    stored_scorecard,
)
from pipelines.stages.shared.service import Service, load_service, service_settings
from pipelines.stages.shared.stored_policies import read_parameters
from warehouse.tables.policies import POLICIES, POLICY_RESULTS, SIMULATED_CALLS

_UNRANKED = {"training_objective_s": np.nan, "training_rank": np.nan, "is_recommended": False}
_PAIRING = ["replication", "call_id"]
_REPLAYED = (
    "The data or the code have changed since the published policies were simulated. For a fair comparison "
    "they were replayed beside yours, so their figures may differ from those in policy_results."
)


class _Outcome(NamedTuple):
    """A policy on the test days."""

    row: dict[str, Any]
    """As in `policy_results`."""
    scores: Scores
    calls: pd.DataFrame
    """The `replication` and `call_id` of each call that it was run on."""


class Evaluation(NamedTuple):
    """How a policy did on the test days."""

    results: pd.DataFrame
    """The rows of `policy_results` and the policy's own, by fleet size and then mean response."""
    comparisons: pd.DataFrame
    """Its paired difference from each published policy of that fleet size, and from today's practice."""


def evaluate_beside_published(
    config: Config, policy: PythonPolicy, *, name: str, fleet_size: int | None = None
) -> Evaluation:
    """Simulate the policy on the test days and compare it, at one fleet size or at each published one."""
    with open_model(config, POLICY_READS) as published:
        run, trained, stored = published.run, published.config, published.run.read(POLICY_RESULTS)
        if policy.move_up and not trained.rules.move_up:
            raise InputError(
                "A move_up function was given, but the rules allow no move-ups. "
                "Set rules.move_up = true and run `ems run`, or leave the function out."
            )
        if name in set(stored["policy"]):
            raise InputError(f"{name!r} is the name of a built-in policy. Give yours another.")
        require_calls(run)
        service = load_service(run, service_settings(trained))
        world = service.world
        sizes = world.fleet.sizes if fleet_size is None else (checked_fleet_size(world, fleet_size),)
        evaluator = _Evaluator(
            service, set_up_experiment(service, trained.evaluation.replications), Scoring.of(trained)
        )
        rivals = stored[stored["fleet_size"].isin(sizes) | stored["policy"].isin(TODAYS_POLICIES)]
        is_stored = published.is_reproducible(SIMULATED_CALLS, POLICY_RESULTS)
        published.warn(*[_REPLAYED] * (not is_stored))
        viewer = Viewer(world, service.split.train_start, trained.timezone)
        own = {(name, size): evaluator.simulate(policy, viewer, (name, size)) for size in sizes}
        theirs = _stored(run, rivals) if is_stored else evaluator.replay(run, rivals)
        age = published.policy_age()
    ranked = rivals if is_stored else estimate_rows(POLICY_RESULTS, [one.row for one in theirs.values()])
    own_rows = estimate_rows(POLICY_RESULTS, [outcome.row for outcome in own.values()])
    results = pd.concat([ranked[ranked["fleet_size"].isin(sizes)], own_rows])
    evaluation = Evaluation(
        results.sort_values(["fleet_size", "mean_response_s"], ignore_index=True),
        pd.DataFrame([row for key, ours in own.items() for row in _comparisons(key, ours, ranked, theirs)]),
    )
    for frame in evaluation:
        frame.attrs["model"] = age
    return evaluation


class _Evaluator(NamedTuple):
    """Simulates and scores policies on the test days."""

    service: Service
    experiment: Experiment
    scoring: Scoring

    def simulate(self, policy: PythonPolicy, viewer: Viewer, key: Key) -> _Outcome:
        experiment, start = self.experiment, self.experiment.training.start(key[1])

        def run_trial(trial: Trial) -> list[Simulation]:
            return [policy.simulate(viewer, calls, start, trial.world) for calls in trial.draws]

        finished = run_trial(experiment.trial)
        calls = experiment.labelled(experiment.trial.test_calls(finished))
        varied = experiment.vary(lambda variation: variation.trial.test_calls(run_trial(variation.trial)))
        cells = _UNRANKED | {"kind": "other", "is_baseline": False}
        return self._outcome(key, calls, experiment.trial.test_shifts(finished), varied, cells)

    def replay(self, run: StageRun, results: pd.DataFrame) -> dict[Key, _Outcome]:
        """Simulate the published policies again; they keep their training ranks."""
        rows, fitted = _by_key(results), read_parameters(run.read(POLICIES))
        replays = replay_policies(self.experiment, {key: fitted[key] for key in rows}, run.workers)
        return {
            key: self._outcome(
                key, one.calls, one.shifts, one.varied, {name: row[name] for name in _UNRANKED}
            )
            for (key, row), one in zip(rows.items(), replays, strict=True)
        }

    def _outcome(
        self, key: Key, calls: pd.DataFrame, shifts: pd.DataFrame, varied: Varied, cells: Mapping[str, Any]
    ) -> _Outcome:
        trial, card = self.experiment.trial, scorecard(calls, varied)
        on_duty_s = trial.world.on_duty_s(key[1], *trial.day_edges_s[[0, -1]]) * len(trial.draws)
        row = {
            "policy": key[0],
            "fleet_size": key[1],
            **card[ALL].levels(),
            **workload(calls, on_duty_s, shifts["finished_s"] - shifts["end_s"]),
            **result_cells(key, card, self.scoring),
            **cells,
        }
        met = calls[["replication"]].assign(call_id=self.service.calls["call_id"].to_numpy()[calls["site"]])
        return _Outcome(row, card[ALL], met)


def _by_key(results: pd.DataFrame) -> dict[Key, dict[str, Any]]:
    return {(row["policy"], int(row["fleet_size"])): row for row in results.to_dict("records")}


def _stored(run: StageRun, results: pd.DataFrame) -> dict[Key, _Outcome]:
    outcomes = {}
    for key, row in _by_key(results).items():
        calls = stored_calls(run, key)
        outcomes[key] = _Outcome(row, stored_scorecard(run, key, calls)[ALL], calls[_PAIRING])
    return outcomes


def _comparisons(
    own: Key, ours: _Outcome, results: pd.DataFrame, theirs: Mapping[Key, _Outcome]
) -> Iterator[dict[str, Any]]:
    named = references(results, own[1])
    for key in _by_key(results.sort_values("mean_response_s", kind="stable")):
        if key[1] != own[1] and key[0] not in TODAYS_POLICIES:
            continue
        if not np.array_equal(theirs[key].calls, ours.calls):
            raise RuntimeError(f"simulated_calls holds other calls for {key[0]} than were replayed")
        yield {
            "policy": own[0],
            "fleet_size": own[1],
            "reference_policy": key[0],
            "reference_fleet_size": key[1],
            "is_best_baseline": key == named.get(BEST_BASELINE),
            **change_cells(ours.scores, theirs[key].scores),
            "is_best_simple": key == named.get(BEST_SIMPLE),
            "is_today": key[0] in TODAYS_POLICIES,
        }
