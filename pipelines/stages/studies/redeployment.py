"""The experiments of the redeployment papers."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import pandas as pd

from ems_features.errors import InputError
from models.evaluation.replay import Trial
from models.policies.references import BEST_BASELINE, references
from models.policies.training import Training
from models.studies.redeployment import learning, robustness
from models.studies.redeployment.resilience import without_each_station
from models.studies.rows import Row
from pipelines.engine.stage import Frames, Stage, StageRun
from pipelines.stages.shared.estimates import estimate_rows
from pipelines.stages.shared.service import (
    load_service,
)
from pipelines.stages.shared.simulation_study import StudySetup, simulation_study
from pipelines.stages.shared.stored_policies import read_parameters
from warehouse.schema import Table
from warehouse.tables import study_policies as tables
from warehouse.tables.inputs import STATIONS
from warehouse.tables.policies import POLICIES, POLICY_RESULTS

_STORED = (POLICIES, POLICY_RESULTS)
_TRAINING, _REPLAYING = "Training the variants", "Replaying the test days"


def _experiment(
    table: Table, also_reads: Sequence[Table] = ()
) -> Callable[[Callable[[StageRun, StudySetup[Any]], Sequence[Row]]], Stage]:
    """Declare a study with one table, whose function returns that table's rows."""

    def declare(rows_of: Callable[[StageRun, StudySetup[Any]], Sequence[Row]]) -> Stage:
        compute = wraps(rows_of)(lambda run, setup: {table: estimate_rows(table, rows_of(run, setup))})
        return simulation_study(table, also_reads=also_reads)(compute)

    return declare


@_experiment(tables.STUDY_CONVERGENCE)
def convergence(run: StageRun, setup: StudySetup[Any]) -> Sequence[Row]:
    """Score the networks on the test days as they train."""
    return learning.convergence(*_untrained(run, setup), setup.study, run.progress(_TRAINING))


@_experiment(tables.STUDY_SHALLOW_MODELS)
def shallow_models(run: StageRun, setup: StudySetup[Any]) -> Sequence[Row]:
    """Train ridge, lasso and logistic scores in place of the score network."""
    return learning.shallow_models(*_untrained(run, setup), setup.study, run.progress(_TRAINING))


@_experiment(tables.STUDY_FACTORS)
def factors(run: StageRun, setup: StudySetup[Any]) -> Sequence[Row]:
    """Train the score network on each subset of its factors."""
    rows = learning.factors(*_untrained(run, setup), run.progress(_TRAINING))
    ranking = ", ".join(f"{name} {mean_s:.0f} s" for name, mean_s in learning.factor_importance(rows).items())
    run.note(f"Mean response over the pairs and triples that hold each factor: {ranking}.")
    return rows


@_experiment(tables.STUDY_HORIZON)
def horizon(run: StageRun, setup: StudySetup[Any]) -> Sequence[Row]:
    """Train the score network with each m (half hours of forecast) and k (transporting units)."""
    return learning.horizon(*_untrained(run, setup), setup.study, run.progress(_TRAINING))


@_experiment(tables.STUDY_REWARD)
def reward(run: StageRun, setup: StudySetup[Any]) -> Sequence[Row]:
    """Train the score network for each reward."""
    return learning.reward(*_untrained(run, setup), setup.study, run.progress(_TRAINING))


@_experiment(tables.STUDY_LOAD, _STORED)
def load(run: StageRun, setup: StudySetup[Any]) -> Sequence[Row]:
    """Compare each hour's responses with the floor, at which every nearest station always has a unit."""
    return robustness.load(*_trained(run, setup), run.progress(_REPLAYING))


@_experiment(tables.STUDY_TRAVEL_NOISE, _STORED)
def travel_noise(run: StageRun, setup: StudySetup[Any]) -> Sequence[Row]:
    """Give the policies travel times with errors."""
    return robustness.travel_noise(*_trained(run, setup), setup.study, run.progress(_REPLAYING))


@_experiment(tables.STUDY_FLEET_TRANSFER, _STORED)
def fleet_transfer(run: StageRun, setup: StudySetup[Any]) -> Sequence[Row]:
    """Use each network at the fleet sizes that it was not trained for."""
    return robustness.fleet_transfer(*_trained(run, setup), run.progress(_REPLAYING))


@_experiment(tables.STUDY_CREW_COMPLIANCE, _STORED)
def crew_compliance(run: StageRun, setup: StudySetup[Any]) -> Sequence[Row]:
    """Let crews disobey or delay their orders."""
    return robustness.crew_compliance(*_trained(run, setup), setup.study, run.progress(_REPLAYING))


@simulation_study(tables.STUDY_RESILIENCE, also_reads=_STORED)
def resilience(run: StageRun, setup: StudySetup[Any]) -> Frames:
    """Replay the test days without each station."""
    trained, trial = _trained(run, setup)
    fleet, results = trial.world.fleet, run.read(POLICY_RESULTS).sort_values("training_rank", kind="stable")
    keys = [
        (name, size)
        for size in dict.fromkeys(setup.study.fleet_sizes or [fleet.current_size or fleet.sizes[0]])
        for name in _chosen_policies(results, size, setup.study.policies)
    ]
    names = dict(run.read(STATIONS, ["station_id", "name"]).to_numpy())
    rows = [
        row | {"station_name": names[row["station_id"]]}
        for row in without_each_station(trained, trial, keys, run.progress(_REPLAYING))
    ]
    table = estimate_rows(tables.STUDY_RESILIENCE, rows).sort_values(
        ["policy", "fleet_size", "mean_response_change_s"], ascending=[True, True, False], na_position="first"
    )
    return {tables.STUDY_RESILIENCE: table}


def _chosen_policies(results: pd.DataFrame, size: int, names: Sequence[str]) -> Sequence[str]:
    trained = list(results.loc[results["fleet_size"] == size, "policy"])
    if not trained:
        raise InputError(f"studies.resilience.fleet_sizes has {size}. Add it to fleet.ambulances too.")
    if missing := [name for name in names if name not in trained]:
        raise InputError(
            f"studies.resilience.policies names {missing[0]}, but with {size} units only these are trained: "
            f"{', '.join(sorted(trained))}. Choose among them, or add to policies.names."
        )
    return list(dict.fromkeys(names)) or trained[:1]


def _untrained(run: StageRun, setup: StudySetup[Any]) -> tuple[Training, Trial]:
    service = load_service(run, setup.service)
    return service.training(), service.trial(setup.replications)


def _trained(run: StageRun, setup: StudySetup[Any]) -> tuple[robustness.TrainedPolicies, Trial]:
    training, trial = _untrained(run, setup)
    results = run.read(POLICY_RESULTS)
    named = {size: references(results, size) for size in training.fleet_sizes}
    best = {size: found[BEST_BASELINE][0] for size, found in named.items() if BEST_BASELINE in found}
    return robustness.TrainedPolicies(training, read_parameters(run.read(POLICIES)), best), trial
