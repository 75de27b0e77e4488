"""True speeds on every road at every hour, and the fastest routes at those speeds."""

from dataclasses import dataclass, field
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ems_features.arrays import Floats, Ints
from pipelines.demo.layout import TIMEZONE, bell
from pipelines.demo.streets import Streets

CLASS_SPEEDS_KMH = {"trunk": 80, "primary": 60, "secondary": 50, "tertiary": 40, "residential": 30}
_MOST_ROUTES_KEPT = 100_000


class TrafficLevel(IntEnum):
    """How full the roads are."""

    NIGHT = 0
    DAY = 1
    RUSH = 2


class Route(NamedTuple):
    """The fastest way between two junctions at one level of traffic."""

    level: int
    junctions: list[int]
    elapsed_s: list[float]
    """The routed time to each of them."""


@dataclass(frozen=True)
class Traffic:
    """Links (roads in one legal direction), their speeds, and routes between all junctions."""

    links: pd.DataFrame
    """`road_id, start, end`."""
    length_m: Floats
    shapes: Floats
    """Each link's points in driving order."""
    speed_kmh: Floats
    """Levels × links. Times at these speeds are the routed times, to which a service applies its slopes."""
    travel_s: Floats
    """Levels × from-junctions × to-junctions."""
    previous: Ints
    """The last junction but one on each of those routes."""
    link_between: dict[tuple[int, int], int]
    _routes: dict[tuple[int, int, int], Route] = field(default_factory=dict, repr=False)

    def route(self, start: int, end: int, level: int) -> Route:
        """Return the fastest route."""
        if (route := self._routes.get((start, end, level))) is None:
            previous, junctions = self.previous[level, start], [end]
            while junctions[-1] != start:
                junctions.append(previous.item(junctions[-1]))
            junctions.reverse()
            route = Route(level, junctions, self.travel_s[level, start][junctions].tolist())
            # Most responses start where no other does, so the store is emptied before it grows large.
            if len(self._routes) > _MOST_ROUTES_KEPT:
                self._routes.clear()
            self._routes[start, end, level] = route
        return route

    def links_along(self, junctions: list[int]) -> Ints:
        """List the links that join these junctions."""
        return np.array([self.link_between[pair] for pair in pairwise(junctions)], dtype=np.int64)


def traffic_levels(times: pd.DatetimeIndex) -> Ints:
    """Return the level at each instant: weekdays have two rush hours."""
    local = times.tz_convert(TIMEZONE)
    is_rush = (local.day_of_week < 5) & local.hour.isin([7, 8, 16, 17, 18])
    is_night = (local.hour < 6) | (local.hour >= 22)
    return np.select([is_rush, is_night], [TrafficLevel.RUSH, TrafficLevel.NIGHT], TrafficLevel.DAY)


def draw_traffic(streets: Streets, pois: pd.DataFrame, rng: np.random.Generator) -> Traffic:
    """Draw each link's speeds and solve all routes at each level."""
    roads, junctions = streets.roads, len(streets.junction_xy)
    two_way = np.flatnonzero(~roads["is_oneway"])
    road = np.concatenate([np.arange(len(roads)), two_way])
    turned = roads.iloc[two_way].rename(columns={"start": "end", "end": "start"})
    links = pd.concat([roads, turned], ignore_index=True)[["road_id", "start", "end"]]
    length_m = roads["length_m"].to_numpy()[road]
    shapes = np.concatenate([streets.shapes, streets.shapes[two_way, ::-1]])
    speed_kmh = _road_speeds_kmh(streets, pois, rng)[:, road] * rng.lognormal(0, 0.04, len(road))

    ends = links["start"].to_numpy(np.int32), links["end"].to_numpy(np.int32)
    solved = [
        dijkstra(csr_array((drive_s, ends), shape=(junctions, junctions)), return_predecessors=True)
        for drive_s in length_m * 3.6 / speed_kmh
    ]
    travel_s, previous = (np.stack(part) for part in zip(*solved, strict=True))
    link_between = {pair: n for n, pair in enumerate(zip(links["start"], links["end"], strict=True))}
    return Traffic(links, length_m, shapes, speed_kmh, travel_s, previous, link_between)


def _road_speeds_kmh(streets: Streets, pois: pd.DataFrame, rng: np.random.Generator) -> Floats:
    """Slow the class speed by the shops at a road's ends, by chance, and by the hour.

    The first is what road features can explain; the second only traces can show.
    """
    roads = streets.roads
    pois_at = np.bincount(pois["junction"], minlength=len(streets.junction_xy))
    friction = 1 / (1 + 0.09 * np.log1p(pois_at[roads["start"]] + pois_at[roads["end"]]))
    class_kmh = roads["road_class"].map(CLASS_SPEEDS_KMH).to_numpy(float)
    night_kmh = class_kmh * friction * rng.lognormal(0, 0.1, len(roads))
    reach = np.linalg.norm(streets.shapes.mean(axis=1), axis=1) / streets.radius_m
    jam = np.where(roads["is_bridge"], 0.55, 0.22 + 0.23 * bell(reach, 0.0, 0.35))
    return np.stack([night_kmh, night_kmh * (1 - 0.35 * jam), night_kmh * (1 - jam)])
