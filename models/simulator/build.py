"""Putting a `World` together from the warehouse's features."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints, Records
from ems_features.geo import LocalPlane
from ems_features.local_time import SLOTS_PER_DAY
from ems_features.network.router import Places, Router
from models.simulator.drives import DriveModel
from models.simulator.fleet import Fleet
from models.simulator.rules import Rules
from models.simulator.service_times import ServiceTimes
from models.simulator.state import POINT, SLOT, Geography, Sites
from models.simulator.world import World

_NEIGHBOURS = 6


def build_world(
    *,
    router: Router,
    stations: pd.DataFrame,
    hospitals: pd.DataFrame,
    zones: pd.DataFrame,
    table_s: Floats,
    calls: pd.DataFrame,
    expected_calls: Floats,
    slots: Records,
    rules: Rules,
    fleet: Fleet,
    service_times: ServiceTimes,
) -> World:
    """An uncalibrated world. Every frame has `lon` and `lat`.

    Args:
        router: Gives the exact times to and from each call, and the routes to the stations.
        stations: With `station_id`.
        hospitals: May be empty.
        zones: Their centres.
        table_s: The travel-time table, as [period, place, place] over the stations, hospitals and zones.
        calls: With `priority`, `priority_rank` and `received_s`, in the order of the last.
        expected_calls: [slot, station]
        slots: From `describe_slots`.
        rules: The service's rules.
        fleet: Its fleet.
        service_times: Its delays and service times.
    """
    facilities, doors, centres = (
        _snap(router, frames) for frames in ([stations, hospitals], [calls], [zones])
    )
    locator = _Locator(LocalPlane.around(centres.lon, centres.lat), centres)
    periods = range(router.period_count)
    sites = Sites(
        points=locator.places(doors),
        to_site_s=_packed([router.matrix(facilities, doors, period=period).T for period in periods]),
        from_site_s=_packed([router.matrix(doors, facilities, period=period) for period in periods]),
    )
    geography = _geography(router, locator, facilities, centres, table_s, slots)
    _fill_corrections(sites, geography)
    return World(
        geography=geography,
        sites=sites,
        received_s=np.array(calls["received_s"], dtype=np.float64),
        priority_rank=np.array(calls["priority_rank"], dtype=np.int64),
        target_s=_targets_s(calls["priority"], rules),
        expected_calls=_packed(expected_calls),
        station_zone_s=_packed(table_s[:, : len(stations), len(facilities.lon) :]),
        station_ids=stations["station_id"].to_numpy(),
        rules=rules,
        fleet=fleet,
        service_times=service_times,
        drives=DriveModel.as_routed(len(service_times.priority_shares)),
    )


def describe_slots(period: Ints, slot_of_day: Ints) -> Records:
    """For each half hour from the start: the period of the travel-time table, and the local time of day."""
    slots = np.zeros(len(period), dtype=SLOT)
    slots["period"], slots["day_share"] = period, slot_of_day / SLOTS_PER_DAY
    return slots


def _targets_s(priority: pd.Series, rules: Rules) -> Floats:
    return np.array([rules.targets_s.get(code, rules.target_s) for code in priority], dtype=np.float64)


def _geography(
    router: Router, locator: "_Locator", facilities: Places, centres: Places, table_s: Floats, slots: Records
) -> Geography:
    count, ends = len(facilities.lon), locator.places(facilities)
    nodes = locator.points(router.node_lon, router.node_lat, np.arange(len(router.node_lon)))
    usual_period = int(np.bincount(slots["period"]).argmax())
    trees = router.trees_to(facilities, period=usual_period)
    usual_pace = _per_straight_metre(trees.remaining_s - ends["off_road_s"][:, None], ends, nodes)
    return Geography(
        facility_s=_packed(table_s[:, :count, :count]),
        zone_pace=_zone_pace(table_s[:, count:, count:], locator.places(centres), usual_pace),
        facilities=ends,
        nodes=nodes,
        next_node=trees.next_node,
        remaining_s=trees.remaining_s,
        remaining_m=trees.remaining_m,
        route_period=usual_period,
        detour=_per_straight_metre(trees.remaining_m, ends, nodes),
        slots=slots,
    )


def _fill_corrections(sites: Sites, geography: Geography) -> None:
    """The zones' pace knows nothing of the last streets to a door; routes from the nearest facilities do."""
    doors, starts, period = sites.points, geography.facilities, geography.route_period
    straight_m = _straight_m(doors, starts)
    on_road_s = sites.to_site_s[period] - starts["off_road_s"] - doors["off_road_s"][:, None]
    missed_s = on_road_s - geography.zone_pace[period][starts["zone"], doors["zone"][:, None]] * straight_m
    nearest = np.argsort(straight_m, axis=1, kind="stable")[:, :_NEIGHBOURS]
    doors["correction_s"] = np.take_along_axis(missed_s, nearest, axis=1).mean(axis=1)
    doors["correction_m"] = np.maximum(np.take_along_axis(straight_m, nearest, axis=1).mean(axis=1), 1)


class _Locator:
    """Describes places as POINT records. A place's zone is the one with the nearest centre."""

    def __init__(self, plane: LocalPlane, centres: Places) -> None:
        from scipy.spatial import KDTree

        self._plane = plane
        self._centres = KDTree(np.column_stack(plane.to_metres(centres.lon, centres.lat)))

    def places(self, places: Places) -> Records:
        points = self.points(places.lon, places.lat, places.node)
        points["off_road_s"], points["off_road_m"] = places.off_road_s, places.off_road_m
        return points

    def points(self, lon: Floats, lat: Floats, node: Ints) -> Records:
        points = np.zeros(len(lon), dtype=POINT)
        position = np.nan_to_num(np.column_stack(self._plane.to_metres(lon, lat)), posinf=0)
        points["x"], points["y"] = position.T
        points["zone"] = self._centres.query(position)[1]
        points["node"] = node
        return points


def _snap(router: Router, frames: Sequence[pd.DataFrame]) -> Places:
    return router.snap(*(np.concatenate([frame[axis] for frame in frames]) for axis in ("lon", "lat")))


def _packed(values: Floats | Sequence[Floats]) -> Floats:
    return np.array(values, dtype=np.float32, order="C")


def _straight_m(origins: Records, destinations: Records) -> Floats:
    return np.asarray(np.hypot(*(origins[axis][:, None] - destinations[axis] for axis in ("x", "y"))))


def _per_straight_metre(along_routes: Floats, facilities: Records, nodes: Records) -> float:
    connected = np.isfinite(along_routes)
    return float(along_routes[connected].sum() / _straight_m(facilities, nodes)[connected].sum())


def _zone_pace(between_s: Floats, centres: Records, usual_pace: float) -> Floats:
    straight_m = _straight_m(centres, centres)
    on_road_s = np.maximum(between_s - centres["off_road_s"][:, None] - centres["off_road_s"], 0)
    pace = on_road_s / np.maximum(straight_m, 1)
    # The table has no drive within a zone, so the pace there is the usual one to the zones around it.
    if len(centres) > 1:
        zones = np.arange(len(centres))
        around = np.argsort(straight_m, axis=1, kind="stable")[:, 1 : _NEIGHBOURS + 1]
        pace[:, zones, zones] = np.median(pace[:, zones[:, None], around], axis=2)
    # Nor does it say anything of a lone zone, or of two whose centres join the road at one point.
    return _packed(np.where(pace > 1e-3, pace, usual_pace))
