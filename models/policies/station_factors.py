"""The four factors of Ji et al. (2019) that describe a station to a network, scaled to about ±1."""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats
from ems_features.compiled import subkernel
from ems_features.local_time import SLOT_S
from models.policies.training import Training
from models.simulator.state import Board, Status

_NO_UNIT_S = 7200.0
_DRIVE_SCALE_S = 400.0
_RETURN_SCALE_S = 1200.0


class StationFactors(NamedTuple):
    """The shape and scale of the network's inputs: the paper's m and k, and the usual demand."""

    future_slots: int
    transporting_units: int
    usual_calls: float
    """The mean expected calls per station and slot."""

    @classmethod
    def load(cls, stored: Floats) -> "StationFactors":
        """Read the three fields back from the array that a fit stores."""
        return cls(int(stored[0]), int(stored[1]), float(stored[2]))

    @property
    def width(self) -> int:
        """The number of inputs for each station."""
        return self.future_slots + 2 + self.transporting_units


def usual_calls(training: Training) -> float:
    """The mean expected calls per station and half hour, over the training days."""
    return float(training.world.expected_calls[: int(training.end_s / SLOT_S)].mean(dtype=np.float64))


@subkernel
def fill_factors(board: Board, factors: StationFactors, inputs: Floats) -> None:
    """Fill [factor, station] with: expected calls, units there, the drive there, and the soonest returns."""
    slots, last_slot = factors.future_slots, len(board.expected_calls) - 1
    for ahead in range(slots):
        expected = board.expected_calls[min(board.clock[0].slot + ahead, last_slot)]
        for station in range(len(expected)):
            inputs[ahead, station] = 2 * np.sqrt(expected[station] / factors.usual_calls) - 2
    for station in range(len(board.posted)):
        inputs[slots, station] = board.posted[station] - 0.5
        inputs[slots + 1, station] = board.drive_s[board.clock[0].unit, station] / _DRIVE_SCALE_S - 1.5
    _fill_soonest_returns(board, inputs[slots + 2 : slots + 2 + factors.transporting_units])


@subkernel
def _fill_soonest_returns(board: Board, soonest: Floats) -> None:
    """[rank, station]: when the units with a patient aboard could be there, expecting a mean handover."""
    clock, ranks, stations = board.clock[0], len(soonest), len(board.posted)
    for rank in range(ranks):
        for station in range(stations):
            soonest[rank, station] = _NO_UNIT_S
    for unit in board.units:
        if unit.status == Status.TO_HOSPITAL or unit.status == Status.AT_HOSPITAL:
            free_in_s = max(unit.arrives_s + board.rules.mean_handover_s - clock.now_s, 0.0)
            for station in range(stations):
                time_s = (
                    free_in_s
                    + board.rules.posting_factor * board.facility_s[clock.period, unit.facility, station]
                )
                for rank in range(ranks):
                    if time_s < soonest[rank, station]:
                        time_s, soonest[rank, station] = soonest[rank, station], time_s
    # On a log scale, so that the 2 h standing for "none" does not dwarf the real times.
    for rank in range(ranks):
        for station in range(stations):
            soonest[rank, station] = np.log(soonest[rank, station] / _RETURN_SCALE_S + 0.25)
