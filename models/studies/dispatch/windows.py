"""Dispatch in rounds. Calls wait for the end of a window; a rule then pairs them with units, one by one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree

from ems_features.arrays import Bools, Floats, Ints, Records
from models.policies.training import Training
from models.simulator.simulation import Simulation
from models.simulator.state import NOBODY, Decision, Status
from models.simulator.world import World


@dataclass(frozen=True)
class CellGrid:
    """The square cells that hold a training call, and which cells and hours are busy.

    A call outside these cells belongs to the nearest.
    """

    centres_m: Floats
    """[cell, x and y]"""
    cell_of_site: Ints
    is_busy_cell: Bools
    is_busy_hour: Bools

    @classmethod
    def fit(cls, training: Training, cell_m: float) -> "CellGrid":
        """The grid of side `cell_m` over the training calls."""
        world, count = training.world, len(training.world.received_s)
        places_m = np.column_stack([world.sites.points["x"], world.sites.points["y"]]).astype(float)
        centres_m = (np.unique(places_m[:count] // cell_m, axis=0) + 0.5) * cell_m
        cell_of_site = np.asarray(KDTree(centres_m).query(places_m)[1])
        return cls(
            centres_m,
            cell_of_site,
            busiest(np.bincount(cell_of_site[:count], minlength=len(centres_m))),
            busiest(np.bincount(world.hour_at(world.received_s), minlength=24)),
        )

    @property
    def cell_count(self) -> int:
        """The number of cells that hold a training call."""
        return len(self.centres_m)


def busiest(calls: Ints) -> Bools:
    """The fewest entries that hold half of the calls."""
    order = np.argsort(-calls, kind="stable")
    is_busy = np.zeros(len(calls), dtype=bool)
    is_busy[order] = np.cumsum(calls[order]) - calls[order] < calls.sum() / 2
    return is_busy


class Options:
    """The available units, and the waiting calls from oldest to newest, as a dispatcher sees them."""

    def __init__(self, simulation: Simulation, grid: CellGrid, transport_share: float) -> None:
        units, calls, clock = simulation.board.units, simulation.state.calls, simulation.clock
        self._world, self._period, self.grid = simulation.world, int(clock["period"]), grid
        self.day_share, self._transport_share = float(clock["day_share"]), transport_share
        self.units: Ints = np.flatnonzero(units["status"] == Status.AT_STATION.value)
        self.stations: Ints = units["station"][self.units]
        self.calls: Ints = simulation.waiting.copy()
        self.wait_s: Floats = simulation.now_s - calls["ready_s"][self.calls]
        self._sites: Ints = calls["site"][self.calls]
        self._drive_factor: Floats = calls["drive_factor"][self.calls]
        self._drive_fixed_s: Floats = calls["drive_fixed_s"][self.calls]
        self.cells: Ints = grid.cell_of_site[self._sites]

    @property
    def station_count(self) -> int:
        """The number of stations in the region, with or without an available unit."""
        return self._world.station_count

    @cached_property
    def cell_calls(self) -> Ints:
        """[cell]: the calls waiting there."""
        return np.bincount(self.cells, minlength=self.grid.cell_count)

    @cached_property
    def cell_wait_s(self) -> Floats:
        """[cell]: the waits of its calls, summed."""
        return np.asarray(np.bincount(self.cells, self.wait_s, self.grid.cell_count), dtype=float)

    @cached_property
    def oldest_in_cells(self) -> Ints:
        """A call for each cell that has any: the one to which a unit sent there goes."""
        return np.unique(self.cells, return_index=True)[1]

    @cached_property
    def drive_s(self) -> Floats:
        """[unit, call]: the expected drive to the scene."""
        routed_s = self._world.sites.to_site_s[self._period][self._sites, self.stations[:, None]]
        return np.asarray(self._drive_fixed_s + routed_s * self._drive_factor)

    @cached_property
    def round_trip_s(self) -> Floats:
        """[unit, call]: the driving expected until it is home, as nobody knows yet who needs a hospital."""
        world, stations = self._world, self.stations[:, None]
        from_site_s = world.sites.from_site_s[self._period][self._sites]
        back_s = from_site_s[:, self.stations].T
        if world.has_hospitals:
            to_hospitals_s = from_site_s[:, world.station_count :]
            hospitals = world.station_count + to_hospitals_s.argmin(axis=1)
            home_s = world.geography.facility_s[self._period][hospitals, stations]
            back_s = back_s + self._transport_share * (to_hospitals_s.min(axis=1) + home_s - back_s)
        return np.asarray(self.drive_s + back_s * world.drives.posting_factor)


Rule: TypeAlias = Callable[[Options], tuple[int, int]]
"""Picks a unit and a call, as positions in `Options.units` and `Options.calls`."""


def play(world: World, calls: Records, grid: CellGrid, rule: Rule | None, *, window_s: int) -> Simulation:
    """Serve every call in a `staffed` world. Without a rule, the nearest unit is sent at once."""
    if world.fleet.roster is None:
        raise ValueError("The world has no units with homes; see `staffed`")
    homes, transport_share = world.fleet.roster.homes, world.service_times.mean("transport_share")
    simulation = Simulation(
        world, calls, homes, asks_who_goes=rule is not None, tick_s=window_s if rule else 0
    )
    clock, progress, round_s, answer = simulation.clock, simulation.state.progress[0], -np.inf, NOBODY
    while (decision := simulation.step(answer)) != Decision.DONE:
        answer = NOBODY
        if decision == Decision.UNIT_FREE:
            answer = int(homes[clock["unit"]])
        elif decision == Decision.TICK:
            # The engine then asks who goes for as long as there are both a call and a unit.
            round_s, progress["should_dispatch"] = simulation.now_s, True
        elif rule and simulation.now_s == round_s:
            options = Options(simulation, grid, transport_share)
            unit, call = rule(options)
            answer, clock["call"] = int(options.units[unit]), options.calls[call]
    return simulation


def wait_s(simulation: Simulation) -> Floats:
    """For each call, from when it was ready for dispatch until a unit was sent."""
    return np.asarray(simulation.state.outcomes["dispatched_s"] - simulation.state.calls["ready_s"])
