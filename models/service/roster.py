"""Inferring when each unit was on duty from the jobs that it did.

Time between two jobs is measured in the jobs that the unit would have been given had it been idle on duty.
That follows the unit's own rate of work, so a rural unit with two jobs a day is not taken to have gone home.

The training days' time on duty is then averaged into a usual week, which is cut into shifts.
"""

from collections.abc import Iterator
from datetime import time
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ems_features.arrays import Bools, Floats, Ints
from ems_features.local_time import DAY_S, instants_after, seconds_since, wall_clock
from models.simulator.roster import WEEKDAYS, Shift
from models.simulator.service_times import LEAST_RECORDS, LONGEST_S

STEP_S = 300
"""The width of the steps in which time on duty is counted."""

_STEPS_A_DAY = DAY_S // STEP_S
_SHORTEST_REST_S = 10 * 3600
_SURELY_ONE_SHIFT_S = 4 * 3600
# An idle unit on duty misses this many jobs in a row about once in 150 times.
_MISSED_JOBS_OFF_DUTY = 5.0
_MISSED_JOBS_BEYOND_CHANCE = 9.0
# A unit that keeps regular hours misses one job, on average, between their start and its first.
_MISSED_JOBS_IF_REGULAR = 2.0
# Far beyond a quiet night, since the whole fleet's rate of work varies more than chance alone would make it.
_MISSED_JOBS_IF_UNRECORDED = 15.0
_SHORTEST_UNRECORDED_S = 3 * 3600
_MOST_MISSING_SHARE = 1 / 3
_MOST_OVERLAPPING_SHARE = 0.1
_OVERLAP_S = 600
_LEAST_OVERLAPS = 5
_ROUNDS = 8
_EDGES = ("start_s", "end_s")


def unit_jobs(unit_responses: pd.DataFrame, origin: pd.Timestamp) -> pd.DataFrame:
    """The responses that name a unit, by unit and time, with their index and in seconds from `origin`.

    The columns are `unit_id`, `start_s`, `end_s`, `idle_before_s` and `is_repaired`. A job whose end is
    missing or days late is given the usual length, and no job outlasts the unit's next dispatch.
    """
    jobs = _as_recorded(unit_responses, origin)
    length_s = jobs["end_s"] - jobs["start_s"]
    is_sound = length_s.between(0, LONGEST_S)
    end_s = jobs["end_s"].where(is_sound, jobs["start_s"] + np.nan_to_num(length_s[is_sound].median()))
    jobs["end_s"] = np.fmin(end_s, jobs.groupby("unit_id")["start_s"].shift(-1))
    jobs["is_repaired"] = ~is_sound | (jobs["end_s"] < end_s)
    earlier = jobs.groupby("unit_id")[["end_s", "is_repaired"]].shift()
    idle_s = (jobs["start_s"] - earlier["end_s"]).fillna(np.inf)
    return jobs.assign(idle_before_s=idle_s.mask(earlier["is_repaired"].eq(True)))


def _as_recorded(unit_responses: pd.DataFrame, origin: pd.Timestamp) -> pd.DataFrame:
    named = unit_responses.dropna(subset="unit_id")
    sent_at = named["dispatched_at"].fillna(named["en_route_at"]).fillna(named["received_at"])
    times = {"start_s": seconds_since(sent_at, origin), "end_s": seconds_since(named["available_at"], origin)}
    return named[["unit_id"]].assign(**times).sort_values(["unit_id", "start_s"], kind="stable")


def roster_obstacle(unit_responses: pd.DataFrame) -> str | None:
    """Why no roster can be inferred from these rows of `unit_responses`, or None if one can."""
    # A call that was closed before any unit was sent has neither a unit nor its times.
    sent = unit_responses.dropna(
        subset=["unit_id", "dispatched_at", "on_scene_at", "available_at"], how="all"
    )
    for column, what in (
        ("unit_id", "which unit was sent"),
        ("available_at", "when the unit was free again"),
    ):
        if sent[column].isna().all():
            return f"The calls do not say {what} (calls.columns.{column})."
        if (share := sent[column].isna().mean()) > _MOST_MISSING_SHARE:
            return f"{share:.0%} of the responses do not say {what} (calls.columns.{column})."
    jobs = _as_recorded(sent, sent["received_at"].min())
    if len(jobs) < LEAST_RECORDS:
        return f"Only {len(jobs)} responses name a unit, and at least {LEAST_RECORDS} are needed."
    if 3 * jobs["unit_id"].nunique() > len(jobs):
        return "Most unit ids appear only once or twice, so calls.columns.unit_id does not name vehicles."
    is_sound = (jobs["end_s"] - jobs["start_s"]).between(0, LONGEST_S)
    if (share := 1 - is_sound.mean()) > 1.5 * _MOST_MISSING_SHARE:
        return f"{share:.0%} of the jobs have no end, or last over {LONGEST_S / 3600:g} hours."
    if (share := _is_overlapping(jobs).mean()) > _MOST_OVERLAPPING_SHARE:
        return (
            f"{share:.0%} of the jobs overlap another with the same unit id, so ids are reused by several "
            "vehicles at once (calls.columns.unit_id)."
        )
    return None


def shared_unit_ids(unit_responses: pd.DataFrame) -> list[str]:
    """The ids whose jobs overlap so often that several vehicles must use each at once, the worst first."""
    jobs = _as_recorded(unit_responses, unit_responses["received_at"].min())
    overlaps = _is_overlapping(jobs).groupby(jobs["unit_id"]).agg(["sum", "mean"])
    shared = overlaps[(overlaps["sum"] >= _LEAST_OVERLAPS) & (overlaps["mean"] > _MOST_OVERLAPPING_SHARE)]
    return list(shared.sort_values("sum", ascending=False, kind="stable").index)


def _is_overlapping(jobs: pd.DataFrame) -> pd.Series:
    """Whether a job of a believable length goes on well after the next dispatch of the same unit id."""
    next_s = jobs.groupby("unit_id")["start_s"].shift(-1)
    return (jobs["end_s"] - jobs["start_s"]).between(0, LONGEST_S) & (next_s < jobs["end_s"] - _OVERLAP_S)


class Duty(NamedTuple):
    """Who was on duty, in steps of `STEP_S` from the start of the training days."""

    unit_ids: list[str]
    on_duty: Bools
    """[unit, step]: it could be sent, or was on a job, and its shift had not ended."""
    clock: pd.DatetimeIndex
    """[step], local."""
    unsure_share: float
    """The part of that time which lies before a shift's first job or after its last."""
    is_recorded: Bools
    """[step]: false in a hole in the export, where `on_duty` is false too but says nothing."""

    @property
    def shift_hours(self) -> float:
        """The mean length of a shift."""
        starts = np.diff(self.on_duty.astype(np.int8), prepend=0, axis=1) > 0
        return float(self.on_duty.sum() * STEP_S / 3600 / max(starts.sum(), 1))


def infer_duty(jobs: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp, timezone: str) -> Duty:
    """From the `unit_jobs` of whole local days, whose seconds count from `start`."""
    count = int((end - start).total_seconds() // STEP_S)
    clock = wall_clock(instants_after(np.arange(count, dtype=float) * STEP_S, start), timezone)
    step_of_day = np.asarray((clock.hour * 3600 + clock.minute * 60) // STEP_S)
    jobs = jobs[jobs["start_s"].between(0, count * STEP_S, inclusive="left")]
    unit, unit_ids = pd.factorize(jobs["unit_id"])
    first, last = (np.minimum(jobs[edge].to_numpy() // STEP_S, count - 1).astype(int) for edge in _EDGES)
    idle = np.array([1 - _covered(own, count) for _, own in jobs.groupby(unit)])
    units = [_Unit(first[unit == one], last[unit == one], step_of_day) for one in range(len(unit_ids))]
    length_s = jobs["end_s"] - jobs["start_s"]
    left_of_job = (length_s**2).mean() / max(2 * length_s.mean(), 1) / STEP_S
    sent_by_hour = np.bincount(step_of_day[first] * 24 // _STEPS_A_DAY, minlength=24)
    demand = _around_the_clock(sent_by_hour + 1.0)[step_of_day * 24 // _STEPS_A_DAY]
    rests = [one.usual_rest(demand) for one in units]
    is_recorded = ~_holes(first, demand, np.asarray(clock.day_of_week) * _STEPS_A_DAY + step_of_day)

    on_duty = np.array([one.first_guess() for one in units]) & is_recorded
    for _ in range(_ROUNDS):
        rates = _job_rates(on_duty * idle, np.asarray(clock.hour), sent_by_hour, np.bincount(unit))
        rates *= is_recorded
        busy_share = 1 - (on_duty * idle).sum() / on_duty.sum()
        gaps = [one.gaps(rate, rest) for one, rate, rest in zip(units, rates, rests, strict=True)]
        # Where long silences are no commoner than chance would make them, it takes a longer one to be a rest.
        missed = np.concatenate([own.missed for own in gaps])
        are_common = (missed > _MISSED_JOBS_OFF_DUTY).sum() > 2 + 0.015 * len(missed)
        most_missed = _MISSED_JOBS_OFF_DUTY if are_common else _MISSED_JOBS_BEYOND_CHANCE
        found = [own.on_duty(most_missed, busy_share, busy_share * left_of_job) for own in gaps]
        on_duty, is_unsure = (np.array(steps) & is_recorded for steps in zip(*found, strict=True))
    return Duty(list(unit_ids), on_duty, clock, is_unsure.sum() / on_duty.sum(), is_recorded)


def _holes(sent: Ints, demand: Floats, step_of_week: Ints) -> Bools:
    """[step]: whether the whole fleet is silent for so long that the export must lack those hours' jobs.

    `sent` is the step of each dispatch. Hours that are silent week after week are no hole: nobody works then.
    """
    due = np.r_[0, np.cumsum(demand)] * len(sent) / demand.sum()
    steps = np.unique(sent)
    since, until = np.r_[0, steps + 1], np.r_[steps, len(demand)]
    is_long = (until - since) * STEP_S >= _SHORTEST_UNRECORDED_S
    is_hole = is_long & (due[until] - due[since] > _MISSED_JOBS_IF_UNRECORDED)
    is_silent = _spans(since[is_hole], until[is_hole], len(demand))
    weeks = np.bincount(step_of_week)
    is_closed = (weeks > 1) & (np.bincount(step_of_week, is_silent) == weeks)
    return np.asarray(is_silent & ~is_closed[step_of_week])


def _covered(jobs: pd.DataFrame, count: int) -> Floats:
    """[step]: the share of it spent on one unit's jobs."""
    edges_s = jobs[list(_EDGES)].to_numpy()
    done_s = np.cumsum(edges_s[:, 1] - edges_s[:, 0])
    so_far_s = np.column_stack([np.r_[0, done_s[:-1]], done_s]).ravel()
    return np.asarray(np.diff(np.interp(np.arange(count + 1) * STEP_S, edges_s.ravel(), so_far_s)) / STEP_S)


def _around_the_clock(by_hour: Floats) -> Floats:
    return np.asarray(sum(np.roll(by_hour, shift) for shift in (-2, -1, 0, 1, 2)) / 5)


def _job_rates(idle_on_duty: Floats, hour: Ints, sent_by_hour: Ints, sent_by_unit: Ints) -> Floats:
    """[unit, step]: the jobs that an idle unit is given in a step, as the hour's rate times the unit's."""
    usual = sent_by_hour.sum() / max(idle_on_duty.sum(), 1)
    idle_by_hour = np.bincount(hour, idle_on_duty.sum(axis=0), 24)
    by_hour = _around_the_clock(sent_by_hour + 1.0) / _around_the_clock(idle_by_hour + 1 / usual)
    # A unit with only a few jobs is taken to be much like the others.
    by_unit = (sent_by_unit + 5) / (idle_on_duty @ by_hour[hour] + 5)
    return np.asarray(by_unit[:, None] * by_hour[hour])


class _Unit(NamedTuple):
    first: Ints
    """[job]: the step of its dispatch."""
    last: Ints
    step_of_day: Ints

    def first_guess(self) -> Bools:
        is_joined = np.r_[(self.first[1:] - self.last[:-1]) * STEP_S < _SURELY_ONE_SHIFT_S, False]
        return _spans(
            self.first, np.where(is_joined, np.roll(self.first, -1), self.last + 1), len(self.step_of_day)
        )

    def usual_rest(self, demand: Floats) -> Bools:
        """[step]: the hours of every day in which the unit is never sent, if chance cannot explain them."""
        times = np.unique(self.step_of_day[self.first])
        gaps = np.diff(times, append=times[0] + _STEPS_A_DAY)
        since_last = (self.step_of_day - times[gaps.argmax()]) % _STEPS_A_DAY
        is_rest = (since_last > 0) & (since_last < gaps.max())
        # The chance that all its jobs would miss these hours, were it on duty round the clock.
        missed = -len(self.first) * np.log(max(1 - demand[is_rest].sum() / demand.sum(), 1e-9))
        is_long = gaps.max() * STEP_S >= _SURELY_ONE_SHIFT_S
        return np.asarray(is_rest & is_long & (missed > _MISSED_JOBS_BEYOND_CHANCE))

    def gaps(self, rate: Floats, rest: Bools) -> "_Gaps":
        due = np.r_[0, np.cumsum(rate * ~rest)]
        return _Gaps(np.r_[0, self.last], np.r_[self.first, len(rate)], due, rest)


class _Gaps(NamedTuple):
    """A unit's steps between jobs. The first gap and the last reach the ends of the records."""

    since: Ints
    until: Ints
    due: Floats
    """[step]: the jobs that it would have had so far, had it been idle on duty but for its usual rest."""
    rest: Bools

    @property
    def has_rest(self) -> Bools:
        rested = np.r_[0, np.cumsum(self.rest)]
        return np.asarray(rested[self.until] > rested[self.since])

    @property
    def missed(self) -> Floats:
        """The jobs due in each gap that is long enough to be a rest, but is not the usual one; else 0."""
        is_long = (self.until - self.since) * STEP_S >= _SHORTEST_REST_S
        # The records cut the first gap and the last short, so either may be the visible part of a long rest.
        is_long[[0, -1]] = True
        return np.asarray((self.due[self.until] - self.due[self.since]) * (is_long & ~self.has_rest))

    def on_duty(self, most_missed: float, busy_share: float, overrun: float) -> tuple[Bools, Bools]:
        """The steps on duty, and those of them that are beyond the first and last job of a shift.

        A shift began one idle spell before its first job. It ended in the last job as often as units are
        busy, which takes `overrun` steps off on average, and otherwise one idle spell after it.
        """
        since, until, due, rest = self
        count, has_rest = len(rest), self.has_rest
        stops = np.r_[0, np.flatnonzero(rest), count]
        usual_end = stops[np.searchsorted(stops, since)]
        usual_start = np.minimum(stops[np.searchsorted(stops, until, side="right") - 1] + 1, until)
        missed = np.array([due[usual_end] - due[since], due[until] - due[usual_start]])
        # Regular hours say more than the mean idle spell does. So do any usual hours that end close by.
        between_shifts = missed[:, 1:-1][:, has_rest[1:-1]]
        is_regular = between_shifts.shape[1] > 2 and between_shifts.mean() < _MISSED_JOBS_IF_REGULAR
        ends_as_usual, starts_as_usual = has_rest & (is_regular | (missed < _MISSED_JOBS_OFF_DUTY / 2))
        end = np.searchsorted(due, due[since] + 1 - busy_share) - round(overrun)
        end = np.maximum(np.where(ends_as_usual, usual_end, end), np.r_[0, until[:-1] + 1])
        start = np.where(
            starts_as_usual, usual_start, np.minimum(np.searchsorted(due, due[until] - 1), until)
        )
        end[0], start[-1] = 0, count
        is_off = (has_rest | (self.missed > most_missed)) & (end < start)
        on_duty = ~_spans(end[is_off], start[is_off], count) & ~rest
        return on_duty, on_duty & _spans(since[is_off], until[is_off], count)


def _spans(starts: Ints, ends: Ints, count: int) -> Bools:
    """[step]: whether it lies in any of them."""
    changes = np.bincount(starts, minlength=count + 1) - np.bincount(ends, minlength=count + 1)
    return np.asarray(changes.cumsum()[:-1] > 0)


WEEK_HOURS = 7 * 24

# A unit stays on duty unless another base wants it more by this much, so that shifts are not chopped up.
_STAYING_BONUS = 0.3
_HOURS_BETWEEN_SHIFTS = 2


def weekly_units(duty: Duty, bases: Ints | None = None, station_count: int = 1) -> Floats:
    """[hour of the week from Monday, base]: the mean units on duty; one column if they have no bases.

    A weekday has been seen only a few times, so it keeps as much of its difference from the other days as
    the spread between its own dates bears out. With one week of records, the days stay as they were.
    Holes in the export are left out.
    """
    groups = np.ones((len(duty.on_duty), 1)) if bases is None else np.eye(station_count)[bases]
    by_group = pd.DataFrame(duty.on_duty.T @ groups, index=duty.clock)[duty.is_recorded]
    hourly = by_group.groupby(by_group.index.floor("h")).mean()
    hour_of_week = hourly.index.day_of_week * 24 + hourly.index.hour
    any_day = np.tile(hourly.groupby(hourly.index.hour).mean().reindex(range(24)).ffill().bfill(), (7, 1))
    seen = np.bincount(hour_of_week, minlength=WEEK_HOURS)[:, None]
    own = hourly.groupby(hour_of_week).mean().reindex(range(WEEK_HOURS)).to_numpy()
    difference = np.nan_to_num(own - any_day)
    repeats = len(hourly) - np.count_nonzero(seen)
    within = ((hourly.to_numpy() - own[hour_of_week]) ** 2).sum() / repeats if repeats >= 24 else 0.0
    chance = within / np.maximum(seen, 1)
    between = max((difference**2).sum(axis=1).mean() * 7 / 6 - chance.mean(), 0.0)
    units = any_day + difference * between / np.maximum(between + chance, 1e-12)
    # Somebody answers calls at every hour, even if chance brought none.
    total = units.sum(axis=1, keepdims=True)
    return np.asarray(units + np.maximum(1 - total, 0) * units.sum(axis=0) / units.sum())


def relative_margin(duty: Duty) -> float:
    """Half the width of a 95 % range for the usual week's unit-hours, as a share of them.

    It allows for the days' differing, and for the unseen ends of shifts being half as long again or as short.
    """
    units = pd.Series(duty.on_duty.sum(axis=0)).where(duty.is_recorded)
    daily = units.groupby(duty.clock.normalize()).mean(skipna=False).dropna()
    of_days = stdtrit(len(daily) - 1, 0.975) * daily.sem() / daily.mean() if len(daily) > 1 else 0.2
    return float(min(np.hypot(of_days, duty.unsure_share / 2), 0.5))


class Vehicle(NamedTuple):
    """One vehicle of the usual week. `group` is its base: a column of `weekly_units`."""

    group: int
    shifts: list[tuple[int, int]]
    """Each one's first hour of the week, and its length in hours."""

    def lines(self, name: str, station_id: str) -> Iterator[Shift]:
        """Its shifts as lines of a roster, under that vehicle name and at that station."""
        for first, hours in self.shifts:
            start, end, day = time(first % 24), time((first + hours) % 24), WEEKDAYS[first // 24]
            yield Shift(start=start, end=end, station=station_id, weekdays=(day,), vehicle=name)


def vehicles(units: Floats, shift_hours: float) -> list[Vehicle]:
    """Whole shifts of about that length which staff `weekly_units`, on as few vehicles as will do.

    The vehicles that work most come first. At least one unit is always on duty.
    """
    whole, fleet = _whole_units(units), []
    for group, counts in enumerate(whole.T):
        shifts = [
            shift
            for level in range(counts.max())
            for shift in _cut(counts > level, min(max(shift_hours, 8), 24), stagger=5 * (level + group))
        ]
        fleet += [Vehicle(group, own) for own in _packed(sorted(shifts))]
    return sorted(fleet, key=lambda vehicle: -sum(hours for _, hours in vehicle.shifts))


def _whole_units(units: Floats) -> Ints:
    """Each hour has its rounded total, given to the groups that have most claim to another unit."""
    totals = np.maximum(np.round(units.sum(axis=1)), 1).astype(int)
    whole, levels = np.zeros(units.shape, dtype=np.int64), np.arange(totals.max())[:, None]
    # Twice round, so that Monday follows on from Sunday.
    for hour in np.tile(np.arange(WEEK_HOURS), 2):
        claim = np.where(units.any(axis=0), units[hour] - levels, -np.inf)
        claim += _STAYING_BONUS * (levels < whole[hour - 1])
        groups = np.argsort(-claim, axis=None, kind="stable")[: totals[hour]] % units.shape[1]
        whole[hour] = np.bincount(groups, minlength=units.shape[1])
    return whole


def _cut(is_staffed: Bools, shift_hours: float, *, stagger: int) -> Iterator[tuple[int, int]]:
    """Each unbroken stretch of the week as shifts of even length. One with no break starts at `stagger`."""
    firsts = np.flatnonzero(is_staffed & ~np.roll(is_staffed, 1)) if not is_staffed.all() else [stagger % 24]
    for first in firsts:
        hours = int(np.r_[np.roll(is_staffed, -first), False].argmin())
        pieces = max(round(hours / shift_hours), -(-hours // 24))
        edges = first + np.linspace(0, hours, pieces + 1).round().astype(int)
        yield from zip((edges[:-1] % WEEK_HOURS).tolist(), np.diff(edges).tolist(), strict=True)


def _packed(shifts: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    """A vehicle stands between shifts, so that a crew that finishes late does not hold up the next."""
    fleet: list[tuple[Bools, list[tuple[int, int]]]] = []
    for first, hours in shifts:
        needed = (first + np.arange(hours + _HOURS_BETWEEN_SHIFTS)) % WEEK_HOURS
        free = next((vehicle for vehicle in fleet if not vehicle[0][needed].any()), None)
        if free is None:
            fleet.append(free := (np.zeros(WEEK_HOURS, dtype=bool), []))
        free[0][needed] = True
        free[1].append((first, hours))
    return [own for _, own in fleet]
