"""Turning a user's state into the board that a policy sees. Its seconds count from the state's time."""

import math
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats
from ems_features.local_time import SLOTS_PER_DAY
from models.recommend.outlook import week_slot
from models.recommend.region import Region
from models.recommend.state import FleetState, UnitState, refuse
from models.simulator.state import CLOCK, MOST_MOVES_SAVED, NEVER, NOBODY, UNIT, Board, Status

# A scene can lie well off the mapped roads, but not this far.
_FARTHEST_M = 10_000.0
_DEGREE_M = 111_000.0


class Situation(NamedTuple):
    """A board made from a user's state."""

    board: Board
    notes: list[str]
    """What was assumed in making it."""


def lay_out(state: FleetState, region: Region, expected_calls: Floats, *, offers_moves: bool) -> Situation:
    """Make the board. `drive_s` is filled in for the free units and those that may move."""
    board, notes = _bare_board(state, region, expected_calls), list[str]()
    if offers_moves:
        notes += _mark_movable(board, state)
    wanted = [number for number, unit in enumerate(state.units) if _needs_place(unit, board.units[number])]
    from_places_s = _drives_from_places(state, wanted, region, int(board.clock[0]["period"]), notes)
    for number, unit in enumerate(state.units):
        if unit.status in ("to_hospital", "at_hospital"):
            _fill_transport(board, number, state, from_places_s.get(number))
        elif unit.drive_s is None and (unit.status == "free" or board.units["may_move"][number]):
            _fill_drives(board, number, from_places_s.get(number))
        if unit.drive_s is not None:
            board.drive_s[number] = _given_drives_s(unit.drive_s, f"units[{number}].drive_s", region)
    return Situation(board, notes)


def post(board: Board, unit: int, station: int) -> None:
    """Post a unit to a station on the board, so that the next advice allows for it."""
    record = board.units[unit]
    if record["station"] != NOBODY:
        board.posted[record["station"]] -= 1
    board.posted[station] += 1
    record["status"], record["station"], record["may_move"] = Status.TO_STATION, station, False


def _drives_from_places(
    state: FleetState, wanted: list[int], region: Region, period: int, notes: list[str]
) -> dict[int, Floats]:
    """For each `wanted` unit, the time to every facility. Refuses any unit's place far from the region."""
    limit_m = max(region.max_off_road_m, _FARTHEST_M)
    _refuse_outside(state, region.drives.bounds.tolist(), limit_m)
    if not wanted:
        return {}
    units = [state.units[number] for number in wanted]
    doors = region.drives.doors(
        np.array([unit.lon for unit in units]), np.array([unit.lat for unit in units])
    )
    for number, unit, off_road_m in zip(wanted, units, doors.off_road_m[:, 0].tolist(), strict=True):
        far = f"{off_road_m / 1000:,.1f} km from the connected roads"
        if off_road_m > limit_m:
            refuse(f"{_named(number, unit)} is {far}. Check the place, or list the unit as off_duty.")
        if off_road_m > region.max_off_road_m:
            notes.append(f"Unit {unit.unit_id} is {far}; its drives begin with that, at the off-road speed.")
    return dict(zip(wanted, region.drives.to_facilities_s(doors, period), strict=True))


def _refuse_outside(state: FleetState, bounds: list[float], margin_m: float) -> None:
    west, south, east, north = bounds
    margin = margin_m / _DEGREE_M
    wide_margin = margin / math.cos(math.radians(max(abs(south), abs(north))))

    def is_inside(lon: float, lat: float) -> bool:
        return west - wide_margin <= lon <= east + wide_margin and south - margin <= lat <= north + margin

    problems = []
    for number, unit in enumerate(state.units):
        if unit.lon is not None and unit.lat is not None and not is_inside(unit.lon, unit.lat):
            span = f"Its roads span lon {west:.3f} to {east:.3f} and lat {south:.3f} to {north:.3f}."
            remedy = "The two look swapped." if is_inside(unit.lat, unit.lon) else span
            problems.append(f"{_named(number, unit)} is far outside the region. {remedy}")
    if problems:
        refuse(*problems)


def _named(number: int, unit: UnitState) -> str:
    return f"`units[{number}].lon` = {unit.lon} with lat = {unit.lat}"


def _bare_board(state: FleetState, region: Region, expected_calls: Floats) -> Board:
    world, slot = region.world, week_slot(state.time.astimezone(region.zone))
    clock = np.zeros(1, dtype=CLOCK)
    clock["period"] = region.period_of_week_slot[slot]
    clock["day_share"] = np.float32(slot % SLOTS_PER_DAY / SLOTS_PER_DAY)
    clock["waiting_count"], clock["moves_left"] = state.waiting_calls, min(state.moves_left, MOST_MOVES_SAVED)
    units = np.zeros(len(state.units), dtype=UNIT)
    rows = [_unit_row(unit, f"units[{number}]", state, region) for number, unit in enumerate(state.units)]
    for name in rows[0]:
        units[name] = [row[name] for row in rows]
    stations = units["station"][units["station"] != NOBODY]
    return Board(
        clock=clock,
        units=units,
        posted=np.bincount(stations, minlength=world.station_count).astype(np.int32),
        capacity=world.fleet.capacity,
        drive_s=np.zeros((len(units), world.station_count)),
        expected_calls=np.ascontiguousarray(expected_calls * region.demand_scale, dtype=np.float32),
        facility_s=world.geography.facility_s,
        rules=region.rules,
    )


def _unit_row(unit: UnitState, field: str, state: FleetState, region: Region) -> dict[str, float]:
    station = home = facility = NOBODY
    if unit.station_id is not None:
        station = region.stations.number(unit.station_id, f"{field}.station_id")
        facility = NOBODY if unit.status == "to_station" else station
    if unit.hospital_id is not None:
        facility = len(region.stations.ids) + region.hospitals.number(
            unit.hospital_id, f"{field}.hospital_id"
        )
    if unit.home_station_id is not None:
        home = region.stations.number(unit.home_station_id, f"{field}.home_station_id")
    return {
        "status": Status[unit.status.upper()].value,
        "station": NOBODY if unit.status == "free" else station,
        "home": home,
        "facility": facility,
        "since_s": min(_seconds(unit.since, state), 0.0) if unit.since else 0.0,
        "moved_s": _seconds(unit.moved_at, state) if unit.moved_at else -NEVER,
    }


def _seconds(instant: datetime, state: FleetState) -> float:
    return (instant - state.time).total_seconds()


def _mark_movable(board: Board, state: FleetState) -> list[str]:
    """Set `may_move` by the engine's rule where a unit's drives can be known. Returns a note on the rest."""
    status, rules = board.units["status"], board.rules
    is_rested = -board.units["moved_s"] >= max(rules.min_rest_s, 1e-6)
    is_driving = is_rested & (status == Status.TO_STATION) & rules.dispatch_en_route
    has_place = np.array([unit.lon is not None or unit.drive_s is not None for unit in state.units])
    board.units["may_move"] = (is_rested & (status == Status.AT_STATION)) | (is_driving & has_place)
    unplaced = ", ".join(
        str(state.units[number].unit_id) for number in np.flatnonzero(is_driving & ~has_place)
    )
    note = f"Not weighed for a move-up, as they are driving and have no lon and lat: {unplaced}."
    return [note] if unplaced else []


def _needs_place(unit: UnitState, record: np.void) -> bool:
    if unit.lon is None:
        return False
    if unit.status == "to_hospital" and unit.arrives_at is None:
        return True
    is_asked = unit.status in ("free", "to_hospital", "at_hospital") or record["may_move"]
    return bool(is_asked and record["facility"] == NOBODY)


def _fill_drives(board: Board, number: int, from_place_s: Floats | None) -> None:
    if from_place_s is None:
        from_place_s = board.facility_s[board.clock[0]["period"], board.units["facility"][number]]
    board.drive_s[number] = board.rules.posting_factor * from_place_s[: len(board.posted)].astype(float)


def _given_drives_s(given: dict[str, float], field: str, region: Region) -> list[float]:
    """The user's own drives, for all stations: a mix of sources would favour the more optimistic one's."""
    drives_s = {region.stations.number(station, field): drive_s for station, drive_s in given.items()}
    if missing := [name for number, name in enumerate(region.stations.ids) if number not in drives_s]:
        refuse(
            f"`{field}` lacks {len(missing)} of the stations, first {missing[0]!r}. Give all, or remove it."
        )
    return [drives_s[number] for number in range(len(drives_s))]


def _fill_transport(board: Board, number: int, state: FleetState, from_place_s: Floats | None) -> None:
    unit, record, stations = state.units[number], board.units[number], len(board.posted)
    if board.facility_s.shape[1] == stations:
        # The region has no hospitals, so to its policies this unit is simply on a call.
        record["status"] = Status.ON_SCENE
        return
    if record["facility"] == NOBODY:
        if from_place_s is None:
            refuse(f"`units[{number}].hospital_id` is missing. Add it, or lon and lat to take the nearest.")
        record["facility"] = stations + from_place_s[stations:].argmin()
    if unit.status == "at_hospital":
        record["arrives_s"] = record["since_s"]
    elif unit.arrives_at:
        record["arrives_s"] = max(_seconds(unit.arrives_at, state), 0.0)
    elif from_place_s is not None:
        routed_s = from_place_s[record["facility"]]
        record["arrives_s"] = board.rules.transport_fixed_s + board.rules.transport_factor * routed_s
