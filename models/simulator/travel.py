"""How long a unit needs from wherever it is.

A drive to or from a station or hospital is exact. One that starts at a scene or on the road is the straight
distance times the pace between the two zones in the travel-time table.
"""

import math
from typing import Any

from ems_features.compiled import subkernel
from models.simulator.state import NOBODY, State, Status


@subkernel
def time_to_site(state: State, unit: Any, site: int) -> float:
    """The drive of a unit that is at a station, on its way to one, or has just become free."""
    if unit.status == Status.TO_STATION:
        return _time_from_route(state, unit, site)
    if unit.facility != NOBODY:
        return float(state.sites.to_site_s[state.board.clock[0].period, site, unit.facility])
    if unit.site == site:
        return 0.0
    return _estimate(state, state.sites.points[unit.site], site)


@subkernel
def time_to_station(state: State, unit: Any, station: int, period: int) -> float:
    """The drive of a unit that is standing at a facility or a scene."""
    if unit.facility != NOBODY:
        return float(state.geography.facility_s[period, unit.facility, station])
    return float(state.sites.from_site_s[period, unit.site, station])


@subkernel
def start_route(state: State, unit: Any, station: int) -> None:
    """Put a standing unit on the fastest route to the station."""
    geography, clock = state.geography, state.board.clock[0]
    start = geography.facilities[unit.facility] if unit.facility != NOBODY else state.sites.points[unit.site]
    drive_s = time_to_station(state, unit, station, clock.period)
    unit.arrives_s = clock.now_s + drive_s
    unit.next_node = start.node
    unit.route_pace = drive_s / max(time_to_station(state, unit, station, geography.route_period), 1e-6)


@subkernel
def nearest_hospital(state: State, site: int) -> int:
    """As a facility."""
    drives_s = state.sites.from_site_s[state.board.clock[0].period, site]
    nearest = len(state.board.posted)
    for facility in range(nearest + 1, len(drives_s)):
        if drives_s[facility] < drives_s[nearest]:
            nearest = facility
    return nearest


@subkernel
def _time_from_route(state: State, unit: Any, site: int) -> float:
    """The unit can turn at the next junction on its route."""
    clock, geography = state.board.clock[0], state.geography
    left_s = unit.arrives_s - clock.now_s
    remaining_s = geography.remaining_s[unit.station]
    while unit.next_node != NOBODY and remaining_s[unit.next_node] * unit.route_pace > left_s + 1e-3:
        unit.next_node = geography.next_node[unit.station, unit.next_node]

    exact_s = state.sites.to_site_s[clock.period, site]
    via_station_s = float(left_s + exact_s[unit.station])
    if unit.next_node == NOBODY:
        return via_station_s
    to_junction_s = left_s - remaining_s[unit.next_node] * unit.route_pace
    drive_s = float(to_junction_s + _estimate(state, geography.nodes[unit.next_node], site))
    if unit.facility != NOBODY:
        # It cannot arrive sooner than if it had driven straight from where it set out.
        drive_s = max(drive_s, exact_s[unit.facility] - (clock.now_s - unit.since_s))
    return min(drive_s, via_station_s)


@subkernel
def _estimate(state: State, origin: Any, site: int) -> float:
    door = state.sites.points[site]
    pace = state.geography.zone_pace[state.board.clock[0].period, origin.zone, door.zone]
    straight_m = math.sqrt((door.x - origin.x) ** 2 + (door.y - origin.y) ** 2)
    return float(origin.off_road_s + pace * straight_m + door.off_road_s)
