"""How each trained policy is adapted to a changed service.

The reference scenario is refitted in the same way, so the two are comparable.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.progress import silent
from models.policies.as_recorded import follow_practice
from models.policies.home_stations import busy_fraction
from models.policies.method import Deployment, Kind, Parameters
from models.policies.references import TODAYS_POLICIES
from models.policies.registry import METHODS
from models.policies.training import Training
from models.simulator.policy import Policy


@dataclass(frozen=True)
class AdaptablePolicies:
    """The policies that a run has trained, to be rebuilt for a changed service."""

    parameters: Mapping[tuple[str, int], Parameters]
    """By policy and fleet size."""

    def is_fitted_again(self, name: str) -> bool:
        """Whether the policy is refitted: plans and lists name stations, and baselines are cheap to fit."""
        method = METHODS[name]
        names_stations = method.deployment is not Deployment.DYNAMIC
        return method.kind is not Kind.TODAY and (names_stations or method.is_baseline)

    def adapted(self, name: str, training: Training) -> Policy:
        """The policy for a training with one fleet size. If not refitted, it is that of the nearest size."""
        (size,), fleet = training.fleet_sizes, training.world.fleet
        if name in TODAYS_POLICIES and fleet.current_plan is not None:
            if fleet.roster is None:
                plan = Planner.of(training, size).resized(fleet.current_plan, size)
                fleet = replace(fleet, current_plan=plan)
            return follow_practice(fleet)
        if self.is_fitted_again(name):
            parameters = METHODS[name].fit(training, silent)[size].parameters
        else:
            trained_sizes = [key[1] for key in self.parameters if key[0] == name]
            parameters = self.parameters[name, min(trained_sizes, key=lambda trained: abs(trained - size))]
        return METHODS[name].build(training, size, parameters)


class Planner:
    """Adds units to a plan and removes them, by the expected drive that ERTM minimises.

    Args:
        drive_s: [zone, station]
        demand: Each zone's share of the calls.
        busy: The chance that a unit is busy. A call is served from the nearest station with a free one.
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
        """The planner for the training days' demand, at the busy fraction of that fleet size."""
        busy = busy_fraction(training, fleet_size)
        return cls(training.zone_drive_s, training.zone_demand, busy, training.world.fleet.capacity)

    def expected_drive_s(self, units: Ints) -> float:
        """The mean drive to a call under a plan of units per station."""
        return self._nearest_s + float(self._detours_s(units).sum())

    def best_addition(self, units: Ints) -> int:
        """The station with room at which one more unit shortens the expected drive most."""
        return int(np.argmax(np.where(units < self._capacity, self._at_stake_s(units), -1)))

    def resized(self, units: Ints, size: int, *, pinned: Ints | int = 0) -> Ints:
        """The plan at another size. Units go where they help most or, unless `pinned`, leave where least."""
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
