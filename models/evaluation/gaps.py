"""Comparing simulated with recorded response: overall and by priority, time, area and free units.

Units on duty and on jobs are counted in the same way for the records and for the simulation.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from ems_features.geo import LocalPlane
from ems_features.local_time import instants_after, wall_clock
from models.evaluation import sampling_error
from models.evaluation.sampling_error import Linearised, Statistic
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


_TIMES_OF_DAY = ("00-06", "06-12", "12-18", "18-24")

LEAST_CALLS = 30
"""A group with fewer recorded responses is not compared."""

COLUMNS = (
    *("breakdown", "category", "measure", "position", "calls"),
    *("simulated", "recorded", "gap", "recorded_error", "chance_margin", "is_beyond_chance"),
)
_LEAST_BLOCKS = 4
_MINUTES = range(4, 21)
_RESPONSE: Mapping[str, Statistic] = {
    "mean_s": sampling_error.mean,
    "median_s": sampling_error.quantile(0.5),
    "p90_s": sampling_error.quantile(0.9),
}
# The ranges are narrow where few units are free, since response should rise there.
_FREE_UNIT_QUANTILES = (0.1, 0.3, 0.6)

_Row = dict[str, Any]

_MAX_AREAS = 6
_CALLS_PER_AREA = 150


def measure_gaps(
    calls: pd.DataFrame,
    days: int,
    loads: tuple[Mapping[int, FleetLoad], FleetLoad] | None = None,
) -> pd.DataFrame:
    """The rows of `simulation_gaps` for one policy and fleet: each gap beside what chance allows.

    `calls` is as for `compare_with_records`, with `replication`, `area` and `received_s` from the start of
    the test days. `loads` holds the simulated load of each replication, and the recorded load.
    """
    block_s = sampling_error.block_hours(days) * HOUR_S
    calls = calls.assign(block=(calls["received_s"] // block_s).astype(int))
    records = calls.drop_duplicates("call_id")
    rows: list[_Row] = []
    for breakdown, labels in (_groupings(calls) | {"area": calls["area"]}).items():
        for label, own in calls.groupby(labels):
            rows += _compare(breakdown, label, _RESPONSE, own, own.drop_duplicates("call_id"))
    for minute in _MINUTES:
        reached = {"share_reached": sampling_error.share_within(60 * minute)}
        rows += _compare("minute", str(minute), reached, calls, records)
    if loads and rows:
        rows += [*_utilisation(*loads, block_s, len(records)), *_by_free_units(calls, records, *loads)]
    if not rows:
        return pd.DataFrame(columns=list(COLUMNS))
    gaps = pd.DataFrame(rows)
    gaps["gap"] = gaps["simulated"] - gaps["recorded"]
    gaps["chance_margin"] = sampling_error.chance_margins(
        *(gaps[name].to_numpy() for name in ("gap", "gap_error", "blocks"))
    )
    gaps["is_beyond_chance"] = gaps["gap"].abs() > gaps["chance_margin"]
    return gaps.assign(position=gaps.index)[list(COLUMNS)]


def compare_with_records(calls: pd.DataFrame) -> pd.DataFrame:
    """Mean, median and 90th percentile, for all calls, by priority and by time of day.

    `calls` has a row for each replication of each call that has a recorded response, with `call_id`,
    `priority`, local `hour`, `response_s` and `recorded_response_s`.
    """
    statistics: dict[str, Callable[[pd.Series], float]] = {
        "mean": pd.Series.mean,
        "median": pd.Series.median,
        "p90": lambda values: values.quantile(0.9),
    }
    rows = []
    for grouping, labels in _groupings(calls).items():
        for label, own in calls.groupby(labels):
            recorded_s = own.drop_duplicates("call_id")["recorded_response_s"]
            row = {"breakdown": grouping, "category": label, "calls": len(recorded_s)}
            for name, statistic in statistics.items():
                row |= {
                    f"simulated_{name}_s": statistic(own["response_s"]),
                    f"recorded_{name}_s": statistic(recorded_s),
                }
            rows.append(row)
    return pd.DataFrame(rows)


def _groupings(calls: pd.DataFrame) -> dict[str, pd.Series]:
    """For each breakdown, the category of each call."""
    return {
        "all": pd.Series("all", index=calls.index),
        "priority": calls["priority"].fillna("none"),
        "time_of_day": pd.Series(np.array(_TIMES_OF_DAY)[calls["hour"] // 6], index=calls.index),
    }


def _compare(
    breakdown: str,
    category: str,
    statistics: Mapping[str, Statistic],
    calls: pd.DataFrame,
    records: pd.DataFrame,
) -> Iterator[_Row]:
    if min(len(records), len(calls)) < LEAST_CALLS or records["block"].nunique() < _LEAST_BLOCKS:
        return
    for measure, statistic in statistics.items():
        simulated = statistic(calls["response_s"].to_numpy(dtype=float))
        recorded = statistic(records["recorded_response_s"].to_numpy(dtype=float))
        errors = sampling_error.standard_errors(
            simulated, calls["block"].to_numpy(), recorded, records["block"].to_numpy()
        )
        yield _row((breakdown, category, measure), len(records), simulated, recorded, errors)


def _row(
    key: tuple[str, str, str],
    calls: int,
    simulated: Linearised,
    recorded: Linearised,
    errors: sampling_error.Errors,
) -> _Row:
    return dict(zip(COLUMNS, key, strict=False)) | {
        "calls": calls,
        "simulated": simulated.value,
        "recorded": recorded.value,
        "recorded_error": errors.recorded,
        "gap_error": errors.gap,
        "blocks": errors.blocks,
    }


def _utilisation(
    simulated: Mapping[int, FleetLoad], recorded: FleetLoad, block_s: int, calls: int
) -> Iterator[_Row]:
    on_duty = np.mean([load.on_duty for load in simulated.values()], axis=0)
    if on_duty.any() and recorded.on_duty.any():
        ours = sampling_error.ratio(np.mean([load.on_jobs() for load in simulated.values()], axis=0), on_duty)
        theirs = sampling_error.ratio(recorded.on_jobs(), recorded.on_duty)
        blocks = np.arange(len(on_duty)) * HOUR_S // block_s
        errors = sampling_error.standard_errors(ours, blocks, theirs, blocks)
        yield _row(("all", "all", "utilisation"), calls, ours, theirs, errors)


def _by_free_units(
    calls: pd.DataFrame, records: pd.DataFrame, simulated: Mapping[int, FleetLoad], recorded: FleetLoad
) -> Iterator[_Row]:
    """Each side's calls are grouped by its own free units, so a call may be in different groups."""
    theirs = recorded.free_units(records["received_s"].to_numpy())
    ours = np.empty(len(calls))
    for replication, rows in calls.groupby("replication").indices.items():
        ours[rows] = simulated[replication].free_units(calls["received_s"].to_numpy()[rows])
    for label, low, high in _ranges(theirs):
        sides = calls[(ours >= low) & (ours <= high)], records[(theirs >= low) & (theirs <= high)]
        yield from _compare("free_units", label, {"mean_s": sampling_error.mean}, *sides)


def _ranges(free_units: Floats) -> Iterator[tuple[str, float, float]]:
    """Each range's label, and its least and greatest number of free units."""
    tops = np.unique(np.quantile(free_units, _FREE_UNIT_QUANTILES, method="lower").clip(0)).astype(int)
    yield f"{tops[0]} or fewer" if tops[0] else "0", -np.inf, tops[0]
    for below, top in itertools.pairwise(tops):
        yield f"{below + 1} to {top}" if below + 1 < top else str(top), below + 1, top
    yield f"{tops[-1] + 1} or more", tops[-1] + 1, np.inf


def station_areas(stations: pd.DataFrame, nearest: pd.Series) -> pd.Series:
    """Each call's area, given its `nearest` station's id; all empty where the calls are too few to divide.

    An area is a group of neighbouring stations, and has the name of the one with most calls.
    """
    stations = stations.assign(calls=stations["station_id"].map(nearest.value_counts()))
    stations = stations.dropna(subset="calls")
    count = min(_MAX_AREAS, nearest.count() // _CALLS_PER_AREA, len(stations))
    if count < 2:
        return pd.Series(index=nearest.index, dtype="str")
    plane = LocalPlane.around(stations["lon"], stations["lat"])
    places = np.column_stack(plane.to_metres(stations["lon"], stations["lat"]))
    calls = stations["calls"].to_numpy()
    names = stations["name"].mask(stations["name"].duplicated(keep=False), stations["station_id"]).to_numpy()
    areas = {
        station_id: names[group[calls[group].argmax()]]
        for group in _divide(np.arange(len(stations)), places, calls, count)
        for station_id in stations["station_id"].iloc[group]
    }
    return nearest.map(areas)


def _divide(group: Ints, places: Floats, calls: Floats, count: int) -> list[Ints]:
    """Cut a group across its longer side, and each part again, until there are `count`."""
    if count == 1 or len(group) == 1:
        return [group]
    group = group[np.argsort(places[group, np.ptp(places[group], axis=0).argmax()], kind="stable")]
    shares = calls[group].cumsum()[:-1] / calls[group].sum()
    cut = int(np.abs(shares - count // 2 / count).argmin()) + 1
    first = _divide(group[:cut], places, calls, count // 2)
    return first + _divide(group[cut:], places, calls, count - count // 2)
