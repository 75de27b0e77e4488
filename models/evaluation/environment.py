"""The simulator as a Gymnasium environment. Observations are made from the `Board` alone."""

from dataclasses import replace
from numbers import Integral
from typing import Any, TypeAlias

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.error import InvalidAction, ResetNeeded

from ems_features.arrays import Bools, Floats, Ints, Records
from ems_features.errors import InputError
from models.evaluation.python_policy import checked_fleet_size
from models.evaluation.replay import Trial
from models.evaluation.view import arrivals_in_s, asked_units, expected_now, idle_units
from models.policies.training import Training
from models.simulator.simulation import Simulation
from models.simulator.state import NOBODY, Board, Decision, Status

Observation: TypeAlias = dict[str, Floats]

# Gymnasium wants finite bounds. As a time, this is nearly four months.
_LARGEST = 1e7


class RedeploymentEnv(gymnasium.Env[Observation, Any]):
    """Each step places a free unit or, where the rules allow them, answers an offer of a move-up.

    With S stations, action `s` sends the free unit to station `s`. With move-ups, `S + u * S + s` moves unit
    `u` to station `s`, and the last action moves nobody. Episodes are shuffled stretches of the training
    days or, given a `trial`, its days.
    """

    station_ids: tuple[str, ...]
    _training: Training
    _trial: Trial | None
    _episode_calls: int
    _start: Ints
    _action_count: int
    _charged_s: float
    _has_ended: bool

    def __init__(
        self,
        training: Training,
        *,
        fleet_size: int | None = None,
        episode_calls: int = 1000,
        trial: Trial | None = None,
    ) -> None:
        if not isinstance(episode_calls, Integral) or episode_calls < 1:
            raise InputError(f"episode_calls must be a whole number from 1 up, not {episode_calls!r}.")
        world = training.world
        self._training, self._trial, self._episode_calls = training, trial, int(episode_calls)
        self._start = training.start(checked_fleet_size(world, fleet_size))
        self._simulation: Simulation | None = None
        self._charged_s, self._has_ended = 0.0, False
        self.station_ids = tuple(map(str, world.station_ids))
        stations = world.station_count
        units = len(world.fleet.roster.homes if world.fleet.roster else self._start)
        self._action_count = stations + (units * stations + 1 if world.rules.move_up else 0)
        self.action_space = spaces.Discrete(self._action_count)
        self.observation_space = _observation_space(units, stations)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode, and return the observation and info of its first decision."""
        super().reset(seed=seed)
        world = (self._trial or self._training).world
        self._simulation = Simulation(world, self._draw_calls(), self._start, offers_moves=True)
        self._simulation.step()
        self._charged_s, self._has_ended = 0.0, False
        return _observe(self._simulation.board), self._info()

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Take an action, as in Gymnasium. A masked one means the nearest station with room, or no move."""
        simulation = self._running()
        if self._has_ended:
            raise ResetNeeded("The episode has ended. Call reset() to start another.")
        if not self.action_space.contains(action):
            raise InvalidAction(
                f"Actions are whole numbers from 0 to {self._action_count - 1}, not {action!r}."
            )
        is_allowed = bool(self.action_masks()[int(action)])
        answer = self._answer(int(action)) if is_allowed else _default_answer(simulation.board)
        self._has_ended = simulation.step(answer) == Decision.DONE
        info, is_scored = self._info() | {"was_masked": not is_allowed}, simulation.state.calls["is_scored"]
        if self._has_ended and is_scored.any():
            info["mean_response_s"] = float(simulation.response_s[is_scored].mean())
            info["on_time_share"] = float(simulation.is_on_time[is_scored].mean())
        return _observe(simulation.board), self._collect_reward(), self._has_ended, False, info

    def action_masks(self) -> Bools:
        """Which actions are allowed now."""
        board, mask = self._running().board, np.zeros(self._action_count, dtype=np.bool_)
        has_room, stations = board.posted < board.capacity, len(board.posted)
        if board.clock[0]["decision"] == Decision.MOVE_UP:
            is_elsewhere = board.units["station"][:, None] != np.arange(stations)
            mask[stations:-1] = (asked_units(board)[:, None] & is_elsewhere & has_room).ravel()
            mask[-1] = True
        else:
            mask[:stations] = has_room
        return mask

    def _running(self) -> Simulation:
        if self._simulation is None:
            raise ResetNeeded("Call reset() first.")
        return self._simulation

    def _draw_calls(self) -> Records:
        if self._trial:
            return replace(self._trial, replications=1, seed=int(self.np_random.integers(2**63))).draws[0]
        return self._training.shuffled_calls(self.np_random, self._episode_calls)

    def _answer(self, action: int) -> int:
        if action < len(self.station_ids):
            return action
        return NOBODY if action == self._action_count - 1 else action - len(self.station_ids)

    def _collect_reward(self) -> float:
        """Minus the cost, in units of the target, of the calls reached since the last reward."""
        simulation, before_s = self._running(), self._charged_s
        counts = simulation.state.calls["is_scored"] & ~np.isnan(simulation.response_s)
        self._charged_s = float(self._training.costs(simulation)[counts].sum())
        return (before_s - self._charged_s) / simulation.world.rules.target_s

    def _info(self) -> dict[str, Any]:
        # As int8, which is what `action_space.sample(mask)` takes.
        return {"action_mask": self.action_masks().astype(np.int8), "now_s": self._running().now_s}


def _default_answer(board: Board) -> int:
    if board.clock[0]["decision"] != Decision.UNIT_FREE:
        return NOBODY
    return int(
        np.where(board.posted < board.capacity, board.drive_s[board.clock[0]["unit"]], np.inf).argmin()
    )


def _observation_space(units: int, stations: int) -> spaces.Dict:
    def box(*shape: int, high: float = _LARGEST) -> spaces.Box:
        return spaces.Box(0, high, shape, np.float32)

    return spaces.Dict(
        {
            "is_move_up": box(1, high=1),
            "day_share": box(1, high=1),
            "waiting_calls": box(1),
            "moves_left": box(1),
            "posted": box(stations, high=units),
            "idle": box(stations, high=units),
            "has_room": box(stations, high=1),
            "expected_calls": box(stations),
            "status": box(units, len(Status), high=1),
            "status_s": box(units),
            "arrives_in_s": box(units),
            "is_asked": box(units, high=1),
            "station": box(units, stations, high=1),
            "drive_s": box(units, stations),
        }
    )


def _observe(board: Board) -> Observation:
    clock, units, is_asked = board.clock[0], board.units, asked_units(board)
    parts: dict[str, Any] = {
        "is_move_up": [clock["decision"] == Decision.MOVE_UP],
        "day_share": [clock["day_share"]],
        "waiting_calls": [clock["waiting_count"]],
        "moves_left": [clock["moves_left"]],
        "posted": board.posted,
        "idle": idle_units(board),
        "has_room": board.posted < board.capacity,
        "expected_calls": expected_now(board),
        "status": units["status"][:, None] == np.arange(len(Status)),
        "status_s": clock["now_s"] - units["since_s"],
        "arrives_in_s": np.nan_to_num(arrivals_in_s(board)),
        "is_asked": is_asked,
        "station": units["station"][:, None] == np.arange(len(board.posted)),
        "drive_s": np.where(is_asked[:, None], board.drive_s, 0),
    }
    return {name: np.asarray(part, dtype=np.float32).clip(0, _LARGEST) for name, part in parts.items()}
