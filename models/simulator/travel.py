"""How long a unit needs from wherever it is, and how far that is.

The time of a drive to or from a station or hospital is exact. One that starts at a scene or on the road is
the straight distance times the pace between the two zones in the travel-time table, corrected by what that
misses on routed drives to the same door. Drives to a call are given as routed, and those to a station as
they are driven.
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
    scene = state.sites.points[unit.site]
    return float(scene.off_road_s + estimate_s(state, scene.x, scene.y, scene.zone, site))


@subkernel
def time_to_station(state: State, unit: Any, station: int, period: int) -> float:
    """The drive of a unit that is standing at a facility or a scene, or is on its way to a station."""
    geography, factor = state.geography, state.board.rules.posting_factor
    if unit.status == Status.TO_STATION:
        to_junction_s = follow_route(state, unit)
        if unit.next_node == NOBODY:
            return float(to_junction_s + factor * geography.facility_s[period, unit.station, station])
        return float(to_junction_s + geography.remaining_s[station, unit.next_node] * unit.route_pace)
    if unit.facility != NOBODY:
        return float(factor * geography.facility_s[period, unit.facility, station])
    return float(factor * state.sites.from_site_s[period, unit.site, station])


@subkernel
def follow_route(state: State, unit: Any) -> float:
    """Bring `next_node` up to date, and return the time until the unit is there, or else at its station."""
    geography, left_s = state.geography, float(unit.arrives_s - state.board.clock[0].now_s)
    while unit.next_node != NOBODY:
        beyond_s = geography.remaining_s[unit.station, unit.next_node] * unit.route_pace
        if beyond_s <= left_s + 1e-3:
            return float(max(left_s - beyond_s, 0.0))
        unit.next_node = geography.next_node[unit.station, unit.next_node]
    return left_s


@subkernel
def starting_point(state: State, unit: Any) -> Any:
    """Where a unit stands or, on its way to a station, the next place at which it can turn."""
    if unit.status != Status.TO_STATION:
        is_at_facility = unit.facility != NOBODY
        return state.geography.facilities[unit.facility] if is_at_facility else state.sites.points[unit.site]
    follow_route(state, unit)
    is_on_last_road = unit.next_node == NOBODY
    return (
        state.geography.facilities[unit.station] if is_on_last_road else state.geography.nodes[unit.next_node]
    )


@subkernel
def distance_m(state: State, point: Any, facility: int) -> float:
    """The road distance between a point's nearest junction and a facility, taken as the same both ways."""
    if point.node == state.geography.facilities[facility].node:
        return straight_m(point.x, point.y, state.geography.facilities[facility])
    return float(point.off_road_m + state.geography.remaining_m[facility, point.node])


@subkernel
def nearest_hospital(state: State, site: int) -> int:
    """The facility number of the hospital with the shortest drive from a site."""
    drives_s = state.sites.from_site_s[state.board.clock[0].period, site]
    nearest = len(state.board.posted)
    for facility in range(nearest + 1, len(drives_s)):
        if drives_s[facility] < drives_s[nearest]:
            nearest = facility
    return nearest


@subkernel
def estimate_s(state: State, x: float, y: float, zone: int, site: int) -> float:
    """The estimated drive from a place on the road to a site."""
    door = state.sites.points[site]
    pace = state.geography.zone_pace[state.board.clock[0].period, zone, door.zone]
    apart_m = straight_m(x, y, door)
    correction_s = door.correction_s * math.sqrt(min(apart_m / door.correction_m, 1.0))
    return float(max(pace * apart_m + correction_s, 0.0) + door.off_road_s)


@subkernel
def straight_m(x: float, y: float, point: Any) -> float:
    """The straight distance from (x, y) to a `POINT`."""
    return math.sqrt((point.x - x) ** 2 + (point.y - y) ** 2)


@subkernel
def _time_from_route(state: State, unit: Any, site: int) -> float:
    """The unit can turn at the next junction on its route."""
    clock, factor = state.board.clock[0], state.board.rules.posting_factor
    to_junction_s = follow_route(state, unit) / factor
    exact_s = state.sites.to_site_s[clock.period, site]
    via_station_s = float((unit.arrives_s - clock.now_s) / factor + exact_s[unit.station])
    if unit.next_node == NOBODY:
        return via_station_s
    junction = state.geography.nodes[unit.next_node]
    drive_s = to_junction_s + estimate_s(state, junction.x, junction.y, junction.zone, site)
    if unit.facility != NOBODY:
        # It cannot arrive sooner than if it had driven straight from where it set out.
        drive_s = max(drive_s, exact_s[unit.facility] - (clock.now_s - unit.since_s) / factor)
    return min(drive_s, via_station_s)
