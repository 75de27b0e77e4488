"""The published policies: which to follow, and what its compiled kernels say of a board."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numba
import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from ems_features.compiled import hot_kernel
from ems_features.errors import InputError
from models.policies.method import Gains, Method, Parameters
from models.policies.references import AS_RECORDED, CURRENT_PLAN, RANDOM
from models.policies.registry import METHODS
from models.policies.training import Training
from models.simulator.policy import Policy, best_station
from models.simulator.state import NEVER, NOBODY, Board


class Evaluated(NamedTuple):
    """A row of `policy_results`."""

    policy: str
    fleet_size: int
    mean_response_s: float
    on_time_share: float


@dataclass
class LivePolicy:
    """A built policy. Its parameters hold scratch space, so it serves one board at a time."""

    evaluated: Evaluated
    policy: Policy
    _compiled: tuple[Policy, Any] | None = None

    @property
    def method(self) -> Method:
        """The policy's declaration."""
        return METHODS[self.evaluated.policy]

    @property
    def score_meaning(self) -> str:
        """What the scores of `rank` measure."""
        meaning = self.method.score_meaning
        return meaning if isinstance(meaning, str) else meaning(self.policy)

    @property
    def gains(self) -> Gains | None:
        """As of the latest `rank` or `move_up`; None for a policy that estimates no gains."""
        return self.method.gains(self.policy) if self.method.gains else None

    def rank(self, board: Board) -> tuple[Ints, Floats]:
        """The stations with room for `clock.unit`, the best first, and every station's score."""
        (policy, fill_order), scores = self._entry_points(board), np.zeros(len(board.posted))
        policy.score(board, policy.parameters, scores)
        order = np.zeros(np.count_nonzero(board.posted < board.capacity), dtype=np.int64)
        fill_order(board, scores.copy(), order)
        return order, scores

    def move_up(self, board: Board) -> tuple[int, int]:
        """The unit to move up and its new station, or NOBODY for both."""
        policy, _ = self._entry_points(board)
        return policy.move_up(board, policy.parameters) if policy.move_up else (NOBODY, NOBODY)

    def _entry_points(self, board: Board) -> tuple[Policy, Any]:
        """The policy and `_fill_order`, compiled once for the board's type."""
        if self._compiled is None:
            fill_order: Any = _fill_order
            signature = numba.typeof(board), numba.float64[::1], numba.int64[::1]
            self._compiled = self.policy.compiled_for(board), fill_order.compile(signature)
        return self._compiled


@hot_kernel
def _fill_order(board: Board, scores: Floats, order: Ints) -> None:
    """What the engine would choose, then what it would choose without that station, and so on."""
    for rank in range(len(order)):
        order[rank] = best_station(board, scores)
        scores[order[rank]] = -NEVER


class Policies:
    """The published policies. Each is built when it is first asked for."""

    def __init__(
        self, training: Training, fitted: Mapping[tuple[str, int], Parameters], results: pd.DataFrame
    ) -> None:
        self.training, self._fitted, self._results = training, fitted, results
        self._built: dict[Evaluated, LivePolicy] = {}

    def choose(self, name: str | None, on_duty: int) -> LivePolicy:
        """That policy, or else the recommended one, at the fleet size nearest to the units on duty."""
        chosen = min(self._candidates(name), key=lambda row: (abs(row.fleet_size - on_duty), row.fleet_size))
        if chosen not in self._built:
            parameters = self._fitted[chosen.policy, chosen.fleet_size]
            policy = METHODS[chosen.policy].build(self.training, chosen.fleet_size, parameters)
            self._built[chosen] = LivePolicy(chosen, policy)
        return self._built[chosen]

    @cached_property
    def _best_first(self) -> list[Evaluated]:
        ranked = self._results.sort_values("training_rank", kind="stable")
        return [Evaluated(*row) for row in ranked[list(Evaluated._fields)].to_numpy().tolist()]

    def _candidates(self, name: str | None) -> list[Evaluated]:
        usable = [row for row in self._best_first if row.policy != RANDOM]
        if found := [row for row in usable if name is None or row.policy == name]:
            return found
        if name == RANDOM or name is None:
            cause = f"The policy {RANDOM} posts by chance. It is a yardstick for others, and gives no advice."
        elif name == CURRENT_PLAN:
            cause = "There is no current_plan. Set fleet.current_plan or fleet.shifts, and run `ems run`."
        elif name == AS_RECORDED:
            cause = 'There is no as_recorded. Set fleet.roster = "recorded", and run `ems run`.'
        elif name in list(METHODS):
            cause = f"The policy {name} was not trained. Add it to policies.names, and run `ems run`."
        else:
            cause = f"There is no policy {name!r}."
        names = ", ".join(sorted({row.policy for row in usable})) or "no other; add one to policies.names"
        raise InputError(f"{cause} The warehouse has {names}.")
