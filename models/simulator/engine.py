"""The event loop. `step` takes the answer to the last decision and runs on to the next.

Of things due at the same instant, a unit's event comes first, then a call, then a tick.
"""

from ems_features.compiled import hot_kernel, subkernel
from ems_features.local_time import SLOT_S
from models.simulator import travel
from models.simulator.state import NEVER, NOBODY, Decision, State, Status


@hot_kernel
def step(state: State, answer: int) -> int:
    clock, progress = state.board.clock[0], state.progress[0]
    if clock.decision == Decision.UNIT_FREE:
        send_to_station(state, clock.unit, answer)
    elif clock.decision == Decision.CALL_WAITING:
        if answer == NOBODY:
            progress.should_dispatch = False
        else:
            send_to_call(state, answer, clock.call)
    clock.decision = _run_to_decision(state)
    return int(clock.decision)


@subkernel
def _run_to_decision(state: State) -> int:
    board, clock, progress = state.board, state.board.clock[0], state.progress[0]
    while True:
        while progress.should_dispatch and clock.waiting_count > 0:
            clock.call = state.waiting[0]
            nearest = nearest_unit(state, clock.call)
            if nearest == NOBODY:
                break
            if board.rules.asks_who_goes:
                return Decision.CALL_WAITING.value
            send_to_call(state, nearest, clock.call)
        progress.should_dispatch = False

        if clock.unit != NOBODY and board.units[clock.unit].status == Status.FREE:
            unit = board.units[clock.unit]
            for station in range(len(board.drive_s)):
                board.drive_s[station] = travel.time_to_station(state, unit, station, clock.period)
            return Decision.UNIT_FREE.value

        index, unit_due_s = _next_unit_event(state)
        more_calls = progress.next_call < len(state.calls)
        call_due_s = state.calls[progress.next_call].ready_s if more_calls else NEVER
        due_s = min(unit_due_s, call_due_s, progress.next_tick_s)
        if due_s >= NEVER or (progress.open_calls == 0 and not more_calls):
            return Decision.DONE.value
        set_time(state, due_s)
        if unit_due_s == due_s:
            _finish_leg(state, index)
        elif call_due_s == due_s:
            _enqueue_next_call(state)
        else:
            progress.next_tick_s += board.rules.tick_s
            return Decision.TICK.value


@subkernel
def set_time(state: State, now_s: float) -> None:
    clock, periods = state.board.clock[0], state.geography.period_of_slot
    clock.now_s = now_s
    # An overloaded fleet can still be working after the last slot.
    clock.slot = min(int(now_s / SLOT_S), len(periods) - 1)
    clock.period = periods[clock.slot]


@subkernel
def _next_unit_event(state: State) -> tuple[int, float]:
    first, due_s = NOBODY, NEVER
    for index in range(len(state.duties)):
        if state.duties[index].next_event_s < due_s:
            first, due_s = index, state.duties[index].next_event_s
    return first, due_s


@subkernel
def _enqueue_next_call(state: State) -> None:
    clock, progress = state.board.clock[0], state.progress[0]
    state.waiting[clock.waiting_count] = progress.next_call
    clock.waiting_count += 1
    progress.next_call += 1
    progress.open_calls += 1
    progress.should_dispatch = True


@subkernel
def _dequeue(state: State, call: int) -> None:
    clock, kept = state.board.clock[0], 0
    for place in range(clock.waiting_count):
        if state.waiting[place] != call:
            state.waiting[kept] = state.waiting[place]
            kept += 1
    clock.waiting_count = kept


@subkernel
def is_available(state: State, index: int) -> bool:
    status = state.board.units[index].status
    on_the_road = status == Status.TO_STATION or status == Status.FREE
    return bool(status == Status.AT_STATION or (on_the_road and state.board.rules.dispatch_en_route))


@subkernel
def nearest_unit(state: State, call: int) -> int:
    """The available unit expected at the call soonest; of equals, the first."""
    nearest, soonest_s = NOBODY, NEVER
    for index in range(len(state.board.units)):
        if is_available(state, index):
            unit = state.board.units[index]
            expected_s = travel.time_to_site(state, unit, state.calls[call].site)
            if unit.status == Status.AT_STATION:
                expected_s += state.board.rules.mean_turnout_s
            if expected_s < soonest_s:
                nearest, soonest_s = index, expected_s
    return nearest


@subkernel
def send_to_call(state: State, index: int, call: int) -> None:
    """Dispatch an available unit to a waiting call."""
    unit, details, now_s = state.board.units[index], state.calls[call], state.board.clock[0].now_s
    turnout_s = details.turnout_s if unit.status == Status.AT_STATION else 0.0
    on_scene_s = now_s + turnout_s + travel.time_to_site(state, unit, details.site)
    _dequeue(state, call)
    _post(state, index, NOBODY)
    unit.facility, unit.site = NOBODY, details.site
    state.duties[index].call = call
    state.outcomes[call].unit = index
    state.outcomes[call].dispatched_s = now_s
    _begin(state, index, Status.TO_SCENE, on_scene_s)


@subkernel
def send_to_station(state: State, index: int, station: int) -> None:
    """Post a free unit, or move one that is at another station."""
    unit = state.board.units[index]
    if unit.status == Status.AT_STATION:
        state.outcomes[max(state.progress[0].next_call - 1, 0)].moves += 1
    travel.start_route(state, unit, station)
    _post(state, index, station)
    _begin(state, index, Status.TO_STATION, unit.arrives_s)


@subkernel
def _finish_leg(state: State, index: int) -> None:
    unit, clock, call = state.board.units[index], state.board.clock[0], state.duties[index].call
    if unit.status == Status.TO_STATION:
        unit.facility = unit.station
        _begin(state, index, Status.AT_STATION, NEVER)
        state.progress[0].should_dispatch = True
    elif unit.status == Status.TO_SCENE:
        state.outcomes[call].on_scene_s = clock.now_s
        _begin(state, index, Status.ON_SCENE, clock.now_s + state.calls[call].scene_s)
    elif unit.status == Status.ON_SCENE and state.calls[call].is_transported:
        unit.facility = state.outcomes[call].hospital = travel.nearest_hospital(state, unit.site)
        unit.arrives_s = clock.now_s + state.sites.from_site_s[clock.period, unit.site, unit.facility]
        _begin(state, index, Status.TO_HOSPITAL, unit.arrives_s)
    elif unit.status == Status.TO_HOSPITAL:
        _begin(state, index, Status.AT_HOSPITAL, clock.now_s + state.calls[call].handover_s)
    else:
        state.outcomes[call].available_s = clock.now_s
        state.progress[0].open_calls -= 1
        state.progress[0].should_dispatch = True
        clock.unit, clock.luck = index, state.calls[call].luck
        _begin(state, index, Status.FREE, NEVER)


@subkernel
def _begin(state: State, index: int, status: Status, until_s: float) -> None:
    unit, duty, now_s = state.board.units[index], state.duties[index], state.board.clock[0].now_s
    if not is_available(state, index):
        duty.unavailable_s += now_s - unit.since_s
    unit.status, unit.since_s, duty.next_event_s = status.value, now_s, until_s


@subkernel
def _post(state: State, index: int, station: int) -> None:
    unit, posted = state.board.units[index], state.board.posted
    if unit.station != NOBODY:
        posted[unit.station] -= 1
    if station != NOBODY:
        posted[station] += 1
    unit.station = station
