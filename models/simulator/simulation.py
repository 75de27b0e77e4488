"""One run of the engine, from Python: to its end under a compiled policy, or a decision at a time."""

from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from ems_features.arrays import Bools, Floats, Ints, Records
from ems_features.compiled import hot_kernel
from models.simulator import engine, units
from models.simulator.initial_state import engine_rules, initial_state, with_posting_log
from models.simulator.policy import Layout, Policy, follow
from models.simulator.state import NOBODY, Decision, Status
from models.simulator.world import World


class Simulation:
    """A fleet meeting a list of calls. The kernels check nothing, so answers from Python are checked here.

    Args:
        world: The region and its rules.
        calls: From `draw_calls`.
        start: Each unit's first station. A roster overrides it.
        offers_moves: Stop for a MOVE_UP whenever the rules allow one.
        asks_who_goes: Stop whenever a call waits and a unit is available, instead of sending the nearest.
        tick_s: Also stop at every multiple of this time.
        logs_postings: Keep `postings`; only for a run whose moves are all within the budget.
    """

    def __init__(
        self,
        world: World,
        calls: Records,
        start: Ints,
        *,
        offers_moves: bool = False,
        asks_who_goes: bool = False,
        tick_s: float = 0,
        logs_postings: bool = False,
    ) -> None:
        rules = engine_rules(world, offers_moves=offers_moves)
        self.world = world
        self.state = initial_state(
            world, calls, start, rules._replace(asks_who_goes=asks_who_goes, tick_s=float(tick_s))
        )
        if logs_postings:
            self.state = with_posting_log(self.state)
        self.board = self.state.board
        self.clock = self.board.clock[0]
        self._started_s = self.now_s
        self._layout = Layout(self.state)

    @property
    def now_s(self) -> float:
        """The simulated time, in seconds from the start of the training days."""
        return float(self.clock["now_s"])

    @property
    def waiting(self) -> Ints:
        """The calls in the queue, the next to be served first."""
        return self.state.waiting[: self.clock["waiting_count"]]

    @property
    def postings(self) -> Records:
        """Each time so far that a unit was given a station, in order."""
        return self.state.postings[: self.state.progress[0]["posting_count"]]

    @property
    def response_s(self) -> Floats:
        """[call]: seconds from receipt to arrival on scene; NaN until a unit has arrived."""
        return np.asarray(self.state.outcomes["on_scene_s"] - self.state.calls["received_s"])

    @property
    def is_on_time(self) -> Bools:
        """[call]: whether a unit has arrived within its target."""
        return np.asarray(self.response_s <= self.world.target_s[self.state.calls["site"]])

    @property
    def busy_fraction(self) -> float:
        """The share of its time on duty so far in which the fleet could not be sent to a call."""
        on_duty_s = self.world.on_duty_s(len(self.board.units), self._started_s, self.now_s)
        return float(self.state.duties["unavailable_s"].sum() / on_duty_s) if on_duty_s else 0.0

    def step(self, answer: int = NOBODY) -> Decision:
        """Answer the pending decision, as `Decision` describes, and run on to the next."""
        self._check_answer(answer)
        return Decision(self.call_kernel(engine.step, answer))

    def follow(self, policy: Policy, answer: int = NOBODY) -> Decision:
        """As `step`, but the policy places and moves units without a return to Python."""
        self._check_answer(answer)
        return follow(policy, self.state, self._layout, answer)

    def is_available(self, unit: int) -> bool:
        """Whether that unit exists and can be sent to a call now."""
        if not 0 <= unit < len(self.board.units):
            return False
        status, on_the_road = self.board.units[unit]["status"], (Status.TO_STATION, Status.FREE)
        return bool(
            status == Status.AT_STATION or (status in on_the_road and self.board.rules.dispatch_en_route)
        )

    def move(self, unit: int, station: int) -> None:
        """Send a unit that is idle at one station to another, outside the budget of move-ups."""
        if not 0 <= unit < len(self.board.units) or self.board.units[unit]["status"] != Status.AT_STATION:
            raise ValueError(f"Unit {unit} is not idle at a station")
        if station != self.board.units[unit]["station"]:
            self._check_station(station)
            self.call_kernel(units.send_to_station, unit, station)

    def call_kernel(self, kernel: Any, *indices: int) -> Any:
        """Run a kernel `(state, *indices)`, unchecked."""
        return _entry_point(kernel, self._layout, len(indices))(self.state, *indices)

    def _check_answer(self, answer: int) -> None:
        pending = int(self.clock["decision"])
        if pending == Decision.UNIT_FREE:
            self._check_station(answer)
        elif pending == Decision.CALL_WAITING and answer != NOBODY and not self.is_available(answer):
            raise ValueError(f"Unit {answer} is not available")
        elif pending == Decision.MOVE_UP and answer != NOBODY:
            unit, station = divmod(answer, len(self.board.posted))
            if not (0 <= unit < len(self.board.units) and self.board.units[unit]["may_move"]):
                raise ValueError(f"Unit {unit} may not move now")
            if station == self.board.units[unit]["station"]:
                raise ValueError(f"Unit {unit} is already posted to station {station}")
            self._check_station(station)

    def _check_station(self, station: int) -> None:
        if not 0 <= station < len(self.board.posted):
            raise ValueError(f"Stations are numbered from 0 to {len(self.board.posted) - 1}, not {station}")
        if self.board.posted[station] >= self.board.capacity[station]:
            raise ValueError(f"Station {station} is full")


def simulate(world: World, calls: Records, policy: Policy, *, logs_postings: bool = False) -> Simulation:
    """Run the calls to their end under a compiled policy, and return the finished simulation."""
    offers_moves = policy.move_up is not None
    simulation = Simulation(
        world, calls, policy.start, offers_moves=offers_moves, logs_postings=logs_postings
    )
    simulation.follow(policy)
    return simulation


@cache
def _entry_point(kernel: Any, layout: Layout, index_count: int) -> Any:
    """Skips Numba's typing of the state at each call, which takes far longer than a step."""
    compiled: Any = kernel if is_jitted(kernel) else hot_kernel(kernel)
    return compiled.compile((layout.numba_type(), *[numba.int64] * index_count))
