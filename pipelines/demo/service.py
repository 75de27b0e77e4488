"""A hidden service: its units, habits and posting plans, of which its records show only a part.

Stations and hospitals are numbered from 0, in the order of their files.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from pipelines.demo.traffic import Route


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


class Activity(Enum):
    """What a unit is doing."""

    OFF_DUTY = auto()
    AT_STATION = auto()
    TO_STATION = auto()
    TO_SCENE = auto()
    ON_SCENE = auto()
    TO_HOSPITAL = auto()
    AT_HOSPITAL = auto()
    FREE = auto()
    """Waiting to be told where to go."""
    ON_BREAK = auto()
    GOING_OFF_DUTY = auto()


@dataclass(slots=True)
class Drive:
    """One journey. Times are seconds since the city's first midnight."""

    unit_id: str
    activity: Activity
    route: Route
    departed_s: float
    pace: float
    """Its time over the routed time."""
    last: int
    """The position on the route of the junction where it ends, which is earlier if it is cut short."""

    def passes_s(self, position: int) -> float:
        """Return the time at which the unit passes a junction of the route."""
        return self.departed_s + self.pace * self.route.elapsed_s[position]

    def next_turn(self, time_s: float) -> int:
        """Return the position of the first junction that the unit reaches from this time on."""
        return min(bisect_left(self.route.elapsed_s, (time_s - self.departed_s) / self.pace), self.last)


class PatientJourney(NamedTuple):
    """What the dispatch room knows of a patient's journey."""

    scene: int
    """A junction."""
    hospital: int


@dataclass(slots=True, eq=False)
class HiddenUnit:
    """An ambulance and its crew."""

    number: int
    unit_id: str
    home: int
    junction: int
    """Where it stands, or where its drive ends."""
    activity: Activity = Activity.OFF_DUTY
    since_s: float = 0.0
    station: int | None = None
    """The station that it is at or is driving to, while it is in service and has no call."""
    drive: Drive | None = None
    """While it drives to a station."""
    transport: PatientJourney | None = None
    """Of its latest patient."""
    is_shift_over: bool = True
    is_meal_due: bool = False
    next_event: int = -1
    """The number of its pending event. An event of another number has been overtaken."""


PostingPlan = Callable[[HiddenUnit, Sequence[HiddenUnit], float], int]
"""Gives the station for a freed unit, from that unit, the whole fleet and the time."""


def own_plan(service: HiddenService) -> PostingPlan:
    """Return the plan that the service follows today."""

    def go_home(unit: HiddenUnit, fleet: Sequence[HiddenUnit], now_s: float) -> int:
        return unit.home

    def fill_first_vacant_post(unit: HiddenUnit, fleet: Sequence[HiddenUnit], now_s: float) -> int:
        posted = [other.station for other in fleet if other.station is not None]
        for station in service.ranked_posts or ():
            if station not in posted:
                return station
            posted.remove(station)
        return unit.home

    return fill_first_vacant_post if service.ranked_posts else go_home
