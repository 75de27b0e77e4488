"""What has been fitted to the records, as plain arrays, and the world that it describes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from ems_features.errors import InputError
from models.service.roster import vehicles
from models.simulator.drives import DriveModel, HospitalChoice, TransportModel
from models.simulator.fleet import Fleet, FleetSettings, PostingPractice, resolve_fleet
from models.simulator.world import World

LIKELIEST = "likeliest"
"""The name of the fit that is simulated, beside those of its variations."""


class RecordedFleet(NamedTuple):
    """The fleet as the records show it."""

    units: Floats
    """[hour of the week, base]; a single column where units have no bases."""
    shift_hours: float
    practice: PostingPractice
    unavailable_share: float


@dataclass(frozen=True)
class ServiceFit:
    """One fitted version of the service that agrees with the records."""

    drives: DriveModel
    hospital_choice: HospitalChoice | None = None
    fleet: RecordedFleet | None = None

    def to_arrays(self) -> dict[str, Floats]:
        """The fit as named float arrays, for the warehouse."""
        arrays = self.drives._asdict()
        if self.hospital_choice:
            arrays |= {f"hospital_{name}": part for name, part in self.hospital_choice._asdict().items()}
        if self.fleet:
            arrays |= self.fleet._asdict() | self.fleet.practice._asdict() | {"practice": None}
        return {name: np.array(part, dtype=float) for name, part in arrays.items() if part is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> Self:
        """Read back what `to_arrays` gave."""
        transport = TransportModel(*arrays["transport"].tolist())
        posting_factor = float(arrays["posting_factor"])
        drives = DriveModel(arrays["factor"], arrays["fixed_s"], arrays["noise"], transport, posting_factor)
        choice, fleet = None, None
        if "hospital_preference" in arrays:
            weight_per_s = float(arrays["hospital_weight_per_s"])
            choice = HospitalChoice(
                arrays["hospital_preference"], weight_per_s, arrays["hospital_handover_factor"]
            )
        if "units" in arrays:
            practice = PostingPractice(arrays.get("preference"), float(arrays["drive_scale_s"]))
            hours, share = float(arrays["shift_hours"]), float(arrays["unavailable_share"])
            fleet = RecordedFleet(arrays["units"], hours, practice, share)
        return cls(drives, choice, fleet)


@dataclass(frozen=True)
class FleetLayout:
    """A fleet's settings, with the stations and days over which they are laid."""

    settings: FleetSettings
    stations: pd.DataFrame
    timezone: str
    first_day: date
    day_count: int
    has_bases: bool = True

    def fleet(self) -> Fleet:
        """The fleet that the settings describe. Raises `InputError` if it does not fit the stations."""
        return resolve_fleet(
            self.settings,
            self.stations,
            timezone=self.timezone,
            first_day=self.first_day,
            day_count=self.day_count,
            has_bases=self.has_bases,
        )

    def with_recorded(self, recorded: RecordedFleet, capacity: Ints) -> Self:
        """The usual week as `shifts`, in place of whatever fleet the settings had."""
        fleet = vehicles(recorded.units, recorded.shift_hours)
        homes = np.array([vehicle.group for vehicle in fleet])
        if recorded.practice.preference is not None:
            homes = posts_in_order(recorded.practice.preference, capacity, len(fleet))
        ids = self.stations["station_id"].to_numpy()[homes]
        shifts = [line for number, one in enumerate(fleet) for line in one.lines(str(number), ids[number])]
        changes = {"ambulances": None, "current_plan": None, "shifts": tuple(shifts)}
        settings = self.settings.model_copy(update=changes)
        return replace(self, settings=settings, has_bases=recorded.practice.preference is None)


def posts_in_order(preference: Floats, capacity: Ints, count: int) -> Ints:
    """The stations of that many units, placed one by one in proportion to the weights while there is room."""
    level = np.arange(count)[:, None]
    claim = np.where(level < capacity, preference / (2 * level + 1), -1.0 - level - 1e6 * (capacity == 0))
    return np.asarray(np.argsort(-claim, axis=None, kind="stable")[:count] % len(preference))


def with_fit(world: World, fit: ServiceFit, layout: FleetLayout) -> tuple[World, FleetLayout]:
    """The world with the fitted drives and hospitals, and the recorded fleet if the settings ask for it."""
    world = replace(world, drives=fit.drives, hospital_choice=fit.hospital_choice)
    if fit.fleet is None or not layout.settings.roster or layout.settings.is_given:
        return world, layout
    layout = layout.with_recorded(fit.fleet, world.fleet.capacity)
    try:
        fleet = replace(layout.fleet(), practice=fit.fleet.practice)
    except InputError as error:
        raise InputError(str(error).replace("fleet.shifts", "The recorded roster")) from None
    return replace(world.with_rules(unavailable_share=fit.fleet.unavailable_share), fleet=fleet), layout
