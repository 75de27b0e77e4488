"""Changing what a unit is doing, shifts included, while keeping count of postings, time and distance.

At the end of a shift, the crew finishes its call and then takes its vehicle home.
"""

from ems_features.compiled import subkernel
from models.simulator import travel
from models.simulator.state import NEVER, NOBODY, Board, Posting, State, Status


@subkernel
def is_available(state: State, index: int) -> bool:
    """Whether the unit can be sent to a call now."""
    status = state.board.units[index].status
    on_the_road = status == Status.TO_STATION or status == Status.FREE
    return bool(status == Status.AT_STATION or (on_the_road and state.board.rules.dispatch_en_route))


@subkernel
def has_room(board: Board, station: int) -> bool:
    """Whether the station can take one more unit."""
    return bool(board.posted[station] < board.capacity[station])


@subkernel
def close_leg(state: State, index: int) -> None:
    """Book what the unit has done since it took on its status. Call it before changing the unit's call."""
    unit, duty, now_s = state.board.units[index], state.duties[index], state.board.clock[0].now_s
    spent_s = now_s - unit.since_s
    if unit.status < Status.GOING_OFF_DUTY and not is_available(state, index):
        duty.unavailable_s += spent_s
    if duty.call != NOBODY:
        outcome = state.outcomes[duty.call]
        if Status.TO_SCENE <= unit.status <= Status.AT_HOSPITAL and not duty.is_on_break:
            outcome.busy_s += spent_s
        if duty.leg_m > 0 and now_s > duty.departs_s:
            ends_s = duty.arrives_s if unit.status == Status.TO_SCENE else duty.next_event_s
            outcome.driven_m += duty.leg_m * (now_s - duty.departs_s) / (ends_s - duty.departs_s)


@subkernel
def open_leg(state: State, index: int, status: Status, until_s: float, leg_m: float) -> None:
    """Give the unit a new status that lasts until `until_s`, in which it drives `leg_m`."""
    unit, duty, now_s = state.board.units[index], state.duties[index], state.board.clock[0].now_s
    unit.status, unit.since_s = status.value, now_s
    duty.next_event_s, duty.departs_s, duty.leg_m = until_s, now_s, leg_m


@subkernel
def post(state: State, index: int, station: int) -> None:
    """Set the unit's station, or NOBODY, and update `board.posted`."""
    unit, posted = state.board.units[index], state.board.posted
    if unit.station != NOBODY:
        posted[unit.station] -= 1
    if station != NOBODY:
        posted[station] += 1
    unit.station = station


@subkernel
def note_posting(state: State, index: int, kind: int, station: int, arrives_s: float) -> None:
    """Record a posting in the outcome of the unit's last call, and in the log if one is kept."""
    progress, call, now_s = state.progress[0], state.duties[index].call, state.board.clock[0].now_s
    if call != NOBODY:
        outcome, is_just_free = state.outcomes[call], state.duties[index].released_s == now_s
        if outcome.unit == index and is_just_free and outcome.posted_station == NOBODY:
            outcome.posted_station = station
    if progress.posting_count < len(state.postings):
        entry = state.postings[progress.posting_count]
        entry.unit, entry.kind, entry.station = index, kind, station
        entry.decided_s, entry.arrives_s = now_s, arrives_s
        progress.posting_count += 1


@subkernel
def send_to_station(state: State, index: int, station: int) -> None:
    """Post a free unit, or move an idle one."""
    unit, clock = state.board.units[index], state.board.clock[0]
    drive_s = travel.time_to_station(state, unit, station, clock.period)
    start = travel.starting_point(state, unit)
    close_leg(state, index)
    kind = Posting.POSTING.value if unit.status == Status.FREE else Posting.MOVE_UP.value
    note_posting(state, index, kind, station, clock.now_s + drive_s)
    if unit.status != Status.FREE:
        latest_call = max(state.progress[0].next_call - 1, 0)
        state.outcomes[latest_call].moves += 1
        state.duties[index].call, unit.moved_s = latest_call, clock.now_s
    if unit.status == Status.TO_STATION:
        unit.facility = NOBODY
    else:
        usual_s = travel.time_to_station(state, unit, station, state.geography.route_period)
        unit.route_pace = state.board.rules.posting_factor * (drive_s / usual_s if usual_s > 0 else 1.0)
    unit.next_node, unit.arrives_s = start.node, clock.now_s + drive_s
    post(state, index, station)
    open_leg(state, index, Status.TO_STATION, unit.arrives_s, travel.distance_m(state, start, station))


@subkernel
def fill_drives(state: State, index: int) -> None:
    """Fill the unit's row of `board.drive_s` with its drive to every station."""
    board = state.board
    for station in range(len(board.posted)):
        board.drive_s[index, station] = travel.time_to_station(
            state, board.units[index], station, board.clock[0].period
        )


@subkernel
def find_next_change(state: State) -> None:
    """Set the time and unit of the next shift change. At one instant, ends come first, to leave room."""
    progress = state.progress[0]
    progress.next_shift_s, progress.next_shift_unit = NEVER, NOBODY
    for index in range(len(state.duties)):
        duty = state.duties[index]
        if duty.shift == NOBODY or duty.is_shift_over:
            continue
        is_end = state.board.units[index].status != Status.OFF_DUTY
        due_s = state.shifts[duty.shift].end_s if is_end else state.shifts[duty.shift].start_s
        due_s = max(due_s, state.board.clock[0].now_s)
        if due_s < progress.next_shift_s or (is_end and due_s == progress.next_shift_s):
            progress.next_shift_s, progress.next_shift_unit = due_s, index


@subkernel
def change_shift(state: State) -> None:
    """Start or end the shift that is due. A unit on a call goes home only once it is free."""
    index = state.progress[0].next_shift_unit
    if state.board.units[index].status == Status.OFF_DUTY:
        _sign_on(state, index)
    else:
        state.duties[index].is_shift_over = True
        if state.board.units[index].station != NOBODY:
            go_home(state, index)
    find_next_change(state)


@subkernel
def go_home(state: State, index: int) -> None:
    """Start a unit on the drive to its home station, where it will sign off."""
    unit, clock = state.board.units[index], state.board.clock[0]
    home_s = clock.now_s + travel.time_to_station(state, unit, unit.home, clock.period)
    leg_m = travel.distance_m(state, travel.starting_point(state, unit), unit.home)
    close_leg(state, index)
    post(state, index, NOBODY)
    note_posting(state, index, Posting.SIGN_OFF.value, unit.home, home_s)
    open_leg(state, index, Status.GOING_OFF_DUTY, home_s, leg_m)


@subkernel
def sign_off(state: State, index: int) -> None:
    """Take a unit off duty, and find its next shift."""
    duty, now_s = state.duties[index], state.board.clock[0].now_s
    open_leg(state, index, Status.OFF_DUTY, NEVER, 0.0)
    duty.is_shift_over = False
    # A crew that is very late can have kept the vehicle through the whole of the next shift.
    while duty.shift != NOBODY and state.shifts[duty.shift].end_s <= now_s:
        state.shifts[duty.shift].finished_s = now_s
        duty.shift = state.shifts[duty.shift].following
    find_next_change(state)


@subkernel
def _sign_on(state: State, index: int) -> None:
    unit = state.board.units[index]
    unit.facility, state.progress[0].should_dispatch = unit.home, True
    state.duties[index].rested_s = state.board.clock[0].now_s
    note_posting(state, index, Posting.SIGN_ON.value, unit.home, state.board.clock[0].now_s)
    if has_room(state.board, unit.home):
        post(state, index, unit.home)
        open_leg(state, index, Status.AT_STATION, NEVER, 0.0)
    else:
        state.board.clock[0].unit = index
        open_leg(state, index, Status.FREE, NEVER, 0.0)
