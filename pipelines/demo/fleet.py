"""The hidden service's units while it runs, and the plans that post them."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from pipelines.demo.service import HiddenService
from pipelines.demo.traffic import Route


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
