"""The recorded drives to calls, each with its routed time where the records show where it began."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Ints
from ems_features.network.router import Router
from models.service.bases import LEAST_DRIVES, LONG_IDLE_S, find_bases
from models.service.hospitals import hospital_numbers
from models.service.records import UnitRecords
from models.simulator.world import World

JUST_CLEARED_S = 120
"""A unit sent this soon after its last job is taken to be still where that job ended."""

_FARTHEST_OFF_ROAD_M = 1000
_BETWEEN_SHIFTS_S = 10 * 3600


class KnownStarts(NamedTuple):
    drives: pd.DataFrame
    """`source`, `priority_rank`, `routed_s` and `drive_s`."""
    bases: Ints | None
    """For each of `Duty.unit_ids`; None where units have no bases, or nothing shows them."""


def known_starts(
    records: UnitRecords, world: World, router: Router, calls: pd.DataFrame, hospitals: pd.DataFrame
) -> KnownStarts:
    """`calls` has a row for each of the world's sites. A response's `unit_lon` and `unit_lat` come first."""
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
