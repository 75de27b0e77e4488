"""Units coming on and going off duty. A crew finishes its call, then takes its vehicle home."""

from ems_features.compiled import subkernel
from models.simulator import travel, units
from models.simulator.state import NEVER, NOBODY, Posting, State, Status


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
    units.close_leg(state, index)
    units.post(state, index, NOBODY)
    units.note_posting(state, index, Posting.SIGN_OFF.value, unit.home, home_s)
    units.open_leg(state, index, Status.GOING_OFF_DUTY, home_s, leg_m)


@subkernel
def sign_off(state: State, index: int) -> None:
    """Take a unit off duty, and find its next shift."""
    duty, now_s = state.duties[index], state.board.clock[0].now_s
    units.open_leg(state, index, Status.OFF_DUTY, NEVER, 0.0)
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
    units.note_posting(state, index, Posting.SIGN_ON.value, unit.home, state.board.clock[0].now_s)
    if units.has_room(state.board, unit.home):
        units.post(state, index, unit.home)
        units.open_leg(state, index, Status.AT_STATION, NEVER, 0.0)
    else:
        state.board.clock[0].unit = index
        units.open_leg(state, index, Status.FREE, NEVER, 0.0)
