"""The three baselines that learn nothing. Each leaves ties to the engine, which takes the nearest station."""

from collections.abc import Callable

from ems_features.arrays import Floats
from ems_features.compiled import hot_kernel
from models.policies.method import Method
from models.simulator.policy import Policy
from models.simulator.state import Board
from models.simulator.units import has_room


@hot_kernel
def by_lot(board: Board, parameters: None, scores: Floats) -> None:
    with_room = 0
    for station in range(len(scores)):
        scores[station] = with_room
        with_room += has_room(board, station)
    drawn = int(board.clock[0].luck * with_room)
    for station in range(len(scores)):
        scores[station] = -((scores[station] - drawn) % with_room)


@hot_kernel
def by_drive(board: Board, parameters: None, scores: Floats) -> None:
    for station in range(len(scores)):
        scores[station] = -board.drive_s[board.clock[0].unit, station]


@hot_kernel
def by_fewest_units(board: Board, parameters: None, scores: Floats) -> None:
    for station in range(len(scores)):
        scores[station] = -board.posted[station]


def _method(score: Callable[[Board, None, Floats], None]) -> Method:
    return Method(build=lambda training, size, parameters: Policy(score, None, training.start(size)))


RANDOM = _method(by_lot)
NEAREST_STATION = _method(by_drive)
LEAST_AMBULANCES = _method(by_fewest_units)
