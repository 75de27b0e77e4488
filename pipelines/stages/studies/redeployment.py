"""The experiments of the redeployment papers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ems_features.errors import InputError
from models.evaluation.replay import Trial
from models.policies.references import BEST_BASELINE, references
from models.policies.training import Training
from models.studies.redeployment import learning, robustness
from models.studies.redeployment.resilience import without_each_station
from models.studies.rows import Row
from pipelines.engine.stage import Frames, Stage, StageRun, study
from pipelines.stages.shared.estimates import estimate_rows
from pipelines.stages.shared.service import (
    SERVICE_OPTIONAL_READS,
    SERVICE_READS,
    ServiceSettings,
    load_service,
    service_settings,
)
from pipelines.stages.shared.stored_policies import read_parameters
from warehouse.schema import Table
from warehouse.tables import study_policies as tables
from warehouse.tables.inputs import STATIONS
from warehouse.tables.policies import POLICIES, POLICY_RESULTS

_STORED = (POLICIES, POLICY_RESULTS)
_TRAINING, _REPLAYING = "Training the variants", "Replaying the test days"


class _Settings(NamedTuple):
    service: ServiceSettings
    replications: int
    study: Any
    """Its table under [studies], or None."""


def _study(
    table: Table, also_reads: Sequence[Table] = ()
) -> Callable[[Callable[[StageRun, Any], Frames]], Stage]:
    return lambda compute: study(
        reads=[*SERVICE_READS, *also_reads],
        optional_reads=SERVICE_OPTIONAL_READS,
        writes=[table],
        needs_simulator=True,
        settings=lambda config: _Settings(
            service_settings(config), config.evaluation.replications, config.studies.of(compute.__name__)
        ),
    )(compute)


@_study(tables.STUDY_CONVERGENCE)
def convergence(run: StageRun, chosen: _Settings) -> Frames:
    """Score the networks on the test days as they train."""
    rows = learning.convergence(*_untrained(run, chosen), chosen.study, run.progress(_TRAINING))
    return as_frames(tables.STUDY_CONVERGENCE, rows)


@_study(tables.STUDY_SHALLOW_MODELS)
def shallow_models(run: StageRun, chosen: _Settings) -> Frames:
    """Train ridge, lasso and logistic scores in place of the score network."""
    rows = learning.shallow_models(*_untrained(run, chosen), chosen.study, run.progress(_TRAINING))
    return as_frames(tables.STUDY_SHALLOW_MODELS, rows)


@_study(tables.STUDY_FACTORS)
def factors(run: StageRun, chosen: _Settings) -> Frames:
    """Train the score network on each subset of its factors."""
    rows = learning.factors(*_untrained(run, chosen), run.progress(_TRAINING))
    ranking = ", ".join(f"{name} {mean_s:.0f} s" for name, mean_s in learning.factor_importance(rows).items())
    run.note(f"Mean response over the pairs and triples that hold each factor: {ranking}.")
    return as_frames(tables.STUDY_FACTORS, rows)


@_study(tables.STUDY_HORIZON)
def horizon(run: StageRun, chosen: _Settings) -> Frames:
    """Train the score network with each m and k."""
    rows = learning.horizon(*_untrained(run, chosen), chosen.study, run.progress(_TRAINING))
    return as_frames(tables.STUDY_HORIZON, rows)


@_study(tables.STUDY_REWARD)
def reward(run: StageRun, chosen: _Settings) -> Frames:
    """Train the score network for each reward."""
    rows = learning.reward(*_untrained(run, chosen), chosen.study, run.progress(_TRAINING))
    return as_frames(tables.STUDY_REWARD, rows)


@_study(tables.STUDY_LOAD, _STORED)
def load(run: StageRun, chosen: _Settings) -> Frames:
    """Set each hour's responses against the floor."""
    return as_frames(tables.STUDY_LOAD, robustness.load(*_trained(run, chosen), run.progress(_REPLAYING)))


@_study(tables.STUDY_TRAVEL_NOISE, _STORED)
def travel_noise(run: StageRun, chosen: _Settings) -> Frames:
    """Tell the policies wrong travel times."""
    rows = robustness.travel_noise(*_trained(run, chosen), chosen.study, run.progress(_REPLAYING))
    return as_frames(tables.STUDY_TRAVEL_NOISE, rows)


@_study(tables.STUDY_FLEET_TRANSFER, _STORED)
def fleet_transfer(run: StageRun, chosen: _Settings) -> Frames:
    """Use each network at the fleet sizes that it was not trained for."""
    rows = robustness.fleet_transfer(*_trained(run, chosen), run.progress(_REPLAYING))
    return as_frames(tables.STUDY_FLEET_TRANSFER, rows)


@_study(tables.STUDY_CREW_COMPLIANCE, _STORED)
def crew_compliance(run: StageRun, chosen: _Settings) -> Frames:
    """Let crews disobey or delay their orders."""
    rows = robustness.crew_compliance(*_trained(run, chosen), chosen.study, run.progress(_REPLAYING))
    return as_frames(tables.STUDY_CREW_COMPLIANCE, rows)


@_study(tables.STUDY_RESILIENCE, _STORED)
def resilience(run: StageRun, chosen: _Settings) -> Frames:
    """Replay the test days without each station."""
    trained, trial = _trained(run, chosen)
    fleet, results = trial.world.fleet, run.read(POLICY_RESULTS).sort_values("training_rank", kind="stable")
    keys = [
        (name, size)
        for size in dict.fromkeys(chosen.study.fleet_sizes or [fleet.current_size or fleet.sizes[0]])
        for name in _chosen_policies(results, size, chosen.study.policies)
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


def as_frames(table: Table, rows: Sequence[Row]) -> Frames:
    return {table: estimate_rows(table, rows)}


def _untrained(run: StageRun, chosen: _Settings) -> tuple[Training, Trial]:
    service = load_service(run, chosen.service)
    return service.training(), service.trial(chosen.replications)


def _trained(run: StageRun, chosen: _Settings) -> tuple[robustness.TrainedPolicies, Trial]:
    training, trial = _untrained(run, chosen)
    results = run.read(POLICY_RESULTS)
    named = {size: references(results, size) for size in training.fleet_sizes}
    best = {size: found[BEST_BASELINE][0] for size, found in named.items() if BEST_BASELINE in found}
    return robustness.TrainedPolicies(training, read_parameters(run.read(POLICIES)), best), trial
