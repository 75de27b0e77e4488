"""The studies that replay trained policies under other conditions: load, noise, fleets and crews.

For wrong travel times and crews that disobey or set off late, the engine is stepped from Python one decision
at a time, so that any policy can be tested.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Records
from ems_features.errors import InputError
from ems_features.progress import Progress
from models.evaluation.replay import Trial
from models.policies.method import Parameters
from models.policies.registry import METHODS
from models.policies.training import Training
from models.simulator import units
from models.simulator.policy import Policy
from models.simulator.simulation import Simulation
from models.simulator.state import NOBODY, Board, Decision
from models.simulator.world import World
from models.studies.redeployment.learning import NETWORKS
from models.studies.redeployment.settings import ComplianceSettings, NoiseSettings
from models.studies.rows import Row, result_row, run_cases


class Perturbations(NamedTuple):
    """What goes wrong; by default nothing."""

    error_rate: float = 0.0
    """The standard deviation of a travel time that the policy is told, over the true time."""
    disobey_chance: float = 0.0
    delay_chance: float = 0.0
    max_delay_s: float = 0.0


def simulate_with(
    perturbations: Perturbations, world: World, calls: Records, policy: Policy, rng: np.random.Generator
) -> Simulation:
    """Run to the end under the perturbations. Units are dispatched, and drive, by the true times."""
    simulation = Simulation(world, calls, policy.start, offers_moves=policy.move_up is not None)
    board, (noise_rng, crew_rng) = simulation.board, rng.spawn(2)
    told = board._replace(drive_s=board.drive_s.copy(), facility_s=board.facility_s.copy())
    if not board.rules.moves_per_call:
        policy = replace(policy, move_up=None)  # never asked, so not worth compiling
    policy, decision = policy.compiled_for(told), simulation.step()
    while decision != Decision.DONE:
        blur_times(board, told, perturbations.error_rate, noise_rng)
        unit, station = _order(policy, told, decision)
        disobeys, where, delays, how_long = crew_rng.random(4)
        if unit != NOBODY and disobeys < perturbations.disobey_chance:
            with_room = np.flatnonzero(board.posted < board.capacity)
            station = int(with_room[int(where * len(with_room))])
        if unit == NOBODY or station == board.units[unit]["station"]:
            decision = simulation.step(NOBODY)
        elif delays < perturbations.delay_chance:
            decision = step_late(simulation, unit, station, how_long * perturbations.max_delay_s)
        else:
            is_move = decision == Decision.MOVE_UP
            decision = simulation.step(unit * world.station_count + station if is_move else station)
    return simulation


def blur_times(board: Board, told: Board, error_rate: float, rng: np.random.Generator) -> None:
    """Copy the units' and hospitals' drives from `board` into `told`, each with its own normal error."""
    clock, stations = board.clock[0], len(board.posted)
    asked = slice(None) if clock["decision"] == Decision.MOVE_UP else clock["unit"]
    from_hospitals = np.s_[clock["period"], stations:, :stations]
    for true_s, told_s in (
        (board.drive_s[asked], told.drive_s[asked]),
        (board.facility_s[from_hospitals], told.facility_s[from_hospitals]),
    ):
        told_s[:] = true_s * np.maximum(rng.normal(1, error_rate, true_s.shape), 0) if error_rate else true_s


def step_late(simulation: Simulation, unit: int, station: int, delay_s: float) -> Decision:
    """Answer the pending decision with a unit that is posted at once, but cannot set off until later."""
    simulation.call_kernel(units.send_to_station, unit, station)
    duty = simulation.state.duties[unit]
    duty["departs_s"] += delay_s
    duty["next_event_s"] += delay_s
    simulation.board.units[unit]["arrives_s"] += delay_s
    if simulation.clock["decision"] == Decision.MOVE_UP:
        simulation.clock["moves_left"] -= 1
    simulation.clock["decision"] = Decision.DONE  # answered, so the engine must not send the unit again
    return simulation.step()


def _order(policy: Policy, board: Board, decision: Decision) -> tuple[int, int]:
    """The unit and its station, chosen as the compiled loop does."""
    if decision == Decision.MOVE_UP and policy.move_up:
        return policy.move_up(board, policy.parameters)
    unit, scores = int(board.clock[0]["unit"]), np.zeros(len(board.posted))
    policy.score(board, policy.parameters, scores)
    return unit, int(np.lexsort((board.drive_s[unit], -scores, board.posted >= board.capacity))[0])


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
