"""Asking a policy about a state: where each free unit should go, and then which idle ones should move."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from models.policies.home_stations import needs_home
from models.recommend.answer import (
    MoveUp,
    Placement,
    PolicyFigures,
    RankedStation,
    Recommendation,
    StationFigures,
)
from models.recommend.board import lay_out, post
from models.recommend.outlook import Expected, Outlook
from models.recommend.policies import LivePolicy
from models.recommend.region import Region
from models.recommend.state import FleetState, refuse
from models.simulator.state import NOBODY, Board, Status

_OLD_FORECAST = timedelta(days=60)
# The budget is a sum of fractions, so a whole move may be just under 1.
_WHOLE_MOVE = 1 - 1e-9


def advise(
    state: FleetState, region: Region, outlook: Outlook, *, policy: str | None, snapshot: str
) -> Recommendation:
    """Recommend postings and move-ups under a policy, by default the recommended one.

    Raises `InputError` if the state or the policy cannot be used. `snapshot` is only quoted in the answer.
    """
    on_duty = sum(unit.is_on_duty for unit in state.units)
    live, expected = region.policies.choose(policy, on_duty), outlook.at(state.time)
    why_no_moves = _why_no_moves(state, region, live)
    board, notes = lay_out(state, region, expected.calls, offers_moves=why_no_moves is None)
    adviser = _Adviser(state, region, live, board, expected.calls[0].tolist())
    placements = [adviser.place(int(unit)) for unit in np.flatnonzero(board.units["status"] == Status.FREE)]
    move_ups = list(adviser.move_ups())
    if not placements and not move_ups:
        notes.append(f"No unit is free, and {why_no_moves or 'the policy finds no move-up worth making'}.")
    return Recommendation(
        time=state.time.astimezone(region.zone).isoformat(),
        snapshot=snapshot,
        policy=_policy_figures(live, region),
        forecasts=expected.sources,
        placements=placements,
        move_ups=move_ups,
        moves_left=max(float(board.clock[0]["moves_left"]), 0.0),
        notes=[*_cautions(state, region, live, expected, on_duty), *notes],
    )


@dataclass
class _Adviser:
    state: FleetState
    region: Region
    live: LivePolicy
    board: Board
    expected_calls: list[float]

    def place(self, unit: int) -> Placement:
        board, ids = self.board, self.region.stations.ids
        if needs_home(self.live.policy) and board.units["home"][unit] == NOBODY:
            refuse(
                f"`units[{unit}].home_station_id` is missing, and {self.live.evaluated.policy} sends a unit "
                "to its home. Add it (station_plans has the homes), or choose another policy."
            )
        board.clock["unit"] = unit
        order, scores = self.live.rank(board)
        if not len(order):
            refuse(f"`units[{unit}]` is free, but every station is full. Check the units and fleet.capacity.")
        gains_s = gains.by_station_s() if (gains := self.live.gains) else None
        stations = [
            RankedStation(
                rank=rank,
                **self._figures(unit, station, gains_s[station] if gains_s else None),
                score=float(scores[station]) + 0.0,  # not -0.0
            )
            for rank, station in enumerate(order.tolist(), start=1)
        ]
        full = [ids[station] for station in np.flatnonzero(board.posted >= board.capacity)]
        post(board, unit, order[0])
        unit_id = self.state.units[unit].unit_id
        return Placement(unit_id=unit_id, station_id=ids[order[0]], stations=stations, full_stations=full)

    def move_ups(self) -> Iterator[MoveUp]:
        """As in the engine, the policy is asked again after each move while the budget lasts."""
        board = self.board
        while board.clock[0]["moves_left"] > _WHOLE_MOVE and board.units["may_move"].any():
            unit, station = self.live.move_up(board)
            if unit == NOBODY:
                return
            origin = int(board.units["station"][unit])
            staying_s, moving_s, reason = None, None, self.live.method.move_reason
            if gains := self.live.gains:
                staying_s, moving_s = gains.of_move_s(origin, station)
                reason = f"Its gain is {moving_s:.1f} s there and {staying_s:.1f} s where it is posted now."
            yield MoveUp(
                unit_id=self.state.units[unit].unit_id,
                origin=self._figures(unit, origin, staying_s),
                destination=self._figures(unit, station, moving_s),
                reason=reason,
            )
            post(board, unit, station)
            board.clock["moves_left"] -= 1

    def _figures(self, unit: int, station: int, gain_s: float | None) -> StationFigures:
        stations = self.region.stations
        name = stations.names[station]
        return StationFigures(
            station_id=stations.ids[station],
            name=name if stations.names.count(name) == 1 else f"{name} ({stations.ids[station]})",
            drive_s=round(self.board.drive_s.item(unit, station), 1),
            posted=self.board.posted.item(station),
            expected_calls=self.expected_calls[station],
            gain_s=None if gain_s is None else float(gain_s),
        )


def _why_no_moves(state: FleetState, region: Region, live: LivePolicy) -> str | None:
    if not region.world.rules.move_up:
        return "rules.move_up is off"
    if not region.rules.moves_per_call:
        return "rules.max_moves_per_call is 0"
    if live.policy.move_up is None:
        return f"{live.evaluated.policy} never moves an idle unit"
    if state.waiting_calls:
        return "no unit is moved up while calls wait"
    return None if state.moves_left > _WHOLE_MOVE else "moves_left is under 1"


def _policy_figures(live: LivePolicy, region: Region) -> PolicyFigures:
    return PolicyFigures(
        name=live.evaluated.policy,
        fleet_size=live.evaluated.fleet_size,
        mean_response_s=live.evaluated.mean_response_s,
        on_time_share=live.evaluated.on_time_share,
        score_meaning=live.score_meaning,
        gain_meaning=live.gains.meaning(region.policies.training.settings.objective) if live.gains else None,
    )


def _cautions(
    state: FleetState, region: Region, live: LivePolicy, expected: Expected, on_duty: int
) -> Iterator[str]:
    size, learned_until = live.evaluated.fleet_size, expected.sources[0]["learned_until"]
    if state.waiting_calls:
        yield f"Calls are waiting ({state.waiting_calls}). Send units to those first; no policy weighs them."
    # A roster's fleet size is only the most on duty.
    if on_duty > size or (on_duty < size and not region.world.fleet.roster):
        yield f"The state has {on_duty} units on duty, and the policy was trained and evaluated with {size}."
    if needs_home(live.policy):
        homes = Counter(
            region.stations.number(unit.home_station_id, "home_station_id")
            for unit in state.units
            if unit.is_on_duty and unit.home_station_id is not None
        )
        if homes - Counter(live.policy.start.tolist()):
            yield f"These homes are not those of {live.evaluated.policy}, so its figures do not apply."
    if state.time - datetime.fromisoformat(learned_until) > _OLD_FORECAST:
        yield f"The forecast knows no call after {learned_until[:10]}. Add later ones, and run `ems run`."
    if region.demand_scale != 1:
        yield f"The policy sees the expected calls times demand.scale ({region.demand_scale:g})."
