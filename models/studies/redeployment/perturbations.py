"""Simulating a policy that is told wrong travel times, or whose crews disobey or set off late.

The engine is stepped from Python, one decision at a time, so that any policy can be put through it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Records
from models.simulator import units
from models.simulator.policy import Policy
from models.simulator.simulation import Simulation
from models.simulator.state import NOBODY, Board, Decision
from models.simulator.world import World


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
