"""Drawing stations from the softmax of their scores in training, and keeping a record of each choice."""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import subkernel
from models.simulator.state import Board
from models.simulator.units import has_room

_IMPOSSIBLE = -1e9


class Trajectory(NamedTuple):
    """The decisions of a training rollout. Rows beyond `length` were never decided."""

    length: Ints
    """One number."""
    lots: Floats
    """Uniform draws that settle the choices."""
    inputs: Floats
    """[decision, station, input]"""
    scores: Floats
    """[decision, station]"""
    station: Ints
    decided_s: Floats
    drive_s: Floats
    """To the station chosen."""


def empty_trail(rows: int, station_count: int, input_count: int, rng: np.random.Generator) -> Trajectory:
    return Trajectory(
        length=np.zeros(1, dtype=np.int64),
        lots=rng.random(rows),
        inputs=np.zeros((rows, station_count, input_count), dtype=np.float32),
        scores=np.zeros((rows, station_count), dtype=np.float32),
        station=np.zeros(rows, dtype=np.int64),
        decided_s=np.full(rows, np.inf),
        drive_s=np.zeros(rows),
    )


@subkernel
def explore(board: Board, inputs: Floats, scores: Floats, trail: Trajectory) -> None:
    """Replace the scores by a drawn choice. `inputs` are the network's, as [input, station]."""
    decision, clock = trail.length[0], board.clock[0]
    if decision == len(trail.lots):
        return
    for station in range(len(scores)):
        if not has_room(board, station):
            scores[station] = _IMPOSSIBLE
        trail.scores[decision, station] = scores[station]
        for column in range(len(inputs)):
            trail.inputs[decision, station, column] = inputs[column, station]
    chosen = _draw_from_softmax(scores, trail.lots[decision])
    for station in range(len(scores)):
        scores[station] = station == chosen
    trail.station[decision], trail.decided_s[decision] = chosen, clock.now_s
    trail.drive_s[decision] = board.drive_s[clock.unit, chosen]
    trail.length[0] += 1


@subkernel
def _draw_from_softmax(scores: Floats, lot: float) -> int:
    top, total = scores[0], 0.0
    for score in scores:
        top = max(top, score)
    for station in range(len(scores)):
        total += np.exp(scores[station] - top)
        scores[station] = total
    chosen = 0
    while chosen < len(scores) - 1 and scores[chosen] <= lot * total:
        chosen += 1
    return chosen
