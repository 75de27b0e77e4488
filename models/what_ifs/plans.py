"""Adding units to a plan and taking them away, by the expected drive that ERTM minimises."""

import numpy as np

from ems_features.arrays import Floats, Ints
from models.policies.home_stations import busy_fraction
from models.policies.training import Training


class Planner:
    """Each unit is busy with one chance, and a call is served from the nearest station with a free one.

    Args:
        drive_s: [zone, station]
        demand: Each zone's share of the calls.
        busy: That chance.
        capacity: [station]
    """

    def __init__(self, drive_s: Floats, demand: Floats, busy: float, capacity: Ints) -> None:
        self._ranked = np.argsort(drive_s, axis=1, kind="stable")
        ranked_s = np.take_along_axis(drive_s, self._ranked, axis=1)
        self._nearest_s = float(demand @ ranked_s[:, 0])
        self._further_s = demand[:, None] * np.diff(ranked_s, axis=1, append=ranked_s[:, -1:])
        self._busy, self._capacity = busy, capacity

    @classmethod
    def of(cls, training: Training, fleet_size: int) -> "Planner":
        busy = busy_fraction(training, fleet_size)
        return cls(training.zone_drive_s, training.zone_demand, busy, training.world.fleet.capacity)

    def expected_drive_s(self, units: Ints) -> float:
        return self._nearest_s + float(self._detours_s(units).sum())

    def best_addition(self, units: Ints) -> int:
        return int(np.argmax(np.where(units < self._capacity, self._at_stake_s(units), -1)))

    def resized(self, units: Ints, size: int, *, pinned: Ints | int = 0) -> Ints:
        """One at a time, units go where they help most or leave where they help least, unless `pinned`."""
        units = units.copy()
        while units.sum() < size:
            units[self.best_addition(units)] += 1
        while units.sum() > size:
            units[np.argmin(np.where(units > pinned, self._at_stake_s(units), np.inf))] -= 1
        return units

    def settled(self, units: Ints, *, pinned: Ints | int = 0) -> Ints:
        """Add the most useful unit and take the least useful away, for as long as that helps."""
        size, drive_s = int(units.sum()), self.expected_drive_s(units)
        while size < self._capacity.sum():
            moved = self.resized(self.resized(units, size + 1), size, pinned=pinned)
            if (moved_s := self.expected_drive_s(moved)) >= drive_s:
                break
            units, drive_s = moved, moved_s
        return units

    def _detours_s(self, units: Ints) -> Floats:
        """[zone, rank]: the expected further drive because no station up to that rank has a free unit."""
        return np.asarray(np.cumprod((self._busy**units)[self._ranked], axis=1) * self._further_s)

    def _at_stake_s(self, units: Ints) -> Floats:
        """[station]: the detours that pass it. A unit more or fewer there changes them by a fixed factor."""
        beyond_s = np.cumsum(self._detours_s(units)[:, ::-1], axis=1)[:, ::-1]
        return np.bincount(self._ranked.ravel(), beyond_s.ravel(), len(units)).astype(float)
