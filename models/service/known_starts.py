"""Finding the recorded drives whose start is known, and the units' bases that some of them show."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats, Ints
from ems_features.network.router import Router
from models.service.hospitals import hospital_numbers
from models.service.records import UnitRecords
from models.service.slopes import SHORTEST_S, fit_slopes
from models.simulator.service_times import LEAST_RECORDS
from models.simulator.world import World

LONG_IDLE_S = 2700
"""Time enough for a break and the drive back to a station."""

LEAST_DRIVES = 8
"""A unit with fewer is given its likeliest base, but its drives do not count as having a known start."""

_WORST_ERROR = 1.0
JUST_CLEARED_S = 120
"""A unit sent this soon after its last job is taken to be still where that job ended."""

_FARTHEST_OFF_ROAD_M = 1000
_BETWEEN_SHIFTS_S = 10 * 3600


class KnownStarts(NamedTuple):
    """The drives with a known start, and the units' bases."""

    drives: pd.DataFrame
    """`source`, `priority_rank`, `routed_s` and `drive_s`."""
    bases: Ints | None
    """For each of `Duty.unit_ids`; None where units have no bases, or nothing shows them."""


def known_starts(
    records: UnitRecords, world: World, router: Router, calls: pd.DataFrame, hospitals: pd.DataFrame
) -> KnownStarts:
    """Route each recorded drive from where it began, where the records show that.

    A response's `unit_lon` and `unit_lat` come first, then the end of a job just cleared, then the unit's
    base. `calls` has a row for each of the world's sites.
    """
    rows = records.responses
    site = pd.Index(calls["call_id"]).get_indexer(rows["call_id"])
    rows = rows.assign(
        site=site,
        lon=calls["lon"].to_numpy()[site],
        lat=calls["lat"].to_numpy()[site],
        priority_rank=calls["priority_rank"].to_numpy()[site],
        period=world.period_at(world.received_s[site]),
        drive_s=records.span(records.drive_start, "on_scene"),
    )
    starts = rows[["unit_lon", "unit_lat"]].set_axis(["lon", "lat"], axis=1).assign(source="place").dropna()
    if records.duty:
        starts = pd.concat([starts, _where_just_cleared(records, rows, hospitals)])
    starts = starts[~starts.index.duplicated() & rows["drive_s"].notna()[starts.index].to_numpy()]
    drives, bases = rows.loc[starts.index].assign(source=starts["source"], routed_s=np.nan), None
    if len(drives):
        origins, doors = (router.snap(one["lon"], one["lat"]) for one in (starts, drives))
        drives["routed_s"] = router.pairs(origins, doors, drives["period"].to_numpy())
        drives = drives[origins.off_road_m < _FARTHEST_OFF_ROAD_M]
    if records.duty:
        bases, from_bases = _from_bases(records, records.duty.unit_ids, rows, world, LONG_IDLE_S)
        if bases is None:
            # Units that are posted all over the region may still begin each shift at one station.
            _, from_bases = _from_bases(records, records.duty.unit_ids, rows, world, _BETWEEN_SHIFTS_S)
        drives = pd.concat([drives, from_bases[~from_bases.index.isin(drives.index)]])
    # Timed from the call's receipt, a drive would hold the wait for a unit too.
    drives = drives[:0] if records.drive_start == "received" else drives
    return KnownStarts(drives[["source", "priority_rank", "routed_s", "drive_s"]], bases)


def _where_just_cleared(records: UnitRecords, rows: pd.DataFrame, hospitals: pd.DataFrame) -> pd.DataFrame:
    jobs, went = records.jobs, rows["left_scene_at"].notna() | rows["at_hospital_at"].notna()
    # With no transport on record at all, a job may have ended anywhere.
    at_scene = rows["on_scene_at"].notna() & ~went & went.any()
    ended = rows[["lon", "lat"]].where(at_scene).assign(source="scene")
    hospital = hospital_numbers(rows["destination"], hospitals)
    ended.loc[hospital >= 0, ["lon", "lat"]] = hospitals[["lon", "lat"]].to_numpy()[hospital[hospital >= 0]]
    ended.loc[hospital >= 0, "source"] = "hospital"
    earlier = ended.loc[jobs.index].groupby(jobs["unit_id"]).shift()
    return earlier[jobs["idle_before_s"] <= JUST_CLEARED_S].dropna()


def _from_bases(
    records: UnitRecords, unit_ids: list[str], rows: pd.DataFrame, world: World, least_idle_s: float
) -> tuple[Ints | None, pd.DataFrame]:
    """The bases shown by the drives after that long an idle spell, and those drives."""
    rested = rows.loc[records.jobs.index[records.jobs["idle_before_s"] >= least_idle_s]]
    rested = rested[rested["unit_id"].isin(unit_ids) & rested["drive_s"].notna()]
    unit, is_open = pd.Index(unit_ids).get_indexer(rested["unit_id"]), np.flatnonzero(world.fleet.capacity)
    routed_s = world.sites.to_site_s[rested["period"], rested["site"]][:, is_open].astype(float)
    rank, drive_s = rested["priority_rank"].to_numpy(), rested["drive_s"].to_numpy()
    bases = find_bases(unit, rank, routed_s, drive_s, len(unit_ids))
    if bases is None:
        return None, rested[:0]
    drives = rested.assign(source="base", routed_s=routed_s[np.arange(len(unit)), bases[unit]])
    return is_open[bases], drives[np.bincount(unit)[unit] >= LEAST_DRIVES]


def find_bases(unit: Ints, rank: Ints, routed_s: Floats, drive_s: Floats, unit_count: int) -> Ints | None:
    """Each unit's base, from its drives after a long idle spell; None where units have no bases.

    `routed_s` is [drive, station]. Bases found on half of the drives must predict the other half clearly
    better than the call's place alone does, or else about as well while each unit's calls lie near its base,
    as in a rural district.
    """
    if routed_s.shape[1] == 1:
        return np.zeros(unit_count, dtype=np.int64)
    usable = drive_s >= SHORTEST_S
    unit, rank, routed_s, drive_s = unit[usable], rank[usable], routed_s[usable], drive_s[usable]
    if len(unit) < LEAST_RECORDS:
        return None
    is_even, base = pd.Series(unit).groupby(unit).cumcount().to_numpy() % 2 == 0, np.zeros_like(unit)
    for half in (is_even, ~is_even):
        found = _likeliest(unit[half], rank[half], routed_s[half], drive_s[half], unit_count)
        base[~half] = found[unit[~half]]
    from_base_s, ranked_s = routed_s[np.arange(len(unit)), base], np.sort(routed_s, axis=1)
    place = [ranked_s[:, 0], ranked_s[:, :3].mean(axis=1), ranked_s.mean(axis=1)]
    ratio = _unexplained(drive_s, rank, [from_base_s]) / _unexplained(drive_s, rank, place)
    is_local = from_base_s.mean() < 0.8 * routed_s.mean(axis=0)[base].mean()
    has_bases = ratio < 0.85 or (ratio < 1.05 and is_local)
    return _likeliest(unit, rank, routed_s, drive_s, unit_count) if has_bases else None


def _likeliest(unit: Ints, rank: Ints, routed_s: Floats, drive_s: Floats, unit_count: int) -> Ints:
    """Start from the station amid a unit's calls, and alternate between the line and the bases."""

    def best(cost: Floats) -> Ints:
        by_unit = pd.DataFrame(cost).groupby(unit).sum().reindex(range(unit_count))
        return np.asarray(by_unit.fillna(pd.Series(routed_s.mean(axis=0))).to_numpy().argmin(axis=1))

    bases = best(routed_s)
    for _ in range(3):
        line = fit_slopes(
            routed_s[np.arange(len(unit)), bases[unit]], drive_s, rank, int(rank.max(initial=0)) + 1
        )
        expected_s = np.maximum(line.fixed_s[rank, None] + line.factor[rank, None] * routed_s, 1)
        bases = best(np.minimum(np.log(drive_s[:, None] / expected_s) ** 2, _WORST_ERROR))
    return bases


def _unexplained(drive_s: Floats, rank: Ints, predictors_s: list[Floats]) -> float:
    """The mean squared error of a regression of logarithms, with a level for each priority."""
    levels: Bools = rank[:, None] == np.unique(rank)
    inputs = np.column_stack([levels, *(np.log(one + 60) for one in predictors_s)])
    errors = np.log(drive_s) - inputs @ np.linalg.lstsq(inputs, np.log(drive_s))[0]
    return float(np.minimum(errors**2, _WORST_ERROR).mean()) + 1e-9
