"""The simulator's state, as plain arrays.

It is in two parts. The `Board` is what a dispatch room can see, and is all that a policy is given. The rest
of `State` holds the future calls and the drawn durations.

Times are seconds from the start of the training days. A *facility* is a station or a hospital, numbered in
that order, and a *site* is the place of a call.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints, Records

NOBODY = -1
"""In place of the index of a unit, station, facility, node or call."""

NEVER = 1e18
"""In place of an infinite time, which `fastmath` would not respect."""


class Status(IntEnum):
    AT_STATION = 0
    TO_STATION = 1
    TO_SCENE = 2
    ON_SCENE = 3
    TO_HOSPITAL = 4
    AT_HOSPITAL = 5
    FREE = 6
    """Done with a call, and not yet told where to go."""


class Decision(IntEnum):
    """Why the engine has stopped."""

    DONE = 0
    UNIT_FREE = 1
    """Answer with the station for `clock.unit`."""
    CALL_WAITING = 2
    """Answer with the unit for `clock.call`, or NOBODY to leave it waiting."""
    TICK = 3


def _record(**fields: type) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


POINT = _record(x=np.float32, y=np.float32, zone=np.int32, node=np.int32, off_road_s=np.float32)
"""A site, facility or node: metres on a plane, its zone, its nearest node, and its time from the road."""

UNIT = _record(
    status=np.int32,
    station=np.int32,  # where it is or is heading; NOBODY while on a call
    facility=np.int32,  # where it is, or last set out from; the hospital while it transports
    site=np.int32,  # its call's; in place of `facility` when that is NOBODY
    next_node=np.int32,  # on its way to a station
    since_s=np.float64,  # when it took on its status
    arrives_s=np.float64,  # at the end of its drive to a station or hospital
    route_pace=np.float64,  # that drive's time over the time on the route tree
)

CALL = _record(
    site=np.int32,
    is_transported=np.bool_,
    received_s=np.float64,
    ready_s=np.float64,  # after the dispatch delay
    turnout_s=np.float64,
    scene_s=np.float64,
    handover_s=np.float64,
    luck=np.float64,  # uniform, for a policy that draws lots
)

OUTCOME = _record(
    unit=np.int32,
    hospital=np.int32,  # as a facility
    moves=np.int32,  # of idle units, from when this call was ready until the next was
    dispatched_s=np.float64,
    on_scene_s=np.float64,
    available_s=np.float64,
)

DUTY = _record(call=np.int32, next_event_s=np.float64, unavailable_s=np.float64)
"""The hidden side of a unit."""

CLOCK = _record(
    now_s=np.float64,
    slot=np.int32,
    period=np.int32,
    decision=np.int32,
    unit=np.int32,
    call=np.int32,
    luck=np.float64,
    waiting_count=np.int32,
)

PROGRESS = _record(next_call=np.int32, open_calls=np.int32, should_dispatch=np.bool_, next_tick_s=np.float64)


class Geography(NamedTuple):
    """Travel times, other than those to and from the sites."""

    facility_s: Floats
    """[period, facility, facility]"""
    zone_pace: Floats
    """[period, zone, zone]: seconds on the road per metre of straight line."""
    facilities: Records
    nodes: Records
    next_node: Ints
    """[station, node]: the fastest route to each station."""
    remaining_s: Floats
    """[station, node]"""
    route_period: int
    """The period whose speeds chose those routes."""
    period_of_slot: Ints


class Sites(NamedTuple):
    """The places of the calls, with exact door-to-door times as [period, site, facility]."""

    points: Records
    to_site_s: Floats
    from_site_s: Floats


class EngineRules(NamedTuple):
    dispatch_en_route: bool
    mean_turnout_s: float
    mean_handover_s: float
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
    drive_s: Floats
    """[station]: the drive of the unit that is being placed."""
    expected_calls: Floats
    """[slot, station]"""
    facility_s: Floats
    rules: EngineRules


class State(NamedTuple):
    board: Board
    geography: Geography
    sites: Sites
    calls: Records
    """In the order in which they are ready."""
    outcomes: Records
    duties: Records
    waiting: Ints
    """Its first `clock.waiting_count` entries are the queue."""
    progress: Records
    """One record."""
