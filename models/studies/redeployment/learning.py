"""The studies that train networks anew, at the smallest fleet size, and replay the test days under them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import pandas as pd

from ems_features.progress import Progress
from models.evaluation.replay import Trial
from models.policies import score_network
from models.policies.hyperparameters import FACTORS, ScoreNetworkSettings
from models.policies.registry import METHODS
from models.policies.training import Training
from models.studies.redeployment.settings import (
    ConvergenceSettings,
    HorizonSettings,
    RewardSettings,
    ShallowSettings,
)
from models.studies.rows import Row, result_row, run_cases

NETWORKS = ("score_network", "gain_network")


def convergence(
    training: Training, trial: Trial, settings: ConvergenceSettings, progress: Progress
) -> list[Row]:
    """Every checkpoint of each network and seed, against the last of its run."""
    from models.policies.policy_gradient import NetworkFit

    # The gain network is usually scored too seldom to show a curve.
    policies = training.settings
    scoring = policies.score_network.model_dump(include={"checkpoints", "checkpoint_calls"})
    often_scored = policies.model_copy(
        update={"gain_network": policies.gain_network.model_copy(update=scoring)}
    )

    def follow_training(case: tuple[str, int], progress: Progress) -> list[Row]:
        (name, seed), size = case, training.fleet_sizes[0]
        seeded = replace(training.for_sizes(size), settings=often_scored, seed=seed)
        fit = METHODS[name].fit(seeded, progress)[size]
        assert isinstance(fit, NetworkFit)
        replays = [trial.run(METHODS[name].build(seeded, size, snapshot)) for snapshot in fit.snapshots]
        return [
            result_row(calls, replays[-1], policy=name, fleet_size=size, seed=seed, episode=point.episode)
            | {"training_response_s": point.mean_response_s}
            for point, calls in zip(fit.curve, replays, strict=True)
        ]

    cases = product(NETWORKS, range(training.seed, training.seed + settings.seeds))
    return [row for rows in run_cases(cases, follow_training, progress).values() for row in rows]


def shallow_models(
    training: Training, trial: Trial, settings: ShallowSettings, progress: Progress
) -> list[Row]:
    """Ridge, lasso and logistic scores, against the network."""
    penalised = product(("ridge", "lasso"), settings.penalties)
    models = [("deep", 0.0), *penalised, ("logistic", 0.0)]
    variants = [{"model": model, "penalty": penalty} for model, penalty in models]
    return _compare_variants(training, trial, variants, progress)


def factors(training: Training, trial: Trial, progress: Progress) -> list[Row]:
    """Every subset of the four factors, against all four."""
    subsets = [subset for count in range(len(FACTORS), 0, -1) for subset in combinations(FACTORS, count)]
    rows = _compare_variants(training, trial, [{"factors": subset} for subset in subsets], progress)
    return [row | {"factors": "+".join(row["factors"])} for row in rows]


def factor_importance(rows: Sequence[Row]) -> dict[str, float]:
    """The paper's measure, best first: the mean response over the pairs and triples that hold a factor."""
    response_s = {tuple(row["factors"].split("+")): row["mean_response_s"].value for row in rows}
    means_s = {}
    for factor in FACTORS:
        holding = [mean_s for held, mean_s in response_s.items() if factor in held and len(held) in (2, 3)]
        means_s[str(factor)] = sum(holding) / len(holding)
    return dict(sorted(means_s.items(), key=lambda entry: entry[1]))


def horizon(training: Training, trial: Trial, settings: HorizonSettings, progress: Progress) -> list[Row]:
    """Every pair of m and k, against the pair in the config."""
    own = training.settings.score_network
    pairs = [
        (own.future_slots, own.transporting_units),
        *product(settings.future_slots, settings.transporting_units),
    ]
    variants = [{"future_slots": slots, "transporting_units": units} for slots, units in pairs]
    return _compare_variants(training, trial, variants, progress)


def reward(training: Training, trial: Trial, settings: RewardSettings, progress: Progress) -> list[Row]:
    """The two papers' rewards, against `policies.objective`."""
    rewards = [("objective", 0.0), ("on_time_count", 0.0), *product(["three_terms"], settings.drive_weights)]
    variants = [{"reward": name, "drive_weight": weight} for name, weight in rewards]
    return _compare_variants(training, trial, variants, progress)


def _compare_variants(
    training: Training, trial: Trial, variants: Sequence[dict[str, Any]], progress: Progress
) -> list[Row]:
    """A variant changes the score network's settings, and labels its row. The first is the reference."""
    size = training.fleet_sizes[0]
    training = training.for_sizes(size)

    def train_and_replay(settings: ScoreNetworkSettings, progress: Progress) -> pd.DataFrame:
        fit = score_network.fit_with(training, settings, progress)[size]
        return trial.run(score_network.build(training, size, fit.parameters))

    labels = {training.settings.score_network.model_copy(update=variant): variant for variant in variants}
    replays = run_cases(labels, train_and_replay, progress)
    reference = next(iter(replays.values()))
    return [result_row(calls, reference, fleet_size=size, **labels[case]) for case, calls in replays.items()]
