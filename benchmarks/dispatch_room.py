"""A published policy as the posting plan of a hidden service.

The policy is asked as `ems recommend` asks it, and sees only what a dispatch room has: each unit's status and
place, and the pipeline's own travel times and forecasts. Boards are reused, for speed.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from ems_features.arrays import Floats
from ems_features.local_time import SLOT_S
from models.policies.home_stations import needs_home
from models.recommend.board import lay_out
from models.recommend.outlook import Outlook, week_slot
from models.recommend.region import Region
from models.recommend.state import FleetState, UnitState
from models.simulator.state import NOBODY, Board, Status
from pipelines.demo import CityTruth
from pipelines.demo.layout import midnight, to_lon_lat
from pipelines.demo.service import Activity, HiddenUnit

STATUSES = {
    activity: Status.OFF_DUTY if activity is Activity.ON_BREAK else Status[activity.name]
    for activity in Activity
}
_NOT_ON_DUTY = (Status.GOING_OFF_DUTY.value, Status.OFF_DUTY.value)
# The fresh days are taken to be this long after the recorded ones, so that no forecast was issued for them.
_LATER = timedelta(weeks=52)


def routed_times_s(truth: CityTruth, region: Region) -> Floats:
    """[period, junction, facility]: the pipeline's times from each true junction."""
    doors = region.drives.doors(*np.ascontiguousarray(to_lon_lat(truth.streets.junction_xy).T))
    periods = range(len(region.world.geography.facility_s))
    return np.array([region.drives.to_facilities_s(doors, period) for period in periods], dtype=float)


class DispatchRoom:
    """A `PostingPlan` that follows the policy's first choice."""

    def __init__(self, truth: CityTruth, region: Region, outlook: Outlook, policy: str) -> None:
        self._truth, self._region, self._outlook = truth, region, outlook
        fleet_sizes = range(len(truth.service.shifts) + 1)
        self._by_on_duty = [region.policies.choose(policy, on_duty) for on_duty in fleet_sizes]
        if needs_home(self._by_on_duty[0].policy):
            raise ValueError(f"{policy} gives units new homes, but the crews sign on at their own.")
        # The pipeline numbers stations and hospitals in an order of its own.
        self._stations = [region.stations.number(name, "station") for name in truth.stations["name"]]
        self._hospitals = [
            len(self._stations) + region.hospitals.number(name, "hospital")
            for name in truth.hospitals["name"]
        ]
        self._drive_s = routed_times_s(truth, region)
        self._by_slot: dict[int, Board] = {}
        self._by_week_slot: dict[int, Board] = {}

    def __call__(self, unit: HiddenUnit, fleet: Sequence[HiddenUnit], now_s: float) -> int:
        board = self._board(now_s)
        drive_s = self._drive_s[board.clock["period"].item()]
        rows = [self._row(other, now_s, drive_s) for other in fleet]
        board.units[["status", "station", "facility", "since_s", "arrives_s"]] = rows
        posted = [self._stations[other.station] for other in fleet if other.station is not None]
        board.posted[:] = np.bincount(posted, minlength=len(self._stations))
        board.drive_s[unit.number] = (
            board.rules.posting_factor * drive_s[unit.junction, : len(self._stations)]
        )
        board.clock["unit"] = unit.number
        policy = self._by_on_duty[sum(row[0] not in _NOT_ON_DUTY for row in rows)]
        return self._stations.index(policy.rank(board)[0].item(0))

    def time(self, now_s: float) -> datetime:
        """The time that the dispatch room's clock shows."""
        instant: datetime = midnight(0).to_pydatetime() + timedelta(seconds=now_s)
        return instant.astimezone(self._region.zone) + _LATER

    def _row(self, unit: HiddenUnit, now_s: float, drive_s: Floats) -> tuple[int, int, int, float, float]:
        status, since_s, arrives_s = STATUSES[unit.activity], unit.since_s - now_s, 0.0
        station = NOBODY if unit.station is None else self._stations[unit.station]
        facility = station if status is Status.AT_STATION else NOBODY
        if unit.transport and status in (Status.TO_HOSPITAL, Status.AT_HOSPITAL):
            facility, arrives_s = self._hospitals[unit.transport.hospital], since_s
            if status is Status.TO_HOSPITAL:
                routed_s = drive_s.item(unit.transport.scene, facility)
                arrives_s = max(since_s + self._region.rules.transport_factor * routed_s, 0.0)
        return status.value, station, facility, since_s, arrives_s

    def _board(self, now_s: float) -> Board:
        """The board of this half hour, with its forecasts."""
        if (slot := int(now_s // SLOT_S)) not in self._by_slot:
            time = self.time(slot * SLOT_S)
            if week_slot(time) not in self._by_week_slot:
                units = [UnitState(unit_id=s.unit_id, status="off_duty") for s in self._truth.service.shifts]
                state, calls = FleetState(time=time, units=units), self._outlook.at(time).calls
                board = lay_out(state, self._region, calls, offers_moves=False).board
                self._by_week_slot[week_slot(time)] = board
            self._by_slot[slot] = self._by_week_slot[week_slot(time)]
        return self._by_slot[slot]
