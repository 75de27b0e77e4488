"""All that a policy may learn from: the training days, and the plain summaries of them that planners use."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from ems_features.arrays import Floats, Ints, Records
from models.policies.hyperparameters import TrainingSettings
from models.simulator.draws import draw_calls
from models.simulator.policy import Policy
from models.simulator.service_times import BLOCKS_A_DAY
from models.simulator.simulation import Simulation, simulate
from models.simulator.world import World

Result = TypeVar("Result")


@dataclass(frozen=True)
class Training:
    """The training days and the settings that a policy is fitted with. Make one with `Training.before`."""

    world: World
    end_s: float
    settings: TrainingSettings
    seed: int
    _results: dict[Hashable, Any] = field(default_factory=dict, init=False)
    _locks: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @classmethod
    def before(cls, end_s: float, world: World, *, settings: TrainingSettings, seed: int) -> "Training":
        """The training on a world's calls before `end_s`; later calls are cut off."""
        count = int((world.received_s < end_s).sum())
        per_call = {
            name: getattr(world, name)[:count] for name in ("received_s", "priority_rank", "target_s")
        }
        return cls(replace(world, **per_call), end_s, settings, seed)

    def __getstate__(self) -> dict[str, Any]:
        """Locks do not pickle, so a worker on a cluster starts with no shared results."""
        return vars(replace(self))

    @property
    def fleet_sizes(self) -> tuple[int, ...]:
        """The fleet sizes to fit, ascending."""
        return self.world.fleet.sizes

    def with_world(self, **changes: Any) -> "Training":
        """A copy with those fields of its world replaced. It shares none of the results of `once`."""
        return replace(self, world=replace(self.world, **changes))

    def for_sizes(self, *sizes: int) -> "Training":
        """A copy that fits these fleet sizes only."""
        return self.with_world(fleet=replace(self.world.fleet, sizes=sizes))

    def once(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Compute a result once per key, and share it among policies, which may be on different threads."""
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._results:
                self._results[key] = compute()
        return cast(Result, self._results[key])

    def rng(self, purpose: str) -> np.random.Generator:
        """The random stream of that name. Each purpose has its own, so adding a policy changes no other."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def calls(self, rng: np.random.Generator) -> Records:
        """The training days' calls as they happened, with newly drawn durations."""
        return draw_calls(self.world, np.arange(len(self.world.received_s)), rng)

    def shuffled_calls(self, rng: np.random.Generator, count: int) -> Records:
        """`count` consecutive real call times, each at the place of a random call from that part of the day.

        No stretch comes twice, so a learner cannot overfit the training days. There are fewer than `count`
        calls if the training days have fewer.
        """
        received_s, (block, by_block, bounds) = self.world.received_s, self._blocks_of_the_day
        first = rng.integers(max(len(received_s) - count, 0) + 1)
        blocks = block[first : first + count]
        sites = by_block[rng.integers(bounds[blocks], bounds[blocks + 1])]
        return draw_calls(self.world, sites, rng, received_s[first : first + count])

    def tuning_calls(self, rng: np.random.Generator, count: int) -> list[Records]:
        """Stretches of `shuffled_calls` with about `count` calls in all."""
        stretches = max(round(count / len(self.world.received_s)), 1)
        return [self.shuffled_calls(rng, count // stretches) for _ in range(stretches)]

    def costs(self, simulation: Simulation) -> Floats:
        """Each call's part in the objective, in seconds, weighted by priority. Being late costs a target."""
        is_by_mean = self.settings.objective == "mean_response"
        costs_s = simulation.response_s if is_by_mean else ~simulation.is_on_time * self.world.rules.target_s
        return np.asarray(costs_s * self.rank_weights[simulation.state.calls["priority_rank"]])

    def mean_cost(self, policy: Policy, stretches: list[Records]) -> float:
        """The objective: the mean of `costs` over all the calls of these stretches."""
        costs = [self.costs(simulate(self.world, calls, policy)) for calls in stretches]
        return float(np.concatenate(costs).mean())

    def mean_on_duty(self, fleet_size: int) -> float:
        """The mean number of units on duty; under a roster, fewer than the fleet size."""
        return min(self.world.on_duty_s(fleet_size, 0, self.end_s) / self.end_s, fleet_size)

    @cached_property
    def rank_weights(self) -> Floats:
        """[priority rank]: a call's weight in the objective, scaled so that the mean training call has 1."""
        ranks = len(self.world.service_times.priority_shares)
        weights = np.array(list(self.settings.priority_weights.values()) or [1.0] * ranks)
        if len(weights) != ranks:
            raise ValueError("The settings need a weight for each priority rank; see their weighing()")
        return np.asarray(weights / weights[self.world.priority_rank].mean())

    @cached_property
    def _blocks_of_the_day(self) -> tuple[Ints, Ints, Ints]:
        block = self.world.block_at(self.world.received_s)
        bounds = np.r_[0, np.cumsum(np.bincount(block, minlength=BLOCKS_A_DAY))]
        return block, np.argsort(block, kind="stable"), bounds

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
    def weighted_zone_demand(self) -> Floats:
        """`zone_demand` with calls weighted by priority, for the methods that follow the objective."""
        zones = self.world.sites.points["zone"][: len(self.world.received_s)]
        demand = np.bincount(zones, self.rank_weights[self.world.priority_rank])[self._zones_and_calls[0]]
        return np.asarray(demand / demand.sum())

    @cached_property
    def period_shares(self) -> Floats:
        """The share of the calls in each period."""
        calls = np.bincount(
            self.world.period_at(self.world.received_s), minlength=len(self.world.station_zone_s)
        )
        return np.asarray(calls / calls.sum())

    @cached_property
    def zone_drive_s(self) -> Floats:
        """[zone with calls, station]: the calibrated drive, averaged over the periods by their calls."""
        table_s = self.world.station_zone_s[:, :, self._zones_and_calls[0]]
        factor = self.world.drive_factor[self.world.priority_rank].mean()
        return np.ascontiguousarray(factor * np.average(table_s, axis=0, weights=self.period_shares).T)

    @cached_property
    def station_demand(self) -> Floats:
        """The share of the calls in the zones nearest to each open station."""
        nearest = np.where(self.world.fleet.capacity > 0, self.zone_drive_s, np.inf).argmin(axis=1)
        return np.bincount(nearest, self.zone_demand, self.world.station_count).astype(float)

    @property
    def mean_delay_s(self) -> float:
        """The part of a response that no choice of station changes."""
        mean = self.world.service_times.mean
        return mean("dispatch_delay_s") + mean("turnout_s") + self.world.mean_fixed_drive_s

    @property
    def coverage_radius_s(self) -> float:
        """The longest drive that still meets the mean target, after `mean_delay_s`."""
        return float(self.world.target_s.mean()) - self.mean_delay_s

    def spread_by_demand(self, fleet_size: int, placed: Ints | None = None) -> Ints:
        """Units per station: each one not yet `placed` goes where units most lag the share of calls."""
        units = np.zeros(self.world.station_count, dtype=np.int64) if placed is None else placed.copy()
        for _ in range(fleet_size - int(units.sum())):
            lag = self.station_demand * fleet_size - units
            units[np.argmax(np.where(units < self.world.fleet.capacity, lag, -np.inf))] += 1
        return units

    def start(self, fleet_size: int) -> Ints:
        """The first stations of a fleet whose units have no home."""
        return self.once(("start", fleet_size), lambda: unit_stations(self.spread_by_demand(fleet_size)))


def unit_stations(units_per_station: Ints | Floats) -> Ints:
    """[unit]: its station, from the number of units at each."""
    return np.repeat(np.arange(len(units_per_station)), np.asarray(units_per_station, dtype=np.int64))
