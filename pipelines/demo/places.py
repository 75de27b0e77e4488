"""Districts, and the stations, hospitals and points of interest in them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from ems_features.arrays import Floats, Ints
from pipelines.demo.layout import CitySize, bell
from pipelines.demo.streets import Streets

# One source category for each of the twelve, with how common it is.
_POI_KINDS = {
    "pharmacy": 7,
    "hotel": 4,
    "restaurant": 24,
    "cinema": 5,
    "newspaper": 2,
    "school": 8,
    "bank": 7,
    "hairdresser": 10,
    "supermarket": 17,
    "bus_station": 3,
    "fuel": 6,
    "library": 7,
}


@dataclass(frozen=True)
class Districts:
    """Each junction's share of the city's homes, workplaces and nightlife."""

    homes: Floats
    work: Floats
    nightlife: Floats


def draw_districts(streets: Streets, rng: np.random.Generator) -> Districts:
    """Put work downtown and in one outer centre, and homes in five uneven neighbourhoods."""

    def around(reach: float, angle: float, width: float) -> Floats:
        centre = reach * np.array([np.cos(angle), 0.75 * np.sin(angle)])
        distance = np.linalg.norm(streets.junction_xy / streets.radius_m - centre, axis=1)
        weight = bell(distance, 0.0, width)
        return weight / float(weight.sum())

    angles = rng.uniform(0, 2 * np.pi) + np.arange(5) * 2 * np.pi / 5
    homes = 0.25 * around(0.0, 0.0, 1.0)
    for share, angle in zip((0.25, 0.08, 0.2, 0.12, 0.1), angles, strict=True):
        homes += share * around(rng.uniform(0.5, 0.75), angle, 0.14)
    work = 0.7 * around(0.0, 0.0, 0.16) + 0.3 * around(0.6, angles[1], 0.1)
    return Districts(homes, work, nightlife=around(0.25, angles[3], 0.08))


def site_buildings(streets: Streets, weight: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Choose main-road junctions that are spread over the weight, by Lloyd's method."""
    xy = streets.junction_xy
    main = streets.roads[streets.roads["road_class"] != "residential"]
    candidates = np.unique(main[["start", "end"]].to_numpy())
    sites = rng.choice(candidates, count, replace=False)
    for _ in range(15):
        nearest = cdist(xy, xy[sites]).argmin(axis=1)
        for n in range(count):
            centre = np.average(xy[nearest == n], axis=0, weights=weight[nearest == n])
            free = np.setdiff1d(candidates, np.delete(sites, n))
            sites[n] = free[np.linalg.norm(xy[free] - centre, axis=1).argmin()]
    return np.sort(sites).astype(np.int64)


def draw_pois(
    streets: Streets, districts: Districts, size: CitySize, rng: np.random.Generator
) -> pd.DataFrame:
    """Scatter points of interest around busy junctions: `name, category, junction, x, y`."""
    weight = 0.45 * districts.homes + 0.4 * districts.work + 0.15 * districts.nightlife
    weight = weight * rng.gamma(0.6, size=len(weight))  # shops cluster on some corners
    junction = rng.choice(len(weight), size.pois, p=weight / weight.sum())
    frequency = np.array(list(_POI_KINDS.values()))
    category = rng.choice(list(_POI_KINDS), size.pois, p=frequency / frequency.sum())
    x, y = (streets.junction_xy[junction] + rng.normal(0, 35, (size.pois, 2))).T
    names = [f"{kind.replace('_', ' ').capitalize()} {n + 1}" for n, kind in enumerate(category)]
    return pd.DataFrame({"name": names, "category": category, "junction": junction, "x": x, "y": y})
