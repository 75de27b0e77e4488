"""A region and its service, as the simulator sees them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ems_features.arrays import Floats, Ints, Records, Texts
from ems_features.local_time import SLOT_S
from models.simulator.drives import DriveModel, HospitalChoice
from models.simulator.fleet import Fleet
from models.simulator.rules import Rules
from models.simulator.service_times import BLOCKS_A_DAY, ServiceTimes, Spread
from models.simulator.state import Geography, Sites


@dataclass(frozen=True)
class World:
    """Everything that stays the same from one simulation to the next."""

    geography: Geography
    sites: Sites
    """One for each call."""
    received_s: Floats
    """[site], ascending."""
    priority_rank: Ints
    """[site]"""
    target_s: Floats
    """[site]"""
    expected_calls: Floats
    """[slot, station], float32."""
    station_zone_s: Floats
    """[period, station, zone], from the travel-time table."""
    station_ids: Texts
    rules: Rules
    fleet: Fleet
    service_times: ServiceTimes
    drives: DriveModel
    hospital_choice: HospitalChoice | None = None
    """None takes every patient to the nearest."""

    @property
    def drive_factor(self) -> Floats:
        """[priority rank]: the seconds that a drive to a call grows by for each routed second."""
        return self.drives.factor

    @property
    def mean_fixed_drive_s(self) -> float:
        """The part of a drive to a call that does not depend on where the unit is."""
        return float(self.service_times.priority_shares @ self.drives.fixed_s)

    @property
    def station_count(self) -> int:
        """The number of stations, including any with no capacity."""
        return len(self.station_ids)

    @property
    def has_hospitals(self) -> bool:
        """Whether any facility is a hospital. Without one, no patient is transported."""
        return len(self.geography.facilities) > self.station_count

    def sites_between(self, start_s: float, end_s: float) -> Ints:
        """The calls received from one time up to another."""
        return np.arange(*np.searchsorted(self.received_s, [start_s, end_s]))

    def with_rules(self, **changes: Any) -> "World":
        """A copy with those fields of its `Rules` replaced, without validation."""
        return replace(self, rules=self.rules.model_copy(update=changes))

    def with_drives(self, **changes: Any) -> "World":
        """A copy with those fields of its `DriveModel` replaced."""
        return replace(self, drives=self.drives._replace(**changes))

    def with_calls(self, sites: Ints) -> "World":
        """A copy that has only the calls at those sites, in that order. A site may repeat."""
        points, to_site_s, from_site_s = self.sites
        return replace(
            self,
            sites=Sites(points[sites], to_site_s.take(sites, axis=1), from_site_s.take(sites, axis=1)),
            received_s=self.received_s[sites],
            priority_rank=self.priority_rank[sites],
            target_s=self.target_s[sites],
        )

    def with_one_unit_a_call(self) -> "World":
        """A copy without second units and breaks, for the papers' methods that model neither."""
        times = self.service_times
        spreads = times.spreads | {"second_unit_s": [Spread("config", 0.0)] * len(times.priority_shares)}
        return replace(self.with_rules(unavailable_share=0.0), service_times=replace(times, spreads=spreads))

    def nearest_stations(self) -> Ints:
        """[site]: the station with the shortest drive to it, averaged over the periods."""
        return np.asarray(self.sites.to_site_s[:, :, : self.station_count].mean(axis=0).argmin(axis=1))

    def to_hospitals_s(self, sites: Ints) -> Floats:
        """[site, hospital]: the routed times in the most common period."""
        return self.sites.from_site_s[self.geography.route_period, sites, self.station_count :]

    def period_at(self, seconds: Floats) -> Ints:
        """The period of the travel-time table at each time."""
        return np.asarray(self._slots_at(seconds)["period"])

    def hour_at(self, seconds: Floats) -> Ints:
        """The local hour, from 0 to 23, at each time."""
        return np.asarray(np.rint(self._slots_at(seconds)["day_share"] * 48).astype(np.int64) // 2)

    def block_at(self, seconds: Floats) -> Ints:
        """The six-hour block of the local day, from 0 to 3, at each time."""
        return np.asarray(self._slots_at(seconds)["day_share"] * BLOCKS_A_DAY, dtype=np.int64)

    def _slots_at(self, seconds: Floats) -> Records:
        slots = self.geography.slots
        return slots[np.minimum(seconds // SLOT_S, len(slots) - 1).astype(np.int64)]

    def on_duty_s(self, fleet_size: int, start_s: float, end_s: float) -> float:
        """The time that all units are due on duty within a span."""
        roster = self.fleet.roster
        return roster.on_duty_s(start_s, end_s) if roster else fleet_size * (end_s - start_s)
