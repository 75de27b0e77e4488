"""A region as the simulator sees it, and how it is put together from the warehouse's features."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints, Records, Texts
from ems_features.geo import LocalPlane
from ems_features.network.router import Places, Router
from models.simulator.rules import Rules
from models.simulator.state import POINT, Geography, Sites

_NEIGHBOURS = 6


@dataclass(frozen=True)
class World:
    """Everything that stays the same from one simulation to the next."""

    geography: Geography
    sites: Sites
    """One for each call."""
    received_s: Floats
    """[site], ascending."""
    expected_calls: Floats
    """[slot, station]"""
    station_zone_s: Floats
    """[period, station, zone], from the travel-time table."""
    station_ids: Texts
    rules: Rules

    @property
    def station_count(self) -> int:
        return len(self.station_ids)

    @property
    def has_hospitals(self) -> bool:
        return len(self.geography.facilities) > self.station_count

    def sites_between(self, start_s: float, end_s: float) -> Ints:
        """The calls received from one time up to another."""
        return np.arange(*np.searchsorted(self.received_s, [start_s, end_s]))


def build_world(
    *,
    router: Router,
    stations: pd.DataFrame,
    hospitals: pd.DataFrame,
    zones: pd.DataFrame,
    table_s: Floats,
    calls: pd.DataFrame,
    expected_calls: Floats,
    period_of_slot: Ints,
    rules: Rules,
) -> World:
    """Put a world together. Every frame has `lon` and `lat`.

    Args:
        router: Gives the exact times to and from each call, and the routes to the stations.
        stations: With `station_id`.
        hospitals: May be empty.
        zones: Their centres.
        table_s: The travel-time table, as [period, place, place] over the stations, hospitals and zones.
        calls: With `received_s`, in that order.
        expected_calls: [slot, station]
        period_of_slot: The period of the travel-time table in force in each slot.
        rules: The service's rules.
    """
    facilities, doors, centres = (
        _snap(router, frames) for frames in ([stations, hospitals], [calls], [zones])
    )
    count, periods = len(facilities.lon), range(router.period_count)
    locator = _Locator(LocalPlane.around(centres.lon, centres.lat), centres)
    usual_period = int(np.bincount(period_of_slot).argmax())
    trees = router.trees_to(_snap(router, [stations]), period=usual_period)
    ends = locator.places(facilities)
    nodes = locator.points(router.node_lon, router.node_lat, np.arange(len(router.node_lon)), 0)
    usual_pace = _usual_pace(ends[: len(stations)], nodes, trees.remaining_s)
    geography = Geography(
        facility_s=_packed(table_s[:, :count, :count]),
        zone_pace=_zone_pace(table_s[:, count:, count:], locator.places(centres), usual_pace),
        facilities=ends,
        nodes=nodes,
        next_node=trees.next_node,
        remaining_s=trees.remaining_s,
        route_period=usual_period,
        period_of_slot=np.array(period_of_slot, dtype=np.int32),
    )
    sites = Sites(
        points=locator.places(doors),
        to_site_s=_packed([router.matrix(facilities, doors, period=period).T for period in periods]),
        from_site_s=_packed([router.matrix(doors, facilities, period=period) for period in periods]),
    )
    return World(
        geography=geography,
        sites=sites,
        received_s=np.array(calls["received_s"], dtype=np.float64),
        expected_calls=_packed(expected_calls),
        station_zone_s=_packed(table_s[:, : len(stations), count:]),
        station_ids=stations["station_id"].to_numpy(),
        rules=rules,
    )


class _Locator:
    """Describes places as POINT records. A place's zone is the one with the nearest centre."""

    def __init__(self, plane: LocalPlane, centres: Places) -> None:
        from scipy.spatial import KDTree

        self._plane = plane
        self._centres = KDTree(np.column_stack(plane.to_metres(centres.lon, centres.lat)))

    def places(self, places: Places) -> Records:
        return self.points(places.lon, places.lat, places.node, places.off_road_s)

    def points(self, lon: Floats, lat: Floats, node: Ints, off_road_s: Floats | float) -> Records:
        points = np.zeros(len(lon), dtype=POINT)
        position = np.nan_to_num(np.column_stack(self._plane.to_metres(lon, lat)), posinf=0)
        points["x"], points["y"] = position.T
        points["zone"] = self._centres.query(position)[1]
        points["node"], points["off_road_s"] = node, off_road_s
        return points


def _snap(router: Router, frames: Sequence[pd.DataFrame]) -> Places:
    return router.snap(*(np.concatenate([frame[axis] for frame in frames]) for axis in ("lon", "lat")))


def _packed(values: Floats | Sequence[Floats]) -> Floats:
    return np.array(values, dtype=np.float32, order="C")


def _straight_m(origins: Records, destinations: Records) -> Floats:
    return np.asarray(np.hypot(*(origins[axis][:, None] - destinations[axis] for axis in ("x", "y"))))


def _usual_pace(stations: Records, nodes: Records, remaining_s: Floats) -> float:
    """Over the routes to the stations."""
    on_road_s = remaining_s - stations["off_road_s"][:, None]
    connected = np.isfinite(on_road_s)
    return float(on_road_s[connected].sum() / _straight_m(stations, nodes)[connected].sum())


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
