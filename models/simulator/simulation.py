"""One run of the engine, from Python: to its end under a compiled policy, or a decision at a time."""

from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from ems_features.arrays import Floats, Ints, Records
from ems_features.compiled import hot_kernel
from models.simulator import engine
from models.simulator.layout import Layout
from models.simulator.policy import Policy, follow
from models.simulator.state import (
    CLOCK,
    DUTY,
    NEVER,
    NOBODY,
    OUTCOME,
    PROGRESS,
    UNIT,
    Board,
    Decision,
    EngineRules,
    State,
    Status,
)
from models.simulator.world import World


class Simulation:
    """A fleet meeting a list of calls. The kernels check nothing, so answers from Python are checked here.

    Args:
        world: The region and its rules.
        calls: From `draw_calls`.
        start: Each unit's first station.
        asks_who_goes: Stop whenever a call waits and a unit is available, instead of sending the nearest.
        tick_s: Also stop at every multiple of this time.
    """

    def __init__(
        self, world: World, calls: Records, start: Ints, *, asks_who_goes: bool = False, tick_s: float = 0
    ) -> None:
        if not len(start) or start.min() < 0 or start.max() >= world.station_count:
            raise ValueError(f"A fleet starts at stations from 0 to {world.station_count - 1}, not {start}")
        rules = EngineRules(
            dispatch_en_route=world.rules.dispatch_en_route,
            mean_turnout_s=float(world.rules.turnout_s.mean),
            mean_handover_s=float(world.rules.handover_s.mean),
            asks_who_goes=asks_who_goes,
            tick_s=float(tick_s),
        )
        self.state = _initial_state(world, calls, start, rules)
        self.board = self.state.board
        self._clock = self.board.clock[0]
        self._started_s = self.now_s
        self._layout = Layout(self.state)

    @property
    def now_s(self) -> float:
        return float(self._clock["now_s"])

    @property
    def waiting(self) -> Ints:
        """The calls in the queue, the next to be served first."""
        return self.state.waiting[: self._clock["waiting_count"]]

    @property
    def response_s(self) -> Floats:
        """For each call; NaN until a unit has arrived."""
        return np.asarray(self.state.outcomes["on_scene_s"] - self.state.calls["received_s"])

    @property
    def busy_fraction(self) -> float:
        """The share of its time so far in which the fleet could not be sent to a call."""
        fleet_s = len(self.board.units) * (self.now_s - self._started_s)
        return float(self.state.duties["unavailable_s"].sum() / fleet_s) if fleet_s else 0.0

    def step(self, answer: int = NOBODY) -> Decision:
        """Answer the pending decision, as `Decision` describes, and run on to the next."""
        self._check_answer(answer)
        return Decision(self._call(engine.step, answer))

    def follow(self, policy: Policy, answer: int = NOBODY) -> Decision:
        """As `step`, but the policy places each free unit without a return to Python."""
        self._check_answer(answer)
        return follow(policy, self.state, self._layout, answer)

    def is_available(self, unit: int) -> bool:
        return 0 <= unit < len(self.board.units) and bool(self._call(engine.is_available, unit))

    def move(self, unit: int, station: int) -> None:
        """Send a unit that is idle at one station to another."""
        if not 0 <= unit < len(self.board.units) or self.board.units[unit]["status"] != Status.AT_STATION:
            raise ValueError(f"Unit {unit} is not idle at a station")
        self._check_station(station)
        if station != self.board.units[unit]["station"]:
            self._call(engine.send_to_station, unit, station)

    def _check_answer(self, answer: int) -> None:
        pending = self._clock["decision"]
        if pending == Decision.UNIT_FREE:
            self._check_station(answer)
        elif pending == Decision.CALL_WAITING and answer != NOBODY and not self.is_available(answer):
            raise ValueError(f"Unit {answer} is not available")

    def _check_station(self, station: int) -> None:
        if not 0 <= station < len(self.board.posted):
            raise ValueError(f"Stations are numbered from 0 to {len(self.board.posted) - 1}, not {station}")

    def _call(self, kernel: Any, *indices: int) -> Any:
        return _entry_point(kernel, self._layout, len(indices))(self.state, *indices)


def simulate(world: World, calls: Records, policy: Policy) -> Simulation:
    """Run to the end."""
    simulation = Simulation(world, calls, policy.start)
    simulation.follow(policy)
    return simulation


@cache
def _entry_point(kernel: Any, layout: Layout, index_count: int) -> Any:
    """Skips Numba's typing of the state at each call, which takes far longer than a step."""
    compiled = kernel if is_jitted(kernel) else hot_kernel(kernel)
    return compiled.compile((layout.numba_type(), *[numba.int64] * index_count))


def _initial_state(world: World, calls: Records, start: Ints, rules: EngineRules) -> State:
    start_s = float(calls["received_s"].min()) if len(calls) else 0.0
    first_tick_s = np.ceil(start_s / rules.tick_s) * rules.tick_s if rules.tick_s else NEVER
    board = Board(
        clock=_filled(CLOCK, 1, now_s=start_s, unit=NOBODY, call=NOBODY),
        units=_filled(UNIT, len(start), station=start, facility=start, site=NOBODY, since_s=start_s),
        posted=np.bincount(start, minlength=world.station_count).astype(np.int32),
        drive_s=np.zeros(world.station_count),
        expected_calls=world.expected_calls,
        facility_s=world.geography.facility_s,
        rules=rules,
    )
    never_yet = dict.fromkeys(("dispatched_s", "on_scene_s", "available_s"), np.nan)
    return State(
        board=board,
        geography=world.geography,
        sites=world.sites,
        calls=np.ascontiguousarray(calls),
        outcomes=_filled(OUTCOME, len(calls), unit=NOBODY, hospital=NOBODY, **never_yet),
        duties=_filled(DUTY, len(start), call=NOBODY, next_event_s=NEVER),
        waiting=np.zeros(len(calls), dtype=np.int32),
        progress=_filled(PROGRESS, 1, next_tick_s=first_tick_s),
    )


def _filled(dtype: np.dtype[np.void], count: int, **values: Any) -> Records:
    records = np.zeros(count, dtype=dtype)
    for name, value in values.items():
        records[name] = value
    return records
