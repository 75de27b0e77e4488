"""A hidden service: how an ambulance service really works, of which its records show only a part.

Stations and hospitals are numbered from 0, in the order of their files.
"""

from dataclasses import dataclass
from typing import NamedTuple


class RosterLine(NamedTuple):
    """A line of the roster, in local time. A unit with 24 hours is always staffed."""

    unit_id: str
    home: int
    """The station at which its crew signs on and off."""
    start_hour: int
    hours: int
    weekdays_only: bool = False

    @property
    def hours_per_day(self) -> float:
        """Its unit-hours a day, averaged over the week."""
        return self.hours * (5 / 7 if self.weekdays_only else 1)


class Response(NamedTuple):
    """How calls of one priority are answered. A drive takes (fixed_s + slope × routed time) × noise."""

    fixed_s: float
    """Spent at the end of the drive, parking and finding the patient."""
    slope: float
    dispatch_delay_s: float
    second_unit_share: float
    cancelled_share: float


class Hospital(NamedTuple):
    """A receiving hospital."""

    junction: int
    appeal: float
    """Its relative chance of being chosen, among hospitals that are equally far."""
    handover_s: float


@dataclass(frozen=True, kw_only=True)
class HiddenService:
    """Everything that decides a service's records, but for its roads and calls. Durations are means."""

    stations: tuple[int, ...]
    """The junction of each."""
    hospitals: tuple[Hospital, ...]
    shifts: tuple[RosterLine, ...]
    ranked_posts: tuple[int, ...] | None = None
    """A freed unit fills the first vacant post on this list of stations. Without a list, it goes home."""
    dispatch_en_route: bool = True
    """Whether a freed unit can be sent before it has reached a station."""

    responses: tuple[Response, ...] = (
        Response(fixed_s=20, slope=0.85, dispatch_delay_s=40, second_unit_share=0.3, cancelled_share=0.04),
        Response(fixed_s=30, slope=0.95, dispatch_delay_s=50, second_unit_share=0.02, cancelled_share=0.07),
        Response(fixed_s=45, slope=1.1, dispatch_delay_s=60, second_unit_share=0.0, cancelled_share=0.1),
    )
    """By priority, the most urgent first."""
    transport_slope: float = 1.0
    return_slope: float = 1.3
    drive_noise: float = 0.15
    """The standard deviation of the logarithm of a factor on each drive, whose mean is one."""

    station_turnout_s: float = 45.0
    road_turnout_s: float = 12.0
    """For a unit that is not at a station."""
    scene_s: float = 840.0
    transport_share: float = 0.7
    hospital_reach_s: float = 200.0
    """A hospital that is this much farther is chosen 1/e as often."""
    cancel_after_s: float = 150.0
    """From dispatch to cancellation. A crew that arrives sooner finds no patient."""
    duration_spread: float = 0.4
    """The standard deviation over the mean of every duration but the drives. They are gamma-distributed."""

    meal_s: float = 1800.0
    """A break at a station, one for each full eight hours of a shift. No record shows it."""
    restock_share: float = 0.2
    """The share of transports after which the unit stays out of service, though recorded as available."""
    restock_s: float = 600.0

    records_destination: bool = True
    """Whether the export names the hospital."""

    @property
    def unit_hours(self) -> float:
        """The rostered unit-hours a day, averaged over the week."""
        return sum(shift.hours_per_day for shift in self.shifts)
