"""The true call rates, and every random draw of the hidden service's work, made before the service runs.

Two posting plans that are run on one workload therefore have common random numbers.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from pipelines.demo.layout import FIRST_DAY, SLOT_S, TIMEZONE, CitySize, bell, midnight, to_instants
from pipelines.demo.service import HiddenService, RosterLine
from pipelines.demo.streets import Districts, Streets
from pipelines.demo.traffic import Traffic, traffic_levels

PRIORITY_SHARES = {"red": 0.15, "amber": 0.5, "green": 0.35}
_DOOR_SPREAD_M = 25.0


@dataclass(frozen=True)
class Demand:
    """A Poisson process: three kinds of call, each with its own map and its own clock."""

    slot_starts: pd.DatetimeIndex
    calls_by_slot: Floats
    """Expected calls, as slots × kinds."""
    share_by_junction: Floats
    """Kinds × junctions; each row adds up to one."""

    def expected_calls(self) -> Floats:
        """Return the true rates, as slots × junctions."""
        return self.calls_by_slot @ self.share_by_junction


def true_demand(districts: Districts, size: CitySize) -> Demand:
    """Let demand follow people: at work by day, at home in the evening, out on weekend nights."""
    slot_starts = pd.date_range(midnight(0), midnight(size.days), freq="30min", inclusive="left")
    local = slot_starts.tz_convert(TIMEZONE)
    hour = (local.hour + local.minute / 60 + 0.25).to_numpy()

    def peak(at: float, width: float) -> Floats:
        return bell((hour - at + 12) % 24, 12.0, width)

    is_workday = local.day_of_week < 5
    is_night_out = (local - pd.Timedelta(hours=12)).day_of_week.isin([4, 5])
    rush = peak(8.5, 1.2) + peak(17.5, 1.4)
    rates = np.column_stack(
        [
            0.36 + 0.3 * peak(9.5, 2.5) + 0.5 * peak(19.5, 2.8),
            0.03 + np.where(is_workday, 0.65 * peak(13, 3) + 0.5 * rush, 0.25 * peak(14, 3)),
            np.where(is_night_out, 0.6, 0.12) * peak(0, 1.8),
        ]
    )
    rates *= size.calls_per_day * size.days / rates.sum()
    return Demand(slot_starts, rates, np.stack([districts.homes, districts.work, districts.nightlife]))


def draw_calls(demand: Demand, streets: Streets, rng: np.random.Generator) -> pd.DataFrame:
    """Draw `call_id, received_s, junction, x, y, off_road_m, priority`, in order of receipt."""
    counts = rng.poisson(demand.expected_calls())
    slot, junction = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
    offset = rng.normal(0, _DOOR_SPREAD_M, (len(slot), 2))
    x, y = (streets.junction_xy[junction] + offset).T
    calls = pd.DataFrame(
        {
            "received_s": slot * SLOT_S + rng.integers(0, SLOT_S, len(slot)),
            "junction": junction,
            "x": x,
            "y": y,
            "off_road_m": np.linalg.norm(offset, axis=1),
            "priority": rng.choice(list(PRIORITY_SHARES), len(x), p=list(PRIORITY_SHARES.values())),
        }
    ).sort_values("received_s", kind="stable", ignore_index=True)
    calls.insert(0, "call_id", [f"C{n + 1:06d}" for n in range(len(calls))])
    return calls


_OFF_ROAD_KMH = 20.0
HOURS_PER_MEAL = 8
# Of the usual time on scene, for a second crew and for one that finds no patient.
SHORT_STAY = 0.5


class Job(NamedTuple):
    """One unit's part in a call. Jobs sort in the order in which waiting ones are served."""

    priority: int
    ready_s: float
    """When the dispatcher is ready to send a unit."""
    call: int
    """Its row among the calls."""
    junction: int
    door_s: float
    """The routed time between that junction and the door."""
    station_turnout_s: float
    road_turnout_s: float
    response_noise: float
    cancel_after_s: float
    """Infinite unless the response is cancelled."""
    scene_s: float
    hospital: int
    """Negative if nobody is transported."""
    transport_noise: float
    handover_s: float
    restock_s: float
    return_noise: float


class CrewShift(NamedTuple):
    """One crew's shift on one day."""

    unit: int
    start_s: float
    end_s: float
    meals_due_s: Floats


class Workload(NamedTuple):
    """The jobs and the duties of a run."""

    jobs: list[Job]
    """One for each call, in the order in which they are ready."""
    second_jobs: dict[int, Job]
    """By call, where a second unit is wanted."""
    duties: list[CrewShift]
    levels: list[int]
    """The level of traffic in each half hour."""


def draw_workload(
    service: HiddenService, traffic: Traffic, calls: pd.DataFrame, days: int, rng: np.random.Generator
) -> Workload:
    """Draw the work that these calls bring. The roster runs on after the last day, to finish it."""
    rostered_days = days + 2
    levels = traffic_levels(to_instants(np.arange(0.0, (rostered_days + 1) * 86_400, SLOT_S)))
    priority = pd.Index(list(PRIORITY_SHARES)).get_indexer(calls["priority"])
    responses = pd.DataFrame(service.responses).iloc[priority].reset_index(drop=True)
    received_s, junction, count = calls["received_s"].to_numpy(), calls["junction"].to_numpy(), len(calls)

    def durations_s(mean_s: Floats | float) -> Floats:
        variance = service.duration_spread**2
        return mean_s * (rng.gamma(1 / variance, variance, count) if variance else np.ones(count))

    def noise() -> Floats:
        return rng.lognormal(-(service.drive_noise**2) / 2, service.drive_noise, count)

    def own_draws() -> dict[str, Floats]:
        return {
            "station_turnout_s": durations_s(service.station_turnout_s),
            "road_turnout_s": durations_s(service.road_turnout_s),
            "response_noise": noise(),
            "return_noise": noise(),
        }

    is_cancelled = rng.random(count) < responses["cancelled_share"]
    is_transported = ~is_cancelled & (rng.random(count) < service.transport_share)
    hospital = _choose_hospitals(service, traffic, levels[(received_s // SLOT_S).astype(int)], junction, rng)
    first = pd.DataFrame(
        {
            "priority": priority,
            "ready_s": received_s + durations_s(responses["dispatch_delay_s"].to_numpy()),
            "call": np.arange(count),
            "junction": junction,
            "door_s": calls["off_road_m"].to_numpy() * 3.6 / _OFF_ROAD_KMH,
            "cancel_after_s": np.where(is_cancelled, durations_s(service.cancel_after_s), np.inf),
            "scene_s": durations_s(service.scene_s) * np.where(is_cancelled, SHORT_STAY, 1),
            "hospital": np.where(is_transported, hospital, -1),
            "transport_noise": noise(),
            "handover_s": durations_s(np.array([site.handover_s for site in service.hospitals])[hospital]),
            "restock_s": durations_s(service.restock_s)
            * (is_transported & (rng.random(count) < service.restock_share)),
            **own_draws(),
        }
    )
    second = first.assign(
        scene_s=durations_s(service.scene_s * SHORT_STAY), hospital=-1, restock_s=0.0, **own_draws()
    )[rng.random(count) < responses["second_unit_share"]]
    return Workload(
        jobs=_jobs(first.sort_values("ready_s", kind="stable")),
        second_jobs={job.call: job for job in _jobs(second)},
        duties=[
            duty
            for unit, shift in enumerate(service.shifts)
            for duty in _draw_duties(unit, shift, rostered_days, rng)
        ],
        levels=levels.tolist(),
    )


def _jobs(rows: pd.DataFrame) -> list[Job]:
    return list(map(Job._make, zip(*(rows[name].tolist() for name in Job._fields), strict=True)))


def _choose_hospitals(
    service: HiddenService, traffic: Traffic, level: Ints, junction: Ints, rng: np.random.Generator
) -> Ints:
    """Choose by a multinomial logit on the drive and each hospital's appeal."""
    sites, appeal, _ = np.array(service.hospitals).T
    drive_s = traffic.travel_s[level[:, None], junction[:, None], sites.astype(int)]
    utility = np.log(appeal) - drive_s / service.hospital_reach_s + rng.gumbel(size=drive_s.shape)
    return np.asarray(utility.argmax(axis=1))


def _draw_duties(unit: int, shift: RosterLine, days: int, rng: np.random.Generator) -> list[CrewShift]:
    """List a unit's duties, from the day before the first so that the first night is staffed."""
    dates = pd.date_range(FIRST_DAY - pd.Timedelta(days=1), periods=days + 1)
    dates = dates[dates.day_of_week < 5] if shift.weekdays_only else dates

    def elapsed_s(hour: int) -> Floats:
        local = (dates + pd.Timedelta(hours=hour)).tz_localize(
            TIMEZONE, nonexistent="shift_forward", ambiguous=np.zeros(len(dates), dtype=bool)
        )
        return np.asarray((local - midnight(0)).total_seconds())

    start_s, end_s = elapsed_s(shift.start_hour), elapsed_s(shift.start_hour + shift.hours)
    # Each meal falls due in the middle part of its share of the shift.
    meals = shift.hours // HOURS_PER_MEAL
    share = (np.arange(meals) + rng.uniform(0.3, 0.7, (len(dates), meals))) / max(meals, 1)
    due_s = start_s[:, None] + share * (end_s - start_s)[:, None]
    if shift.hours == 24 and not shift.weekdays_only:
        return [CrewShift(unit, float(start_s[0]), float(end_s[-1]), due_s.ravel())]
    return [CrewShift(unit, *times) for times in zip(start_s.tolist(), end_s.tolist(), due_s, strict=True)]
