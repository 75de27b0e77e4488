"""Softmax exploration inside the compiled loop, with a record of each decision for the policy gradient."""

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
    """The number of decisions recorded, as an array of one entry that kernels can change."""
    uniform_draws: Floats
    """[decision]: drawn beforehand; each picks a station from the softmax."""
    inputs: Floats
    """[decision, station, input]"""
    scores: Floats
    """[decision, station]"""
    station: Ints
    decided_s: Floats
    drive_s: Floats
    """The drive to the station chosen."""


def empty_trajectory(rows: int, station_count: int, input_count: int, rng: np.random.Generator) -> Trajectory:
    """A trajectory with space for `rows` decisions, and their uniform draws."""
    return Trajectory(
        length=np.zeros(1, dtype=np.int64),
        uniform_draws=rng.random(rows),
        inputs=np.zeros((rows, station_count, input_count), dtype=np.float32),
        scores=np.zeros((rows, station_count), dtype=np.float32),
        station=np.zeros(rows, dtype=np.int64),
        decided_s=np.full(rows, np.inf),
        drive_s=np.zeros(rows),
    )


@subkernel
def explore(board: Board, inputs: Floats, scores: Floats, trajectory: Trajectory) -> None:
    """Draw a station from the softmax of the scores, record the decision, and score that station alone 1.

    `inputs` are the network's, as [input, station]. Once the trajectory is full, the scores are left alone.
    """
    decision, clock = trajectory.length[0], board.clock[0]
    if decision == len(trajectory.uniform_draws):
        return
    for station in range(len(scores)):
        if not has_room(board, station):
            scores[station] = _IMPOSSIBLE
        trajectory.scores[decision, station] = scores[station]
        for column in range(len(inputs)):
            trajectory.inputs[decision, station, column] = inputs[column, station]
    chosen = _draw_from_softmax(scores, trajectory.uniform_draws[decision])
    for station in range(len(scores)):
        scores[station] = station == chosen
    trajectory.station[decision], trajectory.decided_s[decision] = chosen, clock.now_s
    trajectory.drive_s[decision] = board.drive_s[clock.unit, chosen]
    trajectory.length[0] += 1


@subkernel
def _draw_from_softmax(scores: Floats, uniform_draw: float) -> int:
    top, total = scores[0], 0.0
    for score in scores:
        top = max(top, score)
    for station in range(len(scores)):
        total += np.exp(scores[station] - top)
        scores[station] = total
    chosen = 0
    while chosen < len(scores) - 1 and scores[chosen] <= uniform_draw * total:
        chosen += 1
    return chosen
