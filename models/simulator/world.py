"""A region and its service, as the simulator sees them."""

from dataclasses import dataclass, replace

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
        return len(self.station_ids)

    @property
    def has_hospitals(self) -> bool:
        return len(self.geography.facilities) > self.station_count

    def sites_between(self, start_s: float, end_s: float) -> Ints:
        """The calls received from one time up to another."""
        return np.arange(*np.searchsorted(self.received_s, [start_s, end_s]))

    def with_one_unit_a_call(self) -> "World":
        """Without second units and breaks, for the papers' methods that know of neither."""
        times = self.service_times
        spreads = times.spreads | {"second_unit_s": [Spread("config", 0.0)] * len(times.priority_shares)}
        rules = self.rules.model_copy(update={"unavailable_share": 0.0})
        return replace(self, rules=rules, service_times=replace(times, spreads=spreads))

    def to_hospitals_s(self, sites: Ints) -> Floats:
        """[site, hospital]: the routed times in the most common period."""
        return self.sites.from_site_s[self.geography.route_period, sites, self.station_count :]

    def period_at(self, seconds: Floats) -> Ints:
        return np.asarray(self._slots_at(seconds)["period"])

    def block_at(self, seconds: Floats) -> Ints:
        """Which six hours of the local day."""
        return np.asarray(self._slots_at(seconds)["day_share"] * BLOCKS_A_DAY, dtype=np.int64)

    def _slots_at(self, seconds: Floats) -> Records:
        slots = self.geography.slots
        return slots[np.minimum(seconds // SLOT_S, len(slots) - 1).astype(np.int64)]

    def on_duty_s(self, fleet_size: int, start_s: float, end_s: float) -> float:
        """The time that all units are due on duty within a span."""
        roster = self.fleet.roster
        return roster.on_duty_s(start_s, end_s) if roster else fleet_size * (end_s - start_s)
