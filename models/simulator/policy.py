"""What the engine asks of a redeployment policy, and the compiled loop that asks it.

Working out the Numba type of a tuple of arrays takes longer than simulating a day. Compiled entry points are
therefore looked up by a cheaper `Layout`, and called without Numba's own dispatch.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numba
import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import compile_cached, hot_kernel, subkernel
from models.simulator import engine
from models.simulator.state import NOBODY, Board, Decision, State
from models.simulator.units import has_room


class Layout:
    """Equal for two values only if Numba gives them the same type."""

    def __init__(self, value: Any) -> None:
        self._example = value
        self._key = _describe(value)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key == other._key

    def numba_type(self) -> Any:
        """The value's Numba type, which is slow to work out."""
        return numba.typeof(self._example)


def _describe(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
    return (type(value), *map(_describe, value)) if isinstance(value, tuple) else type(value)


@dataclass(frozen=True)
class Policy:
    """A way of placing units that runs inside the compiled loop."""

    score: Callable[[Board, Any, Floats], None]
    """A kernel `(board, parameters, scores)` that fills in each station's score for the unit being placed."""
    parameters: Any
    """An array or a named tuple of them, handed to the kernels."""
    start: Ints
    """Each unit's first station; its length is the size of the fleet. A roster overrides it."""
    move_up: Callable[[Board, Any], tuple[int, int]] | None = None
    """A kernel `(board, parameters)` that gives a unit that `may_move` and a station with room, or NOBODY."""

    def compiled_for(self, board: Board) -> "Policy":
        """A copy to call from Python, on boards of this one's type.

        Its kernels skip Numba's typing of the arguments, which takes far longer than a decision.
        """
        types = numba.typeof(board), numba.typeof(self.parameters)
        score: Any = self.score
        move_up: Any = self.move_up
        return replace(
            self,
            score=score.compile((*types, numba.float64[::1])),
            move_up=move_up.compile(types) if move_up else None,
        )


@subkernel
def best_station(board: Board, scores: Floats) -> int:
    """The station with room that scores highest; of equal scores, the nearest."""
    best, drive_s = NOBODY, board.drive_s[board.clock[0].unit]
    for station in range(len(scores)):
        if has_room(board, station) and (
            best == NOBODY
            or scores[station] > scores[best]
            or (scores[station] == scores[best] and drive_s[station] < drive_s[best])
        ):
            best = station
    return best


@subkernel
def is_allowed_move(board: Board, unit: int, station: int) -> bool:
    """Whether the unit may move up now, and the station is another one that has room."""
    if not (0 <= unit < len(board.units) and 0 <= station < len(board.posted)):
        return False
    return bool(
        board.units[unit].may_move and board.units[unit].station != station and has_room(board, station)
    )


def follow(policy: Policy, state: State, layout: Layout, answer: int) -> Decision:
    """Answer the pending decision, then let the policy place units until another kind of decision is due."""
    loop = _compiled_loop(layout, Layout(policy.parameters), policy.score.__module__)
    scores, move_up = np.zeros(len(state.board.posted)), policy.move_up or _never_move
    return Decision(loop(engine.step, policy.score, move_up, state, policy.parameters, scores, answer))


@hot_kernel
def _never_move(board: Board, parameters: Any) -> tuple[int, int]:
    return NOBODY, NOBODY


def _loop(
    step: Any, score: Any, move_up: Any, state: State, parameters: Any, scores: Floats, answer: int
) -> int:
    while True:
        decision: int = step(state, answer)
        if decision == Decision.UNIT_FREE:
            score(state.board, parameters, scores)
            answer = best_station(state.board, scores)
        elif decision == Decision.MOVE_UP:
            unit, station = move_up(state.board, parameters)
            if unit != NOBODY and not is_allowed_move(state.board, unit, station):
                raise ValueError("The policy proposed a move-up that the rules forbid")
            answer = NOBODY if unit == NOBODY else unit * len(scores) + station
        else:
            return decision


@cache
def _compiled_loop(state: Layout, parameters: Layout, policy_module: str) -> Any:
    """The engine and the policy are called through pointers, so the engine is compiled only once."""
    types, state_type, parameters_type = numba.types, state.numba_type(), parameters.numba_type()
    scores_type = types.float64[::1]
    board_type = state_type.types[State._fields.index("board")]
    kernels = (
        types.FunctionType(types.int64(state_type, types.int64)),
        types.FunctionType(types.void(board_type, parameters_type, scores_type)),
        types.FunctionType(types.UniTuple(types.int64, 2)(board_type, parameters_type)),
    )
    signature = types.int64(*kernels, state_type, parameters_type, scores_type, types.int64)
    loop: Any = compile_cached(_loop, signature, also_using=(policy_module,))
    return loop.get_overload(signature)
