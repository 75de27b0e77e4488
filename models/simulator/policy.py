"""What the engine asks of a redeployment policy, and the compiled loop that asks it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import compile_cached, subkernel
from models.simulator import engine
from models.simulator.layout import Layout
from models.simulator.state import Board, Decision, State


@dataclass(frozen=True)
class Policy:
    """A way of placing units that runs inside the compiled loop."""

    score: Callable[[Board, Any, Floats], None]
    """A kernel `(board, parameters, scores)` that fills in each station's score for the unit being placed."""
    parameters: Any
    """An array or a named tuple of them, handed to `score`."""
    start: Ints
    """Each unit's first station; its length is the size of the fleet."""


@subkernel
def best_station(board: Board, scores: Floats) -> int:
    """The highest score wins, and of equals the nearest."""
    best = 0
    for station in range(1, len(scores)):
        is_nearer_equal = scores[station] == scores[best] and board.drive_s[station] < board.drive_s[best]
        if scores[station] > scores[best] or is_nearer_equal:
            best = station
    return best


def follow(policy: Policy, state: State, layout: Layout, answer: int) -> Decision:
    """Answer the pending decision, then let the policy place units until another kind of decision is due."""
    loop = _compiled_loop(layout, Layout(policy.parameters), policy.score.__module__)
    scores = np.zeros(len(state.board.posted))
    return Decision(loop(engine.step, policy.score, state, policy.parameters, scores, answer))


def _loop(step: Any, score: Any, state: State, parameters: Any, scores: Floats, answer: int) -> int:
    while True:
        decision: int = step(state, answer)
        if decision != Decision.UNIT_FREE:
            return decision
        score(state.board, parameters, scores)
        answer = best_station(state.board, scores)


@cache
def _compiled_loop(state: Layout, parameters: Layout, policy_module: str) -> Any:
    """The engine and the policy are called through pointers, so the engine is compiled only once."""
    types, state_type, parameters_type = numba.types, state.numba_type(), parameters.numba_type()
    scores_type = types.float64[::1]
    board_type = state_type.types[State._fields.index("board")]
    step_type = types.FunctionType(types.int64(state_type, types.int64))
    score_type = types.FunctionType(types.void(board_type, parameters_type, scores_type))
    signature = types.int64(step_type, score_type, state_type, parameters_type, scores_type, types.int64)
    loop: Any = compile_cached(_loop, signature, also_using=(policy_module,))
    return loop.get_overload(signature)
