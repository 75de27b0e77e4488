"""Simulations under the study's rules, run from tick to tick, several in lockstep.

The engine knows nothing of lost calls or instant moves. Both are edits to its arrays while it is stopped.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from ems_features.arrays import Bools, Floats, Ints, Records
from models.simulator import dispatch
from models.simulator.policy import Policy
from models.simulator.simulation import Simulation
from models.simulator.state import NOBODY, UNIT, Decision, Status
from models.simulator.world import World
from models.studies.relocation.features import FARTHEST_S, STAY, RelocationFeatures, StationGraph
from models.studies.relocation.settings import RelocationRules, RelocationSettings

_DISPATCH = np.dtype([(name, int) for name in ("tick", "call", "unit", "base")] + [("now_s", float)])

Scorer: TypeAlias = Callable[[RelocationFeatures], Floats]
"""Gives [episode, station, action]: the highest is taken, and −∞ is forbidden."""


class Episode:
    """One simulation. A free unit returns to the station it left, unless a compiled `policy` places it."""

    def __init__(
        self,
        world: World,
        calls: Records,
        start: Ints,
        rules: RelocationRules,
        settings: RelocationSettings,
        policy: Policy | None = None,
    ) -> None:
        offers_moves = policy is not None and policy.move_up is not None
        self.simulation = Simulation(
            world, calls, start, offers_moves=offers_moves, asks_who_goes=True, tick_s=settings.tick_s
        )
        self.rules, self.settings, self._policy = rules, settings, policy
        self.state, self.units = self.simulation.state, self.simulation.board.units
        self.tick, self.is_over = -1, False
        self.base = self.units["home"].astype(np.int64)
        """[unit]: the station from which it last set out."""
        drives_s = world.sites.to_site_s[world.period_at(calls["ready_s"]), calls["site"]]
        is_open = world.fleet.capacity > 0
        self.nearest_station = np.where(is_open, drives_s[:, : len(is_open)], np.inf).argmin(axis=1)
        self.is_lost: Bools = np.zeros(len(calls), dtype=bool)
        self.recent = np.zeros((settings.memory_ticks, 2, world.station_count), dtype=np.int64)
        """For each of the last ticks: the calls nearest each station, and those that it answered."""
        self._stations, self._ready_s = self.units["station"], calls["ready_s"]
        self._log: list[tuple[int, int, int, int, float]] = []
        self._fleets: list[bytes] = []

    def run_to_tick(self) -> None:
        """Run on to the next tick, or to the end, which sets `is_over`."""
        simulation, answer = self.simulation, NOBODY
        self.recent[self.tick % len(self.recent)] = 0
        while not self.is_over:
            decision = simulation.follow(self._policy, answer) if self._policy else simulation.step(answer)
            if decision == Decision.UNIT_FREE:
                answer = self._way_back()
                continue
            if self.rules.loses_calls:
                self._lose_calls(is_unit_available=decision == Decision.CALL_WAITING)
            if decision == Decision.CALL_WAITING:
                answer = self._dispatch()
            elif decision == Decision.TICK:
                self.tick += 1
                return
            else:
                self.is_over = True

    def move(self, unit: int, station: int) -> bool:
        """Move an idle unit, unless others have filled the station at this tick."""
        board = self.simulation.board
        if board.posted[station] >= board.capacity[station]:
            return False
        if not self.rules.instant_moves:
            self.simulation.move(unit, station)
            return True
        record = self.units[unit]
        if record["status"] != Status.AT_STATION.value:
            raise ValueError(f"Unit {unit} is not idle at a station")
        board.posted[record["station"]] -= 1
        board.posted[station] += 1
        record["station"] = record["facility"] = station
        self.state.outcomes["moves"][max(self.state.progress["next_call"][0] - 1, 0)] += 1
        return True

    def _way_back(self) -> int:
        board, unit = self.simulation.board, self.simulation.clock["unit"]
        station = int(self.base[unit])
        has_just_signed_on = 0 <= self.units["facility"][unit] < len(board.posted)
        if board.posted[station] < board.capacity[station] and not has_just_signed_on:
            return station
        return int(np.where(board.posted < board.capacity, board.drive_s[unit], np.inf).argmin())

    def _lose_calls(self, *, is_unit_available: bool) -> None:
        """Drop the calls that found no unit. One whose unit was diverted had found one, and waits."""
        simulation, kept = self.simulation, 0
        for call in simulation.waiting.tolist():
            is_new = is_unit_available and self._ready_s[call] == simulation.now_s
            if is_new or self.state.outcomes["diversions"][call]:
                self.state.waiting[kept] = call
                kept += 1
            else:
                self.is_lost[call] = True
                self.state.progress["open_calls"] -= 1
                self.recent[self.tick % len(self.recent), 0, self.nearest_station[call]] += 1
        simulation.clock["waiting_count"] = kept

    def _dispatch(self) -> int:
        simulation = self.simulation
        if not simulation.clock["waiting_count"]:
            return NOBODY
        simulation.clock["call"] = call = int(self.state.waiting[0])
        unit: int = simulation.call_kernel(dispatch.nearest_unit, call)[0]
        if self._stations[unit] != NOBODY:
            self.base[unit] = self._stations[unit]
        nearest, recent = self.nearest_station[call], self.recent[self.tick % len(self.recent)]
        recent[0, nearest] += 1
        if self._stations[unit] == nearest and self.units["status"][unit] == Status.AT_STATION:
            recent[1, nearest] += 1
        self._log.append((self.tick, call, unit, self.base[unit], simulation.now_s))
        self._fleets.append(self.units.data.tobytes())
        return unit

    # The members below are for use once the episode is over.

    @cached_property
    def dispatches(self) -> Records:
        """A record of each dispatch in order: its `tick`, `call`, `unit`, `base` and `now_s`."""
        return np.array(self._log, dtype=_DISPATCH)

    @cached_property
    def _last_dispatch(self) -> Ints:
        """For each call, its unit's dispatch: to another call, if the unit was diverted from there."""
        outcomes, log = self.state.outcomes, self.dispatches
        found = np.zeros(len(outcomes), dtype=np.int64)
        for unit in np.unique(log["unit"]):
            rows, is_its = np.flatnonzero(log["unit"] == unit), outcomes["unit"] == unit
            found[is_its] = rows[
                log["now_s"][rows].searchsorted(outcomes["dispatched_s"][is_its], "right") - 1
            ]
        return found

    @cached_property
    def _fleet_at_dispatch(self) -> Records:
        return np.frombuffer(b"".join(self._fleets), dtype=UNIT).reshape(-1, len(self.units))

    @property
    def is_from_nearest(self) -> Bools:
        """For each call: whether its unit set off from the nearest station."""
        if not self._log:
            return ~self.is_lost
        rows = self._last_dispatch
        units = self._fleet_at_dispatch[rows, self.dispatches["unit"][rows]]
        is_there = (units["station"] == self.nearest_station) & (units["status"] == Status.AT_STATION)
        return np.asarray(is_there & ~self.is_lost)

    @property
    def response_s(self) -> Floats:
        """For each call, as the rules define it; NaN if it was lost."""
        response_s, world = self.simulation.response_s, self.simulation.world
        if not (self.rules.round_trip and self._log):
            return response_s
        period = world.period_at(np.nan_to_num(self.state.outcomes["on_scene_s"]))
        base = self.dispatches["base"][self._last_dispatch]
        return np.asarray(response_s + world.sites.from_site_s[period, self.state.calls["site"], base])

    @property
    def charged_s(self) -> Floats:
        """For each call: its response, or `lost_call_s` if it was lost."""
        return np.where(self.is_lost, self.settings.lost_call_s, self.response_s)

    @property
    def saved_s(self) -> Floats:
        """For each dispatch: how much longer the response would have been with the next unit."""
        log, fleet, world = self.dispatches, self._fleet_at_dispatch, self.simulation.world
        calls, rows = self.state.calls[log["call"]], np.arange(len(log))
        where = world.period_at(log["now_s"])[:, None], calls["site"][:, None], fleet["station"]
        drive_s = world.sites.to_site_s[where] * calls["drive_factor"][:, None]
        drive_s += np.maximum(fleet["arrives_s"] - log["now_s"][:, None], 0) * (
            fleet["status"] == Status.TO_STATION
        )
        drive_s[fleet["station"] == NOBODY] = np.inf
        own_s = drive_s[rows, log["unit"]]
        drive_s[rows, log["unit"]] = np.inf
        saved_s = np.maximum(np.minimum(drive_s.min(axis=1), FARTHEST_S) - own_s, 0)
        return np.asarray(saved_s * (2 if self.rules.round_trip else 1))


class TickBatch(NamedTuple):
    """One tick of all the episodes. The last four fields have an entry for each idle unit."""

    observation: RelocationFeatures
    is_live: Bools
    episode: Ints
    unit: Ints
    station: Ints
    action: Ints


def choose(scores: Floats, exploration: float, rng: np.random.Generator) -> Ints:
    """ε-greedy: each row's best action (the first of equals), or with that chance any allowed one."""
    if exploration:
        random_scores = np.where(scores > -np.inf, rng.random(scores.shape), -np.inf)
        scores = np.where(rng.random((len(scores), 1)) < exploration, random_scores, scores)
    return np.asarray(scores.argmax(axis=1))


def play(
    episodes: Sequence[Episode],
    graph: StationGraph,
    scorer: Scorer | None,
    rng: np.random.Generator,
    *,
    exploration: float = 0,
    takes_turns: bool = False,
    record: Callable[[TickBatch], None] | None = None,
) -> None:
    """Run the episodes to their ends in lockstep, so that one call of the scorer serves them all.

    Without a scorer no unit is moved at the ticks. With `takes_turns`, the moves that gain most go first, and
    a station takes part in only one move at a tick.
    """
    while True:
        for episode in episodes:
            episode.run_to_tick()
        is_live = np.array([not episode.is_over for episode in episodes])
        if not is_live.any():
            return
        if scorer is None:
            continue
        # Joining bytes is far quicker than stacking records.
        units = np.frombuffer(b"".join(episode.units.data for episode in episodes), UNIT).reshape(
            len(episodes), -1
        )
        status, observation = units["status"], _observe(episodes, graph, units["status"])
        number, unit = np.nonzero((status == Status.AT_STATION.value) & is_live[:, None])
        station = units["station"][number, unit]
        scores = scorer(observation)[number, station]
        action = choose(scores, exploration, rng)
        movers, target = np.flatnonzero(action != STAY), graph.options[station, action]
        if takes_turns:
            movers = movers[np.argsort(scores[movers, STAY] - scores[movers, action[movers]], kind="stable")]
        used = set[tuple[int, int]]()
        for mover in movers.tolist():
            ends = {(number[mover], station[mover]), (number[mover], target[mover])}
            if used & ends or not episodes[number[mover]].move(int(unit[mover]), int(target[mover])):
                action[mover] = STAY
            elif takes_turns:
                used |= ends
        if record:
            record(TickBatch(observation, is_live, number, unit, station, action))


def _observe(episodes: Sequence[Episode], graph: StationGraph, status: Ints) -> RelocationFeatures:
    board, clocks = episodes[0].simulation.board, [episode.simulation.clock for episode in episodes]
    posted = np.array([episode.simulation.board.posted for episode in episodes])
    recent = np.array([episode.recent for episode in episodes]).sum(axis=1)
    number, unit = np.nonzero((status >= Status.TO_SCENE.value) & (status <= Status.AT_HOSPITAL.value))
    away = np.zeros_like(posted)
    np.add.at(away, (number, np.array([episode.base for episode in episodes])[number, unit]), 1)
    slots = np.minimum([clock["slot"] for clock in clocks], len(board.expected_calls) - 1)
    return RelocationFeatures(
        graph,
        day_share=np.array([clock["day_share"] for clock in clocks]),
        posted=posted,
        has_room=posted < board.capacity,
        away=away,
        expected_calls=board.expected_calls[slots],
        recent_calls=recent[:, 0],
        recent_answers=recent[:, 1],
    )
