"""Units on duty and on jobs through the test days, counted in one way for the records and the simulation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.local_time import instants_after, wall_clock
from models.service.records import units_on_jobs

HOUR_S = 3600


class FleetLoad(NamedTuple):
    """Times are seconds from the start of the test days."""

    on_duty: Floats
    """[hour]: the mean number of units."""
    job_starts_s: Floats
    job_ends_s: Floats

    def free_units(self, at_s: Floats) -> Floats:
        """Units on duty less units on jobs, just before each instant. Overtime can make it negative."""
        on_jobs = units_on_jobs(self.job_starts_s, self.job_ends_s, at_s)
        hour = np.clip(at_s // HOUR_S, 0, len(self.on_duty) - 1).astype(int)
        return np.asarray(np.round(self.on_duty[hour]) - on_jobs)

    def on_jobs(self) -> Floats:
        """[hour]: the mean number of units on jobs."""
        return hourly_cover(self.job_starts_s, self.job_ends_s, len(self.on_duty))


def hourly_cover(starts_s: Floats, ends_s: Floats, hours: int) -> Floats:
    """[hour]: how many of these spells are under way, on average."""
    edges_s = np.arange(hours + 1.0) * HOUR_S

    def seconds_since_each(instants_s: Floats) -> Floats:
        ordered = np.sort(np.clip(instants_s, 0, edges_s[-1]))
        passed = np.searchsorted(ordered, edges_s)
        return np.asarray(passed * edges_s - np.r_[0, ordered.cumsum()][passed])

    return np.diff(seconds_since_each(starts_s) - seconds_since_each(ends_s)) / HOUR_S


def rostered_units(roster: pd.DataFrame, start: pd.Timestamp, hours: int, timezone: str) -> Floats:
    """[hour] from `start`: the units on duty, from rows of ISO `weekday`, local `hour` and `units`."""
    week = np.zeros((7, 24))
    week[roster["weekday"] - 1, roster["hour"]] = roster["units"]
    clock = wall_clock(instants_after((np.arange(hours) + 0.5) * HOUR_S, start), timezone)
    return np.asarray(week[clock.day_of_week, clock.hour])


def simulated_load(calls: pd.DataFrame, on_duty: Floats) -> FleetLoad:
    """The load of one replication, from each call's `start_s`, `end_s` and `busy_s`.

    Time beyond the first unit's is that of a second or diverted unit, taken to be sent along with it.
    """
    start_s, end_s = calls["start_s"].to_numpy(), calls["end_s"].to_numpy()
    further_s = np.maximum(calls["busy_s"].to_numpy() - (end_s - start_s), 0)
    return FleetLoad(on_duty, np.r_[start_s, start_s], np.r_[end_s, start_s + further_s])
