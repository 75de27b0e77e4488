"""Drawing a hidden service: its habits by chance, its roster and posts as a planner would make them."""

from dataclasses import dataclass, replace

import numpy as np

from ems_features.arrays import Floats, Ints
from pipelines.demo.layout import SLOT_S, TIMEZONE
from pipelines.demo.service import HiddenService, Hospital, Response, RosterLine
from pipelines.demo.streets import Streets, draw_districts
from pipelines.demo.traffic import Traffic, TrafficLevel
from pipelines.demo.workload import HOURS_PER_MEAL, PRIORITY_SHARES, SHORT_STAY, Demand

_TYPICAL_UTILISATION = 0.42
# The share of duty time on calls and breaks together, above which queues would be the rule.
_MOST_OCCUPIED = 0.6
_PLANNERS_BUSY_FRACTION = 0.35
# A unit comes from farther than the nearest station, because that station's own are often out.
_DRIVE_OVER_NEAREST = 1.5


@dataclass(frozen=True)
class Territory:
    """The city that a service is planned for. Stations and hospitals are junctions."""

    streets: Streets
    traffic: Traffic
    demand: Demand
    stations: Ints
    hospitals: Ints


def typical_service(territory: Territory, rng: np.random.Generator) -> HiddenService:
    """Return the demo's service: the default habits, and home stations spread evenly over the map."""
    service = _unstaffed(territory, 1020.0, rng)
    posts = _rank_posts(territory, np.ones(len(territory.streets.junction_xy)))
    unit_hours = _busy_hours(service, territory) / _TYPICAL_UTILISATION
    return replace(service, shifts=_draw_shifts(unit_hours, posts, territory.demand, rng))


def draw_service(territory: Territory, rng: np.random.Generator) -> HiddenService:
    """Draw a service from the range in which real ones lie."""
    uniform = rng.uniform
    service = replace(
        _unstaffed(territory, uniform(900, 1800), rng),
        dispatch_en_route=rng.random() < 0.8,
        responses=_draw_responses(rng),
        transport_slope=uniform(1.0, 1.3),
        return_slope=uniform(1.25, 1.6),
        drive_noise=uniform(0.15, 0.35),
        station_turnout_s=uniform(40, 90),
        road_turnout_s=uniform(8, 25),
        scene_s=uniform(720, 1200),
        transport_share=uniform(0.55, 0.8),
        hospital_reach_s=uniform(120, 400),
        cancel_after_s=uniform(120, 240),
        duration_spread=uniform(0.35, 0.55),
        records_destination=rng.random() < 0.5,
    )
    # The plan was made to cover the map evenly, or for the city as it was years ago.
    is_even, earlier = rng.random() < 0.4, draw_districts(territory.streets, rng)
    outdated = 0.7 * earlier.homes + 0.3 * earlier.work
    posts = _rank_posts(territory, np.ones_like(outdated) if is_even else outdated)
    utilisation = uniform(0.3, 0.55)
    shifts = _draw_shifts(_busy_hours(service, territory) / utilisation, posts, territory.demand, rng)
    ranked_posts = tuple(posts[: len(shifts)]) if rng.random() < 0.5 else None
    service = replace(service, shifts=shifts, ranked_posts=ranked_posts)
    break_share = uniform(0.03, min(0.15, _MOST_OCCUPIED - utilisation)) * (rng.random() < 0.8)
    return _with_breaks(service, break_share, territory.demand)


def _unstaffed(territory: Territory, handover_s: float, rng: np.random.Generator) -> HiddenService:
    hospitals = tuple(
        Hospital(junction, appeal=rng.lognormal(0, 0.6), handover_s=handover_s * rng.uniform(0.7, 1.3))
        for junction in territory.hospitals.tolist()
    )
    return HiddenService(stations=tuple(territory.stations.tolist()), hospitals=hospitals, shifts=())


def _draw_responses(rng: np.random.Generator) -> tuple[Response, ...]:
    """Each less urgent priority is dispatched later, driven to more slowly and cancelled more often."""

    def rising(low: float, high: float, most_step: float) -> list[float]:
        steps = rng.uniform(1.05, most_step, len(PRIORITY_SHARES) - 1)
        return [float(value) for value in np.cumprod([rng.uniform(low, high), *steps])]

    columns = {
        "fixed_s": rising(20, 70, 1.9),
        "slope": rising(0.65, 1.0, 1.25),
        "dispatch_delay_s": rising(40, 100, 1.5),
        "second_unit_share": [rng.uniform(0.1, 0.4), rng.uniform(0, 0.06), 0.0],
        "cancelled_share": rising(0.03, 0.1, 1.4),
    }
    return tuple(
        Response(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)
    )


def _calls_per_day(demand: Demand) -> float:
    return float(demand.calls_by_slot.sum(axis=1).mean()) * 86_400 / SLOT_S


def _busy_hours(service: HiddenService, territory: Territory) -> float:
    """Estimate the unit-hours a day that are spent on calls."""
    travel_s = territory.traffic.travel_s[TrafficLevel.DAY]
    weight = territory.demand.expected_calls().sum(axis=0)
    routed_s = _DRIVE_OVER_NEAREST * np.average(travel_s[territory.stations].min(axis=0), weights=weight)
    _, appeal, handover_s = np.array(service.hospitals).T
    to_hospital_s = travel_s[:, territory.hospitals]
    chance = appeal * np.exp(-to_hospital_s / service.hospital_reach_s)
    chance *= weight[:, None] / chance.sum(axis=1, keepdims=True)
    transport_s = np.average(service.transport_slope * to_hospital_s + handover_s, weights=chance)
    busy_s = 0.0
    for share, response in zip(PRIORITY_SHARES.values(), service.responses, strict=True):
        arrival_s = service.station_turnout_s + response.fixed_s + response.slope * routed_s
        served_s = arrival_s + service.scene_s + service.transport_share * transport_s
        served_s += response.second_unit_share * (arrival_s + SHORT_STAY * service.scene_s)
        cancelled = response.cancelled_share
        busy_s += share * ((1 - cancelled) * served_s + cancelled * service.cancel_after_s)
    return busy_s / 3600 * _calls_per_day(territory.demand)


def _rank_posts(territory: Territory, weight: Floats) -> list[int]:
    """List posts, each at the station that most shortens the expected drive on the planner's map."""
    drive_s, busy = territory.traffic.travel_s[TrafficLevel.DAY, territory.stations], _PLANNERS_BUSY_FRACTION

    def expected_drive_s(posts: list[int]) -> float:
        nearest_first_s = np.sort(drive_s[posts], axis=0)
        return float(busy ** np.arange(len(posts)) @ nearest_first_s @ weight)

    posts: list[int] = []
    while len(posts) < 3 * len(drive_s):
        posts.append(min(range(len(drive_s)), key=lambda station: expected_drive_s([*posts, station])))
    return posts


def _draw_shifts(
    unit_hours: float, posts: list[int], demand: Demand, rng: np.random.Generator
) -> tuple[RosterLine, ...]:
    """Staff the first posts all day, by 24-hour or day and night crews, and spend the rest on peak crews."""
    all_day = max(round(unit_hours / 24 * rng.uniform(0.65, 0.8)), 1)
    change_hour, long_share = int(rng.integers(6, 9)), rng.uniform(0, 0.6)
    shifts = []
    for number, home in enumerate(posts[:all_day], start=1):
        if rng.random() < long_share:
            shifts.append(RosterLine(f"A{number:02d}", home, change_hour, 24))
        else:
            hour = change_hour - number % 2  # Half change over an hour earlier, to keep units on the road.
            shifts += [
                RosterLine(f"D{number:02d}", home, hour, 12),
                RosterLine(f"N{number:02d}", home, hour + 12, 12),
            ]

    calls = np.bincount(demand.slot_starts.tz_convert(TIMEZONE).hour, demand.calls_by_slot.sum(axis=1))
    on_duty = np.full(24, all_day)
    while (hours := int(rng.choice([8, 10, 12, 12]))) / 2 < unit_hours - sum(s.hours_per_day for s in shifts):
        # A peak crew takes the hours with the most calls for each unit.
        spans = (np.arange(6, 17)[:, None] + np.arange(hours)) % 24
        span = spans[(calls / on_duty)[spans].sum(axis=1).argmax()]
        on_duty[span] += 1
        number = len({shift.unit_id[1:] for shift in shifts})
        home = posts[number % len(posts)]
        shifts.append(RosterLine(f"P{number + 1:02d}", home, int(span[0]), hours, rng.random() < 0.25))
    return tuple(shifts)


def _with_breaks(service: HiddenService, duty_share: float, demand: Demand) -> HiddenService:
    """Spend about this share of duty time on breaks: half on meals, and half on restocking."""
    half_s, restock_share = duty_share * service.unit_hours * 3600 / 2, 0.5
    meals = sum(shift.hours // HOURS_PER_MEAL * shift.hours_per_day / shift.hours for shift in service.shifts)
    restocks = _calls_per_day(demand) * service.transport_share * restock_share
    return replace(service, meal_s=half_s / meals, restock_share=restock_share, restock_s=half_s / restocks)
