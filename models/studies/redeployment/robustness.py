"""The studies that replay trained policies under other conditions: load, noise, fleets and crews."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ems_features.errors import InputError
from ems_features.progress import Progress
from models.evaluation.replay import Trial
from models.policies.method import Parameters
from models.policies.registry import METHODS
from models.policies.training import Training
from models.simulator.policy import Policy
from models.studies.redeployment.learning import NETWORKS
from models.studies.redeployment.perturbations import Perturbations, simulate_with
from models.studies.redeployment.settings import ComplianceSettings, NoiseSettings
from models.studies.rows import Row, result_row, run_cases


@dataclass(frozen=True)
class TrainedPolicies:
    """The policies that a run has trained."""

    training: Training
    parameters: Mapping[tuple[str, int], Parameters]
    """By policy and fleet size."""
    best_baseline: Mapping[int, str]
    """By fleet size."""

    def studied(self, size: int) -> list[str]:
        """The best baseline and the networks, where they were trained."""
        names = [self.best_baseline.get(size, ""), *NETWORKS]
        if found := [name for name in names if (name, size) in self.parameters]:
            return found
        raise InputError(
            f"The study needs a baseline, {' or '.join(NETWORKS)}, and none was trained for a fleet of "
            f"{size}. Add one to policies.names."
        )

    def build(self, name: str, size: int, *, trained_size: int | None = None) -> Policy:
        """Build a policy for a fleet size, from what it learned at `trained_size`, by default the same."""
        return METHODS[name].build(self.training, size, self.parameters[name, trained_size or size])


def load(trained: TrainedPolicies, trial: Trial, progress: Progress) -> list[Row]:
    """Each local hour at each fleet size, against the floor."""

    def by_hour(case: tuple[str, int], _: Progress) -> list[Row]:
        labels = {"policy": case[0], "fleet_size": case[1]}
        return [labels | row for row in hourly_rows(trial.run(trained.build(*case)), trial)]

    cases = [(name, size) for size in trained.training.fleet_sizes for name in trained.studied(size)]
    return [row for rows in run_cases(cases, by_hour, progress).values() for row in rows]


def hourly_rows(calls: pd.DataFrame, trial: Trial) -> list[Row]:
    """A replay's calls of each local hour, against the floor."""
    hours = calls.groupby(trial.world.hour_at(calls["received_s"].to_numpy()))
    return [{"hour": hour} | _against_floor(own, trial) for hour, own in hours]


def _against_floor(calls: pd.DataFrame, trial: Trial) -> Row:
    is_in_reach = calls["floor_s"] <= trial.world.target_s[calls["site"]]
    floor_s, floor_share = calls["floor_s"].mean(), is_in_reach.mean()
    return result_row(
        calls,
        calls.assign(response_s=calls["floor_s"], is_on_time=is_in_reach),
        calls_per_hour=len(calls) / trial.replications / (len(trial.day_edges_s) - 1),
        response_ratio=calls["response_s"].mean() / floor_s if floor_s else np.nan,
        on_time_ratio=calls["is_on_time"].mean() / floor_share if floor_share else np.nan,
    )


def fleet_transfer(trained: TrainedPolicies, trial: Trial, progress: Progress) -> list[Row]:
    """Each network at every fleet size, against the one trained for that size."""
    sizes = trained.training.fleet_sizes
    if len(sizes) < 2:
        raise InputError(
            f"The study needs two fleet sizes or more, and there is only {sizes[0]}. "
            "List several in fleet.ambulances, without a roster in fleet.shifts."
        )
    cases = [
        (name, size, trained_size)
        for size in sizes
        for name in trained.studied(size)
        for trained_size in (sizes if name in NETWORKS else [size])
    ]
    replays = run_cases(
        cases, lambda case, _: trial.run(trained.build(*case[:2], trained_size=case[2])), progress
    )
    return [
        result_row(calls, replays[name, size, size], policy=name, fleet_size=size, trained_size=trained_size)
        for (name, size, trained_size), calls in replays.items()
    ]


def travel_noise(
    trained: TrainedPolicies, trial: Trial, settings: NoiseSettings, progress: Progress
) -> list[Row]:
    """Errors in the travel times that a policy is told, against none."""
    perturbations = [Perturbations(error_rate=rate) for rate in (0.0, *settings.error_rates)]
    return _compare_perturbations(trained, trial, perturbations, progress)


def crew_compliance(
    trained: TrainedPolicies, trial: Trial, settings: ComplianceSettings, progress: Progress
) -> list[Row]:
    """Disobeyed orders and delayed ones, against crews who do as they are told."""
    obedient = Perturbations(max_delay_s=settings.max_delay_s)
    disobeying = [obedient._replace(disobey_chance=chance) for chance in settings.disobey_chances]
    delaying = [obedient._replace(delay_chance=chance) for chance in settings.delay_chances]
    return _compare_perturbations(trained, trial, [obedient, *disobeying, *delaying], progress)


def replay_with(perturbations: Perturbations, trial: Trial, policy: Policy) -> pd.DataFrame:
    """As `Trial.run`, under the perturbations. Every policy and setting meets the same random draws."""
    streams = np.random.default_rng([trial.seed, *b"mishaps"]).spawn(trial.replications)
    pairs = zip(trial.draws, streams, strict=True)
    return trial.test_calls(
        [simulate_with(perturbations, trial.world, calls, policy, rng) for calls, rng in pairs]
    )


def _compare_perturbations(
    trained: TrainedPolicies, trial: Trial, perturbations: Sequence[Perturbations], progress: Progress
) -> list[Row]:
    """At the smallest fleet size, with the first as the reference. Stepping holds the GIL, so no threads."""
    size = trained.training.fleet_sizes[0]
    cases = [
        (name, perturbation)
        for name in trained.studied(size)
        for perturbation in dict.fromkeys(perturbations)
    ]
    replays = {}
    for name, perturbation in cases:
        replays[name, perturbation] = replay_with(perturbation, trial, trained.build(name, size))
        progress(len(replays), len(cases))
    return [
        result_row(
            calls, replays[name, perturbations[0]], policy=name, fleet_size=size, **perturbation._asdict()
        )
        for (name, perturbation), calls in replays.items()
    ]
