"""Changing what a unit is doing, while keeping count of postings, time and distance."""

from ems_features.compiled import subkernel
from models.simulator import travel
from models.simulator.state import NOBODY, Board, Posting, State, Status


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
