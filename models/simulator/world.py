"""A region and its service, as the simulator sees them."""

from dataclasses import dataclass

import numpy as np

from ems_features.arrays import Floats, Ints, Texts
from ems_features.local_time import SLOT_S
from models.simulator.fleet import Fleet
from models.simulator.rules import Rules
from models.simulator.service_times import ServiceTimes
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
    drive_factor: Floats
    """[priority rank]: the calibration of the drive to a call."""

    @property
    def station_count(self) -> int:
        return len(self.station_ids)

    @property
    def has_hospitals(self) -> bool:
        return len(self.geography.facilities) > self.station_count

    def sites_between(self, start_s: float, end_s: float) -> Ints:
        """The calls received from one time up to another."""
        return np.arange(*np.searchsorted(self.received_s, [start_s, end_s]))

    def period_at(self, seconds: Floats) -> Ints:
        slots = self.geography.slots
        return np.asarray(slots["period"][np.minimum(seconds // SLOT_S, len(slots) - 1).astype(np.int64)])

    def on_duty_s(self, fleet_size: int, start_s: float, end_s: float) -> float:
        """The time that all units are due on duty within a span."""
        roster = self.fleet.roster
        return roster.on_duty_s(start_s, end_s) if roster else fleet_size * (end_s - start_s)
