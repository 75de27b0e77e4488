"""The static baselines: an integer program gives each unit a home, to which it always returns."""

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import hot_kernel
from models.policies import location_programs as programs
from models.policies.method import Fit, Method, Parameters, each_fleet_size
from models.policies.training import Training, unit_stations
from models.simulator.policy import Policy
from models.simulator.simulation import simulate
from models.simulator.state import Board

# At 1 the programs would value no unit at all; an overloaded fleet still needs a plan.
_BUSY_FRACTION_RANGE = (0.01, 0.95)


@hot_kernel
def by_home(board: Board, homes: Ints, scores: Floats) -> None:
    for station in range(len(scores)):
        scores[station] = station == homes[board.clock[0].unit]


def home_policy(units_per_station: Ints | Floats) -> Policy:
    homes = unit_stations(units_per_station)
    return Policy(by_home, homes, homes)


def busy_fraction(training: Training, fleet_size: int) -> float:
    """The share of the training days in which a unit cannot be sent, with homes spread by demand."""
    if fleet_size not in training.busy_fractions:
        calls = training.calls(training.rng("busy fraction"))
        replay = simulate(training.world, calls, home_policy(training.spread_by_demand(fleet_size)))
        training.busy_fractions[fleet_size] = float(np.clip(replay.busy_fraction, *_BUSY_FRACTION_RANGE))
    return training.busy_fractions[fleet_size]


def _fit_mclp(training: Training, size: int) -> Fit:
    covers = training.zone_drive_s <= training.coverage_radius_s
    placed = programs.maximal_covering(covers, training.zone_demand, size)
    return Fit({"units": training.spread_by_demand(size, placed).astype(float)})


def _fit_mexclp(training: Training, size: int) -> Fit:
    covers, busy = training.zone_drive_s <= training.coverage_radius_s, busy_fraction(training, size)
    return _plan(programs.expected_covering(covers, training.zone_demand, size, busy), busy)


def _fit_ertm(training: Training, size: int) -> Fit:
    busy = busy_fraction(training, size)
    return _plan(programs.expected_response(training.zone_drive_s, training.zone_demand, size, busy), busy)


def _plan(units: Ints, busy: float) -> Fit:
    return Fit({"units": units.astype(float), "busy_fraction": np.array(busy)})


def _build(training: Training, size: int, parameters: Parameters) -> Policy:
    return home_policy(parameters["units"])


MCLP = Method(_build, each_fleet_size(_fit_mclp))
MEXCLP = Method(_build, each_fleet_size(_fit_mexclp))
ERTM = Method(_build, each_fleet_size(_fit_ertm))
