"""The event loop. `step` takes the answer to the last decision and runs on to the next.

Of things due at the same instant, a unit's event comes first, then a change of shift, a call, and a tick.
"""

from ems_features.compiled import hot_kernel, subkernel
from ems_features.local_time import SLOT_S
from models.simulator import dispatch, shifts, travel, units
from models.simulator.state import MOST_MOVES_SAVED, NEVER, NOBODY, Decision, State, Status


@hot_kernel
def step(state: State, answer: int) -> int:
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
        dispatch.send_to_call(state, answer, clock.call)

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
    while progress.should_dispatch and clock.waiting_count > 0:
        clock.call = state.waiting[0]
        nearest, _ = dispatch.nearest_unit(state, clock.call)
        if nearest == NOBODY:
            break
        if board.rules.asks_who_goes:
            return Decision.CALL_WAITING.value
        dispatch.send_to_call(state, nearest, clock.call)
    progress.should_dispatch = False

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
    """Let the next thing happen. Returns whether anything was left to, and whether it was a tick."""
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
    unit, clock, call = state.board.units[index], state.board.clock[0], state.duties[index].call
    units.close_leg(state, index)
    if unit.status == Status.TO_STATION:
        unit.facility, state.progress[0].should_dispatch = unit.station, True
        units.open_leg(state, index, Status.AT_STATION, NEVER, 0.0)
    elif unit.status == Status.TO_SCENE:
        unit.facility, state.outcomes[call].on_scene_s = NOBODY, clock.now_s
        units.open_leg(state, index, Status.ON_SCENE, clock.now_s + state.calls[call].scene_s, 0.0)
    elif unit.status == Status.ON_SCENE and state.calls[call].is_transported:
        unit.facility = state.outcomes[call].hospital = travel.nearest_hospital(state, unit.site)
        unit.arrives_s = clock.now_s + state.sites.from_site_s[clock.period, unit.site, unit.facility]
        leg_m = travel.distance_m(state, state.sites.points[unit.site], unit.facility)
        units.open_leg(state, index, Status.TO_HOSPITAL, unit.arrives_s, leg_m)
    elif unit.status == Status.TO_HOSPITAL:
        units.open_leg(state, index, Status.AT_HOSPITAL, clock.now_s + state.calls[call].handover_s, 0.0)
    elif unit.status == Status.GOING_OFF_DUTY:
        shifts.sign_off(state, index)
    else:
        _finish_call(state, index, call)


@subkernel
def _finish_call(state: State, index: int, call: int) -> None:
    clock, progress = state.board.clock[0], state.progress[0]
    state.outcomes[call].available_s = clock.now_s
    progress.open_calls -= 1
    units.open_leg(state, index, Status.FREE, NEVER, 0.0)
    if state.duties[index].is_shift_over:
        shifts.go_home(state, index)
    else:
        clock.unit, clock.luck, progress.should_dispatch = index, state.calls[call].luck, True
