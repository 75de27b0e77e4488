"""The queue of calls, and which unit goes to each."""

from typing import Any

from ems_features.compiled import subkernel
from models.simulator import travel, units
from models.simulator.state import NEVER, NOBODY, State, Status


@subkernel
def enqueue(state: State, call: int) -> None:
    """Calls are numbered in order of arrival, so one that lost its unit gets its old place back."""
    clock, waiting, calls = state.board.clock[0], state.waiting, state.calls
    place = clock.waiting_count
    while place > 0:
        ahead = waiting[place - 1]
        less_urgent = calls[ahead].priority_rank - calls[call].priority_rank
        if not (less_urgent > 0 if state.board.rules.queues_by_priority and less_urgent else ahead > call):
            break
        waiting[place] = ahead
        place -= 1
    waiting[place] = call
    clock.waiting_count += 1
    state.progress[0].should_dispatch = True


@subkernel
def dequeue(state: State, call: int) -> None:
    """Take a call out of the queue, keeping the order of the others."""
    clock, kept = state.board.clock[0], 0
    for place in range(clock.waiting_count):
        if state.waiting[place] != call:
            state.waiting[kept] = state.waiting[place]
            kept += 1
    clock.waiting_count = kept


@subkernel
def nearest_unit(state: State, call: int) -> tuple[int, float]:
    """The available unit expected at the call soonest (of equals, the first), and in how long."""
    nearest, soonest_s, details = NOBODY, NEVER, state.calls[call]
    for index in range(len(state.board.units)):
        if units.is_available(state, index):
            unit, rules = state.board.units[index], state.board.rules
            expected_s = _expected_s(details, travel.time_to_site(state, unit, details.site))
            is_at_station = unit.status == Status.AT_STATION
            expected_s += rules.mean_turnout_s if is_at_station else rules.mean_turnout_on_road_s
            if expected_s < soonest_s:
                nearest, soonest_s = index, expected_s
    return nearest, soonest_s


@subkernel
def _expected_s(call: Any, routed_s: float) -> float:
    return float(call.drive_fixed_s + call.drive_factor * routed_s)


@subkernel
def send_to_call(state: State, index: int, call: int, is_second: bool) -> None:
    """Dispatch an available unit to a waiting call, or as the second unit to one just answered."""
    unit, duty, details = state.board.units[index], state.duties[index], state.calls[call]
    start, door = travel.starting_point(state, unit), state.sites.points[details.site]
    drive_s = travel.time_to_site(state, unit, details.site)
    turnout_s = details.turnout_s if unit.status == Status.AT_STATION else details.turnout_on_road_s
    if unit.status == Status.TO_STATION:
        unit.facility = NOBODY
    duty.from_x, duty.from_y, duty.from_zone = start.x, start.y, start.zone
    leg_m = travel.straight_m(start.x, start.y, door) * state.geography.detour
    if unit.facility != NOBODY:
        leg_m = travel.distance_m(state, door, unit.facility)
    duty.is_second_unit = is_second
    _assign(state, index, call, turnout_s, drive_s, leg_m)


@subkernel
def consider_diversion(state: State, call: int) -> None:
    """Give a new call the unit of a less urgent one, if that is enough sooner than any available unit."""
    details, rules, now_s = state.calls[call], state.board.rules, state.board.clock[0].now_s
    chosen, to_beat_s = NOBODY, nearest_unit(state, call)[1] - rules.diversion_gain_s
    for index in range(len(state.board.units)):
        unit, duty = state.board.units[index], state.duties[index]
        if unit.status == Status.TO_SCENE and state.calls[duty.call].priority_rank > details.priority_rank:
            expected_s = _expected_s(details, _diverted_drive_s(state, index, details.site))
            if now_s < duty.departs_s:
                expected_s += max(unit.since_s + rules.mean_turnout_s - now_s, 0.0)
            if expected_s < to_beat_s and not (duty.is_shift_over or duty.is_second_unit):
                chosen, to_beat_s = index, expected_s
    if chosen != NOBODY:
        _divert(state, chosen, call)


@subkernel
def _divert(state: State, index: int, call: int) -> None:
    unit, duty, now_s = state.board.units[index], state.duties[index], state.board.clock[0].now_s
    bumped, door = duty.call, state.sites.points[state.calls[call].site]
    drive_s = _diverted_drive_s(state, index, state.calls[call].site)
    duty.from_x, duty.from_y, duty.from_zone = _place_on_the_way(state, index)
    if now_s > duty.departs_s:
        unit.facility = NOBODY
    leg_m = travel.straight_m(duty.from_x, duty.from_y, door) * state.geography.detour
    _assign(state, index, call, max(duty.departs_s - now_s, 0.0), drive_s, leg_m)
    state.outcomes[bumped].diversions += 1
    state.outcomes[bumped].unit = NOBODY
    enqueue(state, bumped)


@subkernel
def _share_driven(state: State, index: int) -> float:
    duty = state.duties[index]
    driven_s = max(state.board.clock[0].now_s - duty.departs_s, 0.0)
    return float(driven_s / max(duty.arrives_s - duty.departs_s, 1e-9))


@subkernel
def _place_on_the_way(state: State, index: int) -> tuple[float, float, int]:
    """No route to a scene is kept, so the unit is taken to be on the straight line there."""
    duty, door = state.duties[index], state.sites.points[state.board.units[index].site]
    share = _share_driven(state, index)
    x, y = duty.from_x + share * (door.x - duty.from_x), duty.from_y + share * (door.y - duty.from_y)
    return x, y, duty.from_zone if share < 0.5 else door.zone


@subkernel
def _diverted_drive_s(state: State, index: int, site: int) -> float:
    unit, duty, clock = state.board.units[index], state.duties[index], state.board.clock[0]
    x, y, zone = _place_on_the_way(state, index)
    drive_s = travel.estimate_s(state, x, y, zone, site)
    if unit.facility == NOBODY:
        return drive_s
    exact_s = float(state.sites.to_site_s[clock.period, site, unit.facility])
    driven_s = _share_driven(state, index) * duty.routed_s
    # It is no better off than if it had set out for this call, and no worse than if it went back first.
    return float(min(max(drive_s, exact_s - driven_s), exact_s + driven_s))


@subkernel
def _assign(state: State, index: int, call: int, turnout_s: float, drive_s: float, leg_m: float) -> None:
    unit, duty, outcome = state.board.units[index], state.duties[index], state.outcomes[call]
    now_s, details, progress = state.board.clock[0].now_s, state.calls[call], state.progress[0]
    units.close_leg(state, index)
    units.post(state, index, NOBODY)
    duty.routed_s = drive_s
    until_s = duty.arrives_s = now_s + turnout_s + _expected_s(details, drive_s) * details.drive_noise
    progress.should_offer_move, progress.second_unit_call = True, NOBODY
    if duty.is_second_unit:
        duty.stood_down_s = now_s + details.second_unit_s
        until_s = min(until_s, duty.stood_down_s)
    else:
        dequeue(state, call)
        outcome.unit, outcome.dispatched_s, outcome.departed_s = index, now_s, now_s + turnout_s
        outcome.routed_s = drive_s
        if details.second_unit_s > 0 and outcome.diversions == 0 and not state.board.rules.asks_who_goes:
            progress.second_unit_call = call
    units.open_leg(state, index, Status.TO_SCENE, until_s, leg_m)
    unit.site, duty.call, duty.departs_s = details.site, call, now_s + turnout_s
