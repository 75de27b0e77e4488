"""The board as a Python policy sees it: a read-only copy, with station ids in place of numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from types import MappingProxyType

import numpy as np

from ems_features.arrays import Bools, Floats, Ints
from ems_features.time_zones import packaged_zone
from models.simulator.state import NOBODY, Board, Decision, Status
from models.simulator.world import World

_STATUS_NAMES = {status.value: status.name.lower() for status in Status}
_NO_DRIVES: Mapping[str, float] = MappingProxyType({})


@dataclass(frozen=True, slots=True, kw_only=True)
class Unit:
    """An ambulance."""

    unit_id: int
    status: str
    """Such as "at_station", "to_station" or "on_scene"."""
    status_s: float
    """How long it has had that status."""
    station_id: str | None
    """Where it is or is heading; None while it is on a call, free or off duty."""
    home_station_id: str
    arrives_in_s: float | None
    """While it drives to a station or hospital."""
    may_move: bool
    drive_s: Mapping[str, float]
    """To each station, for the unit being placed and those that may move; otherwise empty."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Station:
    """A place where units wait."""

    station_id: str
    posted: int
    """The units there or on their way."""
    idle: int
    """The units there."""
    capacity: int
    expected_calls: float
    """The forecast for its area in this half hour."""
    drive_s: Mapping[str, float]
    """To each station, at this time of day."""


@dataclass(frozen=True, slots=True, kw_only=True)
class View:
    """What a dispatch room sees at one decision. It does not change afterwards."""

    time: datetime
    """In the region's time zone."""
    unit: Unit | None
    """The unit to place; None when a move-up is offered."""
    units: tuple[Unit, ...]
    """By `unit_id`."""
    stations: Mapping[str, Station]
    """By `station_id`."""
    open_stations: tuple[str, ...]
    """The ids of those with room for another unit."""
    waiting_calls: int
    moves_left: float


class Viewer:
    """Makes the views of a world whose seconds count from `start`."""

    def __init__(self, world: World, start: datetime, timezone: str) -> None:
        self.world = world
        self.station_ids = [str(station_id) for station_id in world.station_ids]
        self.station_numbers = {station_id: number for number, station_id in enumerate(self.station_ids)}
        self._start, self._zone = datetime.fromtimestamp(start.timestamp(), UTC), packaged_zone(timezone)
        between_s = world.geography.facility_s[:, : world.station_count, : world.station_count]
        between_s = world.drives.posting_factor * between_s
        self._between_s = [[self._by_station(row) for row in period] for period in between_s]

    def view(self, board: Board) -> View:
        """A read-only copy of the board at its pending decision."""
        clock, units, stations = board.clock[0], self._units(board), self._stations(board)
        return View(
            time=(self._start + timedelta(seconds=float(clock["now_s"]))).astimezone(self._zone),
            unit=units[clock["unit"]] if clock["decision"] == Decision.UNIT_FREE else None,
            units=units,
            stations=MappingProxyType({station.station_id: station for station in stations}),
            open_stations=tuple(each.station_id for each in stations if each.posted < each.capacity),
            waiting_calls=int(clock["waiting_count"]),
            moves_left=float(clock["moves_left"]),
        )

    def _by_station(self, values: Floats) -> Mapping[str, float]:
        return MappingProxyType(dict(zip(self.station_ids, values.tolist(), strict=True)))

    def _units(self, board: Board) -> tuple[Unit, ...]:
        now_s, is_move_up = float(board.clock[0]["now_s"]), board.clock[0]["decision"] == Decision.MOVE_UP
        records = board.units[["status", "since_s", "station", "home"]].tolist()
        is_asked, arrives_in_s = asked_units(board).tolist(), arrivals_in_s(board).tolist()
        return tuple(
            Unit(
                unit_id=number,
                status=_STATUS_NAMES[status],
                status_s=now_s - since_s,
                station_id=None if station == NOBODY else self.station_ids[station],
                home_station_id=self.station_ids[home],
                arrives_in_s=None if np.isnan(arrives_in_s[number]) else arrives_in_s[number],
                may_move=bool(is_asked[number] and is_move_up),
                drive_s=self._by_station(board.drive_s[number]) if is_asked[number] else _NO_DRIVES,
            )
            for number, (status, since_s, station, home) in enumerate(records)
        )

    def _stations(self, board: Board) -> list[Station]:
        columns = (board.posted, idle_units(board), board.capacity, expected_now(board))
        rows = zip(self.station_ids, *(column.tolist() for column in columns), strict=True)
        between_s = self._between_s[board.clock[0]["period"]]
        return [
            Station(
                station_id=name, posted=posted, idle=idle, capacity=most, expected_calls=rate, drive_s=drive_s
            )
            for (name, posted, idle, most, rate), drive_s in zip(rows, between_s, strict=True)
        ]


def asked_units(board: Board) -> Bools:
    """The units that the pending decision is about. Only their rows of `drive_s` are up to date."""
    clock = board.clock[0]
    if clock["decision"] == Decision.MOVE_UP:
        return np.array(board.units["may_move"])
    is_free = clock["decision"] == Decision.UNIT_FREE
    return np.asarray(np.arange(len(board.units)) == (clock["unit"] if is_free else NOBODY))


def arrivals_in_s(board: Board) -> Floats:
    """[unit]: seconds until it reaches its station or hospital; NaN unless it is driving to one."""
    status = board.units["status"]
    is_driving = (status == Status.TO_STATION) | (status == Status.TO_HOSPITAL)
    return np.where(is_driving, board.units["arrives_s"] - board.clock[0]["now_s"], np.nan)


def idle_units(board: Board) -> Ints:
    """[station]: the units standing there."""
    at_station = board.units["station"][board.units["status"] == Status.AT_STATION]
    return np.bincount(at_station, minlength=len(board.posted))


def expected_now(board: Board) -> Floats:
    """[station]: the calls expected in the half hour under way."""
    return np.asarray(board.expected_calls[min(board.clock[0]["slot"], len(board.expected_calls) - 1)])
