"""A scenario's stations and fleet: which stations are open, and where the units are based."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import time
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats, Ints
from ems_features.errors import InputError
from models.policies.training import unit_stations
from models.service.fitted import FleetLayout
from models.simulator.fleet import Fleet, FleetSettings, StationNames
from models.simulator.roster import Shift
from models.simulator.state import NOBODY
from models.studies.what_ifs.settings import Scenario

_MOST_UNITS = 1000


class Staffing(NamedTuple):
    """The stations and fleet under a scenario."""

    stations: pd.DataFrame
    """Those that are open, the new ones last."""
    fleet: Fleet
    """With one size. Its current plan may hold another number of units."""
    closures: list[str]
    """For each closed station, its name and what became of its units."""


def round_the_clock(station: str, units: int = 1) -> Shift:
    """A roster line that keeps that many units on duty at a station at all times."""
    return Shift(start=time(7), end=time(7), station=station, units=units)


@dataclass(frozen=True, kw_only=True)
class CurrentDeployment(FleetLayout):
    """Today's stations and fleet, from which a scenario's are derived."""

    size: int

    def changed(
        self, scenario: Scenario, between: Callable[[pd.DataFrame], Floats], cut_off: Sequence[str] = ()
    ) -> Staffing:
        """The stations and fleet under a scenario. Raises `InputError` if they could not work.

        `between` gives the distance or drive between each pair of some stations. Those `cut_off` close too.
        """
        self._refuse_misfits(scenario)
        stations, names = self._with_new_stations(scenario), StationNames(self.stations)
        is_open = np.ones(len(stations), dtype=bool)
        for name in (*scenario.close_stations, *cut_off):
            is_open[names.number(name, "close_stations")] = False
        if not is_open.any():
            raise InputError("no station is left open. Close fewer, or open one.")
        before = self._before_closures(scenario, stations)
        plan = before.current_plan
        old_homes = (
            before.roster.homes if before.roster else unit_stations(np.zeros(0) if plan is None else plan)
        )
        if scenario.closed_units == "withdrawn":
            homes = np.where(is_open[old_homes], old_homes, NOBODY)
        else:
            homes = before.rehoused(old_homes, is_open, between(stations))
            if NOBODY in homes:
                closed = stations["name"].iloc[old_homes[homes == NOBODY][0]]
                raise InputError(
                    f"no station has room for the units of {closed}. Raise fleet.capacity, or set "
                    'closed_units = "withdrawn".'
                )
        new_units = sum(new.units for new in scenario.open_stations)
        size = before.current_size if scenario.current_plan else self.size + new_units
        size = scenario.ambulances or int(size or 0) - int((homes == NOBODY).sum()) + scenario.extra_units
        fleet = self._resolve(_settings_for(before, stations, is_open, homes, size), stations[is_open])
        closures = [
            _fate(station, homes[old_homes == station], list(stations["name"]))
            for station in np.flatnonzero(~is_open).tolist()
        ]
        fleet = fleet if fleet.roster else replace(fleet, sizes=(size,))
        return Staffing(stations[is_open].reset_index(drop=True), fleet, closures)

    def _refuse_misfits(self, scenario: Scenario) -> None:
        has_plan = self.settings.current_plan or self.settings.shifts
        if self.settings.shifts and (scenario.ambulances or scenario.extra_units):
            raise InputError(
                "the roster sets the fleet. Give the scenario its own shifts, or open a station with units."
            )
        if scenario.current_plan and not has_plan:
            raise InputError("its current_plan has no plan to be compared with. Add fleet.current_plan.")
        if scenario.closed_units == "withdrawn" and not (has_plan or scenario.shifts):
            raise InputError(
                "no unit has a home to be withdrawn from. Add fleet.current_plan, or give the units lost "
                "as in extra_units = -2."
            )

    def _with_new_stations(self, scenario: Scenario) -> pd.DataFrame:
        stations = self.stations[["station_id", "name", "lon", "lat"]].reset_index(drop=True)
        for new in scenario.open_stations:
            if new.name in set(stations["name"]) or f"station:{new.name}" in set(stations["station_id"]):
                raise InputError(f"there is already a station {new.name!r}. Give the new one another name.")
            stations.loc[len(stations)] = [f"station:{new.name}", new.name, new.lon, new.lat]
        return stations

    def _before_closures(self, scenario: Scenario, stations: pd.DataFrame) -> Fleet:
        shifts, plan = self.settings.shifts, self.settings.current_plan
        if scenario.shifts or scenario.current_plan:
            shifts, plan = scenario.shifts, scenario.current_plan
        capacities = dict(self.settings.capacities)
        for new in scenario.open_stations:
            if new.capacity:
                capacities[new.name] = new.capacity
            if new.units and shifts:
                shifts = (*shifts, round_the_clock(new.name, new.units))
            elif new.units and plan:
                plan = plan | {new.name: plan.get(new.name, 0) + new.units}
        changes = {"shifts": shifts, "current_plan": plan, "capacities": capacities, "ambulances": (1,)}
        return self._resolve(self.settings.model_copy(update=changes), stations)

    def _resolve(self, settings: FleetSettings, stations: pd.DataFrame) -> Fleet:
        try:
            return replace(self, settings=settings, stations=stations).fleet()
        except InputError as error:
            # The roster or plan at fault is the scenario's, not the one under [fleet].
            message = (
                str(error).replace("fleet.shifts", "its roster").replace("fleet.current_plan", "its plan")
            )
            raise InputError(message.replace("Lower fleet.ambulances", "Make it smaller")) from None


def _settings_for(
    fleet: Fleet, stations: pd.DataFrame, is_open: Bools, homes: Ints, size: int
) -> FleetSettings:
    ids, stays = stations["station_id"].to_numpy(), homes != NOBODY
    if (len(homes) and not stays.any()) or (size < 1 and not fleet.roster):
        raise InputError("no unit is left. Take fewer away.")
    if size > _MOST_UNITS:
        raise InputError(f"a fleet of {size} is too large. Keep it to {_MOST_UNITS} units.")
    capacities = dict(zip(ids[is_open], fleet.capacity[is_open].tolist(), strict=True))
    if fleet.roster is None:
        plan = dict(Counter(ids[homes[stays]])) or None
        return FleetSettings(ambulances=(size,), capacities=capacities, current_plan=plan)
    shifts = [
        line.model_copy(update={"station": ids[home], "units": 1})
        for lines, home in zip(fleet.roster.lines, homes, strict=True)
        if home != NOBODY
        for line in lines
    ]
    return FleetSettings(capacities=capacities, shifts=tuple(shifts))


def _fate(closed: int, new_homes: Ints, names: list[str]) -> str:
    fates = [
        f"{count} unit{'s' * (count > 1)} {'withdrawn' if home == NOBODY else f'moved to {names[home]}'}"
        for home, count in Counter(new_homes.tolist()).items()
    ]
    return f"{names[closed]} closed ({', '.join(fates) or 'the fleet keeps its size'})"
