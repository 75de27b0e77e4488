"""The simulator's state, as plain arrays.

It is in two parts. The `Board` is what a dispatch room can see, and is all that a policy is given. The rest
of `State` holds the future calls and the drawn durations.

Times are seconds from the start of the training days. A *facility* is a station or a hospital, numbered in
that order, and a *site* is the place of a call.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints, Records, record_dtype

NOBODY = -1
"""In place of the index of a unit, station, facility, node, call or shift."""

NEVER = 1e18
"""In place of an infinite time, which `fastmath` would not respect."""

MOST_MOVES_SAVED = 10.0
"""Cap on unused move-ups carried forward."""


class Status(IntEnum):
    """What a unit is doing. Kernels compare these values, so their order matters."""

    AT_STATION = 0
    TO_STATION = 1
    TO_SCENE = 2
    ON_SCENE = 3
    TO_HOSPITAL = 4
    AT_HOSPITAL = 5
    FREE = 6
    """Done with a call, and not yet told where to go."""
    GOING_OFF_DUTY = 7
    OFF_DUTY = 8


class Decision(IntEnum):
    """Why the engine has stopped."""

    DONE = 0
    UNIT_FREE = 1
    """Answer with the station for `clock.unit`."""
    CALL_WAITING = 2
    """Answer with the unit for `clock.call`, or NOBODY to leave it waiting."""
    TICK = 3
    MOVE_UP = 4
    """A dispatch has left a gap in cover. Answer with unit × stations + station, or NOBODY to move none."""


class Posting(IntEnum):
    """Why a unit was given a station."""

    POSTING = 0
    """It was free."""
    MOVE_UP = 1
    SIGN_ON = 2
    SIGN_OFF = 3
    """Its shift is over, and it drives home."""


POINT = record_dtype(
    x=np.float32,
    y=np.float32,
    zone=np.int32,
    node=np.int32,
    off_road_s=np.float32,
    off_road_m=np.float32,
    correction_s=np.float32,  # of a site: what the zones' pace misses on routed drives to it
    correction_m=np.float32,  # the straight length of those drives
)
"""A site, facility or node: metres on a plane, its zone, its nearest node, and its way to the road."""

UNIT = record_dtype(
    status=np.int32,
    station=np.int32,  # where it is or is heading; NOBODY while on a call or off duty
    home=np.int32,  # where it started
    facility=np.int32,  # where it is, or last set out from; the hospital while it transports
    site=np.int32,  # its call's; in place of `facility` when that is NOBODY
    next_node=np.int32,  # on its way to a station
    may_move=np.bool_,  # at a MOVE_UP: idle, and rested since its last move
    since_s=np.float64,  # when it took on its status
    arrives_s=np.float64,  # as expected, at the end of its drive to a station or hospital
    route_pace=np.float64,  # that drive's time over the time on the route tree
    moved_s=np.float64,  # when it was last moved up
)

CALL = record_dtype(
    site=np.int32,
    priority_rank=np.int32,
    hospital=np.int32,  # as a facility; NOBODY for the nearest
    is_transported=np.bool_,
    is_scored=np.bool_,  # false in the warm-up
    received_s=np.float64,
    ready_s=np.float64,  # after the dispatch delay
    turnout_s=np.float64,
    turnout_on_road_s=np.float64,  # of a unit that is not at a station
    drive_factor=np.float64,  # the drive to the scene is expected to take fixed + factor × routed time
    drive_fixed_s=np.float64,
    drive_noise=np.float64,  # the time that it takes over the time expected
    transport_noise=np.float64,
    scene_s=np.float64,
    handover_s=np.float64,
    second_unit_s=np.float64,  # how long it ties up a second unit; 0 if none is sent
    break_draw=np.float64,  # uniform; settles whether its crew takes a break afterwards
    uniform_draw=np.float64,  # for a policy that chooses at random
)

OUTCOME = record_dtype(
    unit=np.int32,
    hospital=np.int32,  # as a facility
    posted_station=np.int32,  # where its unit went next; NOBODY if straight to another call
    moves=np.int32,  # of idle units, from when this call was ready until the next was
    diversions=np.int32,  # how often its unit was taken for a more urgent call
    dispatched_s=np.float64,
    departed_s=np.float64,
    routed_s=np.float64,  # the routed time of its unit's drive
    on_scene_s=np.float64,
    available_s=np.float64,
    busy_s=np.float64,  # of every unit sent to it
    driven_m=np.float64,  # for it, back to a station after it, and on its `moves`
)

POSTING = record_dtype(
    unit=np.int32, kind=np.int32, station=np.int32, decided_s=np.float64, arrives_s=np.float64
)

DUTY = record_dtype(
    call=np.int32,  # the one it serves, or else the one its driving is booked to
    shift=np.int32,  # the one it is on, or else its next
    is_shift_over=np.bool_,
    is_second_unit=np.bool_,
    is_on_break=np.bool_,  # it keeps the status with which it finished its call
    released_s=np.float64,  # when it last became free
    rested_s=np.float64,  # from when its time off has built up
    stood_down_s=np.float64,  # when a second unit is let go
    arrives_s=np.float64,  # at the scene, as drawn
    routed_s=np.float64,  # that drive's routed time
    next_event_s=np.float64,
    unavailable_s=np.float64,
    departs_s=np.float64,
    leg_m=np.float64,
    from_x=np.float64,  # where its drive to a scene began
    from_y=np.float64,
    from_zone=np.int32,
)
"""The part of a unit's state that is hidden from policies."""

SHIFT = record_dtype(
    unit=np.int32, following=np.int32, start_s=np.float64, end_s=np.float64, finished_s=np.float64
)

CLOCK = record_dtype(
    now_s=np.float64,
    slot=np.int32,
    period=np.int32,
    day_share=np.float64,  # of the local day that has passed, to the half hour
    decision=np.int32,
    unit=np.int32,
    call=np.int32,
    uniform_draw=np.float64,
    waiting_count=np.int32,
    moves_left=np.float64,
)

PROGRESS = record_dtype(
    next_call=np.int32,
    open_calls=np.int32,
    should_dispatch=np.bool_,
    should_offer_move=np.bool_,
    next_tick_s=np.float64,
    next_shift_s=np.float64,
    next_shift_unit=np.int32,
    posting_count=np.int32,
    second_unit_call=np.int32,  # a call that has just been sent its first unit, and wants another
)

SLOT = record_dtype(period=np.int32, day_share=np.float32)


class Geography(NamedTuple):
    """Travel times, other than those to and from the sites."""

    facility_s: Floats
    """[period, facility, facility]"""
    zone_pace: Floats
    """[period, zone, zone]: seconds on the road per metre of straight line."""
    facilities: Records
    nodes: Records
    next_node: Ints
    """[facility, node]: the fastest route to each."""
    remaining_s: Floats
    """[facility, node]"""
    remaining_m: Floats
    route_period: int
    """The period whose speeds chose those routes."""
    detour: float
    """The usual ratio of a route's length to the straight line."""
    slots: Records


class Sites(NamedTuple):
    """The places of the calls, with exact door-to-door times as [period, site, facility]."""

    points: Records
    to_site_s: Floats
    from_site_s: Floats


class EngineRules(NamedTuple):
    """The rules and mean times that kernels read, as plain numbers."""

    dispatch_en_route: bool
    queues_by_priority: bool
    diversion_gain_s: float
    """NEVER where units are not diverted."""
    moves_per_call: float
    """0 where no move-up is offered."""
    min_rest_s: float
    mean_turnout_s: float
    mean_turnout_on_road_s: float
    mean_handover_s: float
    transport_factor: float
    """With `transport_fixed_s`, turns the routed time to a hospital into the expected one."""
    transport_fixed_s: float
    posting_factor: float
    """On the routed time of a drive to a station."""
    unavailable_share: float
    asks_who_goes: bool
    """Stop at each CALL_WAITING, instead of sending the nearest unit."""
    tick_s: float


class Board(NamedTuple):
    """What a policy may know."""

    clock: Records
    """One record."""
    units: Records
    posted: Ints
    """[station]: the units there or on their way."""
    capacity: Ints
    drive_s: Floats
    """[unit, station]: filled in for the unit being placed, or for those that may move up."""
    expected_calls: Floats
    """[slot, station]"""
    facility_s: Floats
    rules: EngineRules


class State(NamedTuple):
    """Everything that the engine reads and changes in one simulation."""

    board: Board
    geography: Geography
    sites: Sites
    calls: Records
    """In the order in which they are ready."""
    outcomes: Records
    duties: Records
    shifts: Records
    """Empty where every unit is always on duty."""
    waiting: Ints
    """Its first `clock.waiting_count` entries are the queue."""
    progress: Records
    """One record."""
    postings: Records
    """A log, of which `progress.posting_count` entries are filled. Empty unless one is asked for."""
