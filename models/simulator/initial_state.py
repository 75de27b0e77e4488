"""The engine's arrays, as they are before the first call."""

from typing import Any

import numpy as np

from ems_features.arrays import Ints, Records
from models.simulator.state import (
    CLOCK,
    DUTY,
    MOST_MOVES_SAVED,
    NEVER,
    NOBODY,
    OUTCOME,
    POSTING,
    PROGRESS,
    SHIFT,
    UNIT,
    Board,
    EngineRules,
    State,
    Status,
)
from models.simulator.world import World


def engine_rules(world: World, *, offers_moves: bool) -> EngineRules:
    """The world's rules as the plain numbers that kernels take."""
    rules = world.rules
    return EngineRules(
        dispatch_en_route=rules.dispatch_en_route,
        queues_by_priority=rules.queue == "priority",
        diversion_gain_s=float(rules.diversion_gain_s) if rules.diversion else NEVER,
        moves_per_call=float(rules.max_moves_per_call) if rules.move_up and offers_moves else 0.0,
        min_rest_s=float(rules.min_rest_s),
        mean_turnout_s=world.service_times.mean("turnout_s"),
        mean_turnout_on_road_s=world.service_times.mean("turnout_on_road_s"),
        mean_handover_s=world.service_times.mean("handover_s"),
        transport_factor=float(world.drives.transport.factor),
        transport_fixed_s=float(world.drives.transport.fixed_s),
        posting_factor=float(world.drives.posting_factor),
        unavailable_share=float(rules.unavailable_share or 0),
        asks_who_goes=False,
        tick_s=0.0,
    )


def initial_state(world: World, calls: Records, start: Ints, rules: EngineRules) -> State:
    """The state at the first call's receipt, with units at `start` or else on the world's roster."""
    roster = world.fleet.roster
    homes = roster.homes if roster else _checked(start, world)
    start_s = float(calls["received_s"].min()) if len(calls) else 0.0
    units = _filled(UNIT, len(homes), station=homes, home=homes, facility=homes, site=NOBODY)
    units["since_s"], units["moved_s"] = start_s, -NEVER
    duties = _filled(DUTY, len(homes), call=NOBODY, shift=NOBODY, next_event_s=NEVER, rested_s=start_s)
    first_tick_s = np.ceil(start_s / rules.tick_s) * rules.tick_s if rules.tick_s else NEVER
    progress = _filled(PROGRESS, 1, next_tick_s=first_tick_s, next_shift_s=NEVER, second_unit_call=NOBODY)
    if roster:
        # Everyone starts off duty, and those whose shift has begun sign on before the first call.
        units["status"], units["station"] = Status.OFF_DUTY, NOBODY
        duties["shift"] = roster.first_shifts(start_s)
        starts_s = roster.shifts["start_s"][duties["shift"]]
        progress["next_shift_s"] = max(starts_s.min(), start_s)
        progress["next_shift_unit"] = starts_s.argmin()
    board = Board(
        clock=_filled(CLOCK, 1, now_s=start_s, unit=NOBODY, call=NOBODY),
        units=units,
        posted=np.bincount(homes[units["station"] != NOBODY], minlength=world.station_count).astype(np.int32),
        capacity=world.fleet.capacity,
        drive_s=np.zeros((len(homes), world.station_count)),
        expected_calls=world.expected_calls,
        facility_s=world.geography.facility_s,
        rules=rules,
    )
    never_yet = dict.fromkeys(("dispatched_s", "departed_s", "on_scene_s", "available_s"), np.nan)
    return State(
        board=board,
        geography=world.geography,
        sites=world.sites,
        calls=np.ascontiguousarray(calls),
        outcomes=_filled(
            OUTCOME, len(calls), unit=NOBODY, hospital=NOBODY, posted_station=NOBODY, **never_yet
        ),
        duties=duties,
        shifts=roster.shifts.copy() if roster else np.zeros(0, dtype=SHIFT),
        waiting=np.zeros(len(calls), dtype=np.int32),
        progress=progress,
        postings=np.zeros(0, dtype=POSTING),
    )


def with_posting_log(state: State) -> State:
    """The state with a log of postings, sized for every unit sent, every move-up and three per shift."""
    moves_per_call = min(state.board.rules.moves_per_call, MOST_MOVES_SAVED)
    room = int(len(state.calls) * (2 + moves_per_call)) + 3 * len(state.shifts) + 1
    return state._replace(postings=np.zeros(room, dtype=POSTING))


def _checked(start: Ints, world: World) -> Ints:
    if not len(start) or start.min() < 0 or start.max() >= world.station_count:
        raise ValueError(f"A fleet starts at stations from 0 to {world.station_count - 1}, not {start}")
    if (np.bincount(start, minlength=world.station_count) > world.fleet.capacity).any():
        raise ValueError("The fleet starts with more units at a station than its capacity")
    return start


def _filled(dtype: np.dtype[np.void], count: int, **values: Any) -> Records:
    records = np.zeros(count, dtype=dtype)
    for name, value in values.items():
        records[name] = value
    return records
