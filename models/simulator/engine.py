"""The event loop. `step` takes the answer to the last decision and runs on to the next.

Of things due at the same instant, a unit's event comes first, then a change of shift, a call, and a tick.
"""

from ems_features.compiled import hot_kernel, subkernel
from ems_features.local_time import SLOT_S
from models.simulator import dispatch, travel, units
from models.simulator import units as shifts
from models.simulator.state import MOST_MOVES_SAVED, NEVER, NOBODY, Decision, State, Status

BREAK_S = 1800.0


@hot_kernel
def step(state: State, answer: int) -> int:
    """Apply the answer to the pending decision, run on to the next, and return that `Decision`."""
    clock, progress = state.board.clock[0], state.progress[0]
    if clock.decision == Decision.MOVE_UP:
        progress.should_offer_move = answer != NOBODY
        clock.moves_left -= answer != NOBODY
        clock.unit, answer = divmod(answer, len(state.board.posted))
    if clock.decision == Decision.UNIT_FREE or (clock.decision == Decision.MOVE_UP and clock.unit != NOBODY):
        units.send_to_station(state, clock.unit, answer)
    elif clock.decision == Decision.CALL_WAITING and answer == NOBODY:
        progress.should_dispatch = False
    elif clock.decision == Decision.CALL_WAITING:
        dispatch.send_to_call(state, answer, clock.call, False)

    decision = Decision.DONE.value
    while decision == Decision.DONE:
        decision = _due_decision(state)
        if decision == Decision.DONE:
            happened, is_tick = _next_event(state)
            if is_tick:
                decision = Decision.TICK.value
            elif not happened:
                break
    clock.decision = decision
    return decision


@subkernel
def _due_decision(state: State) -> int:
    """What must be settled before time moves on; DONE if nothing."""
    board, clock, progress = state.board, state.board.clock[0], state.progress[0]
    while progress.should_dispatch and (clock.waiting_count > 0 or progress.second_unit_call != NOBODY):
        is_second = clock.waiting_count == 0
        clock.call = progress.second_unit_call if is_second else state.waiting[0]
        nearest, _ = dispatch.nearest_unit(state, clock.call)
        if nearest == NOBODY:
            break
        if board.rules.asks_who_goes:
            return Decision.CALL_WAITING.value
        dispatch.send_to_call(state, nearest, clock.call, is_second)
    progress.should_dispatch, progress.second_unit_call = False, NOBODY

    if clock.unit != NOBODY and board.units[clock.unit].status == Status.FREE:
        units.fill_drives(state, clock.unit)
        return Decision.UNIT_FREE.value
    if progress.should_offer_move and clock.moves_left > 1 - 1e-9 and _mark_movable(state):
        return Decision.MOVE_UP.value
    progress.should_offer_move = False
    return Decision.DONE.value


@subkernel
def _mark_movable(state: State) -> bool:
    board, any_may_move = state.board, False
    for index in range(len(board.units)):
        unit = board.units[index]
        is_rested = board.clock[0].now_s - unit.moved_s >= max(board.rules.min_rest_s, 1e-6)
        unit.may_move = is_rested and units.is_available(state, index)
        if unit.may_move:
            units.fill_drives(state, index)
            any_may_move = True
    return any_may_move


@subkernel
def _next_event(state: State) -> tuple[bool, bool]:
    """Process the next event. Returns whether there was one, and whether it was a tick."""
    progress, first, unit_due_s = state.progress[0], NOBODY, NEVER
    for index in range(len(state.duties)):
        if state.duties[index].next_event_s < unit_due_s:
            first, unit_due_s = index, state.duties[index].next_event_s
    more_calls = progress.next_call < len(state.calls)
    call_due_s = state.calls[progress.next_call].ready_s if more_calls else NEVER
    due_s = min(unit_due_s, progress.next_shift_s, call_due_s, progress.next_tick_s)
    if due_s >= NEVER or (progress.open_calls == 0 and not more_calls and first == NOBODY):
        return False, False

    _set_time(state, due_s)
    if unit_due_s == due_s:
        _finish_leg(state, first)
    elif progress.next_shift_s == due_s:
        shifts.change_shift(state)
    elif call_due_s == due_s:
        _receive_call(state)
    else:
        # Ticks stop with the last call, or the moves made at them could go on for ever.
        is_wanted = more_calls or progress.open_calls > 0
        progress.next_tick_s = due_s + state.board.rules.tick_s if is_wanted else NEVER
        return True, is_wanted
    return True, False


@subkernel
def _set_time(state: State, now_s: float) -> None:
    clock, slots = state.board.clock[0], state.geography.slots
    clock.now_s = now_s
    # An overloaded fleet can still be working after the last slot.
    clock.slot = min(int(now_s / SLOT_S), len(slots) - 1)
    clock.period, clock.day_share = slots[clock.slot].period, slots[clock.slot].day_share


@subkernel
def _receive_call(state: State) -> None:
    clock, progress, rules = state.board.clock[0], state.progress[0], state.board.rules
    call = progress.next_call
    progress.next_call += 1
    progress.open_calls += 1
    if call > 0 and state.calls[call].is_scored != state.calls[call - 1].is_scored:
        clock.moves_left = 0  # the scored calls pay for their own moves
    clock.moves_left = min(clock.moves_left + rules.moves_per_call, MOST_MOVES_SAVED)
    dispatch.enqueue(state, call)
    if rules.diversion_gain_s < NEVER:
        dispatch.consider_diversion(state, call)


@subkernel
def _finish_leg(state: State, index: int) -> None:
    unit, duty, clock = state.board.units[index], state.duties[index], state.board.clock[0]
    units.close_leg(state, index)
    if unit.status == Status.TO_STATION:
        unit.facility, state.progress[0].should_dispatch = unit.station, True
        units.open_leg(state, index, Status.AT_STATION, NEVER, 0.0)
    elif unit.status == Status.GOING_OFF_DUTY:
        shifts.sign_off(state, index)
    elif duty.is_on_break or not _go_on_with_call(state, index):
        duty.is_on_break, duty.is_second_unit, duty.released_s = False, False, clock.now_s
        units.open_leg(state, index, Status.FREE, NEVER, 0.0)
        if duty.is_shift_over:
            shifts.go_home(state, index)
        else:
            clock.unit, clock.uniform_draw = index, state.calls[duty.call].uniform_draw
            state.progress[0].should_dispatch = True


@subkernel
def _go_on_with_call(state: State, index: int) -> bool:
    """Start the unit on the next part of its call, or on a break after it. False if it is free."""
    unit, duty, now_s = state.board.units[index], state.duties[index], state.board.clock[0].now_s
    call, outcome = state.calls[duty.call], state.outcomes[duty.call]
    if duty.is_second_unit:
        # No route to a scene is kept, so a unit stood down on its way is put at the nearer end.
        if 2 * now_s >= duty.departs_s + duty.arrives_s:
            unit.facility = NOBODY
        units.open_leg(state, index, Status.ON_SCENE, duty.stood_down_s, 0.0)
        return bool(now_s < duty.stood_down_s)
    if unit.status == Status.TO_SCENE:
        unit.facility, outcome.on_scene_s = NOBODY, now_s
        units.open_leg(state, index, Status.ON_SCENE, now_s + call.scene_s, 0.0)
    elif unit.status == Status.ON_SCENE and call.is_transported:
        _start_transport(state, index)
    elif unit.status == Status.TO_HOSPITAL:
        unit.arrives_s = now_s
        units.open_leg(state, index, Status.AT_HOSPITAL, now_s + call.handover_s, 0.0)
    else:
        outcome.available_s = now_s
        state.progress[0].open_calls -= 1
        return _start_break(state, index)
    return True


@subkernel
def _start_transport(state: State, index: int) -> None:
    unit, clock, rules = state.board.units[index], state.board.clock[0], state.board.rules
    call, outcome = state.calls[state.duties[index].call], state.outcomes[state.duties[index].call]
    hospital = travel.nearest_hospital(state, unit.site) if call.hospital == NOBODY else call.hospital
    routed_s = state.sites.from_site_s[clock.period, unit.site, hospital]
    expected_s = rules.transport_fixed_s + rules.transport_factor * routed_s
    unit.facility, outcome.hospital, unit.arrives_s = hospital, hospital, clock.now_s + expected_s
    leg_m = travel.distance_m(state, state.sites.points[unit.site], hospital)
    units.open_leg(state, index, Status.TO_HOSPITAL, clock.now_s + expected_s * call.transport_noise, leg_m)


@subkernel
def _start_break(state: State, index: int) -> bool:
    """Start a break if one is due, and say whether it did.

    Break time accrues on duty. Less than a whole break is taken as a whole one, with that probability.
    """
    duty, share, now_s = state.duties[index], state.board.rules.unavailable_share, state.board.clock[0].now_s
    owed_s = (now_s - duty.rested_s) * share / (1 - share)
    duty.is_on_break = state.calls[duty.call].break_draw * BREAK_S < owed_s and not duty.is_shift_over
    if duty.is_on_break:
        state.board.units[index].since_s, duty.next_event_s = now_s, now_s + max(owed_s, BREAK_S)
    duty.rested_s = duty.next_event_s
    return bool(duty.is_on_break)
