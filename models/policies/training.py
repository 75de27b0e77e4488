"""All that a policy may learn from: the training days, and the plain summaries of them that planners use."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ems_features.arrays import Floats, Ints, Records
from ems_features.local_time import SLOT_S
from models.policies.settings import PolicySettings
from models.simulator.draws import draw_calls
from models.simulator.world import World


@dataclass(frozen=True)
class Training:
    """Make one with `Training.before`, which cuts the later calls off."""

    world: World
    end_s: float
    fleet_sizes: tuple[int, ...]
    settings: PolicySettings
    seed: int
    busy_fractions: dict[int, float] = field(default_factory=dict, compare=False)
    """By fleet size, as far as measured."""

    @classmethod
    def before(
        cls, end_s: float, world: World, *, fleet_sizes: tuple[int, ...], settings: PolicySettings, seed: int
    ) -> "Training":
        known = replace(world, received_s=world.received_s[world.received_s < end_s])
        return cls(known, end_s, fleet_sizes, settings, seed)

    def rng(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each purpose, so that adding a policy changes no other."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def calls(self, rng: np.random.Generator, start_s: float = 0, end_s: float = np.inf) -> Records:
        return draw_calls(self.world, self.world.sites_between(start_s, end_s), rng)

    @cached_property
    def _zones_and_calls(self) -> tuple[Ints, Ints]:
        zones = self.world.sites.points["zone"][: len(self.world.received_s)]
        return np.unique(zones, return_counts=True)

    @cached_property
    def zone_demand(self) -> Floats:
        """The share of the calls in each zone that had any."""
        calls = self._zones_and_calls[1]
        return np.asarray(calls / calls.sum())

    @cached_property
    def zone_drive_s(self) -> Floats:
        """[zone, station] for those zones, over the periods in proportion to their calls."""
        world = self.world
        slots = (world.received_s // SLOT_S).astype(np.int64)
        calls = np.bincount(world.geography.period_of_slot[slots], minlength=len(world.station_zone_s))
        drive_s = np.average(world.station_zone_s[:, :, self._zones_and_calls[0]], axis=0, weights=calls)
        return np.ascontiguousarray(drive_s.T)

    @cached_property
    def station_demand(self) -> Floats:
        """The share of the calls in the zones nearest to each station."""
        nearest = self.zone_drive_s.argmin(axis=1)
        return np.bincount(nearest, self.zone_demand, self.world.station_count).astype(float)

    @property
    def coverage_radius_s(self) -> float:
        rules = self.world.rules
        return rules.target_s - rules.dispatch_delay_s.mean - rules.turnout_s.mean

    def spread_by_demand(self, fleet_size: int, placed: Ints | None = None) -> Ints:
        """Units per station: each one not yet `placed` goes where units most lag the share of calls."""
        units = np.zeros(self.world.station_count, dtype=np.int64) if placed is None else placed.copy()
        for _ in range(fleet_size - int(units.sum())):
            units[np.argmax(self.station_demand * fleet_size - units)] += 1
        return units

    def start(self, fleet_size: int) -> Ints:
        """The first stations of a fleet whose units have no home."""
        return unit_stations(self.spread_by_demand(fleet_size))


def unit_stations(units_per_station: Ints | Floats) -> Ints:
    return np.repeat(np.arange(len(units_per_station)), np.asarray(units_per_station, dtype=np.int64))
