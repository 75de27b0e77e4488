"""The city's map: a warped grid of streets cut by a river, its districts, stations, hospitals and POIs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from ems_features.arrays import Floats, Ints
from pipelines.demo.layout import CitySize, bell

_BRIDGE_COLUMNS = (-12, 0, 12)
_MISSING_STREET_SHARE = 0.2
_ONE_WAY_SHARE = 0.08
_DOWNTOWN_RADIUS = 0.35
_POINTS_PER_ROAD = 5


@dataclass(frozen=True)
class Streets:
    """Junctions and the roads between them, in metres from the centre."""

    junction_xy: Floats
    radius_m: float
    """Half the city's width: the scale of its districts."""
    roads: pd.DataFrame
    """`road_id, start, end, road_class, is_oneway, is_bridge, length_m`."""
    shapes: Floats
    """Each road's points from `start` to `end`, as roads × points × 2."""


def draw_streets(size: CitySize, rng: np.random.Generator) -> Streets:
    """Lay out streets on which every junction can be reached from every other."""
    cells = _grid_cells(size, rng)
    roads = _largest_connected_part(_grid_roads(cells, size, rng))
    used, ends = np.unique(roads[["start", "end"]].to_numpy(), return_inverse=True)
    roads[["start", "end"]] = ends.reshape(-1, 2)
    junction_xy = _warp(cells[used], size, rng)
    shapes = _bend(junction_xy[roads["start"]], junction_xy[roads["end"]], rng)
    roads["length_m"] = shapely.length(shapely.linestrings(shapes))
    roads.insert(0, "road_id", [f"R{n:04d}" for n in range(len(roads))])
    return Streets(junction_xy, size.columns * size.block_m / 2, roads, shapes)


def _grid_cells(size: CitySize, rng: np.random.Generator) -> Ints:
    """List the (column, row) of the grid points within a lobed outline; (0, 0) is the centre."""
    half = np.array([size.columns // 2, size.rows // 2])
    cells = np.indices((size.columns, size.rows)).reshape(2, -1).T - half
    x, y = (cells / half).T
    angle, phase = np.arctan2(y, x), rng.uniform(0, 2 * np.pi, 2)
    outline = 1.0 + 0.1 * np.sin(3 * angle + phase[0]) + 0.07 * np.sin(5 * angle + phase[1])
    inside: Ints = cells[np.hypot(x, y) <= outline]
    return inside


def _line_class(line: int, *, runs_east: bool) -> str:
    """Class a grid line by its number: main roads recur at regular spacings."""
    if runs_east and line == 3:
        return "trunk"
    if line % 12 == 0:
        return "primary"
    if line % 6 == 0:
        return "secondary"
    return "tertiary" if line % 3 == 0 else "residential"


def _grid_roads(cells: Ints, size: CitySize, rng: np.random.Generator) -> pd.DataFrame:
    """Join neighbouring grid points. The river runs between rows -2 and -1."""
    junction = {(column, row): n for n, (column, row) in enumerate(cells.tolist())}
    bridges = {column if size.columns > 30 else column // 2 for column in _BRIDGE_COLUMNS}
    roads = []
    for (column, row), start in junction.items():
        if column == row >= 0 and (avenue_end := junction.get((column + 1, row + 1))):
            roads.append((start, avenue_end, "secondary", False, False))
        is_downtown = np.hypot(column / size.columns, row / size.rows) < _DOWNTOWN_RADIUS / 2
        for runs_east, neighbour in ((True, (column + 1, row)), (False, (column, row + 1))):
            is_bridge = not runs_east and row == -2
            if neighbour not in junction or (is_bridge and column not in bridges):
                continue
            line = row if runs_east else column
            road_class = _line_class(line, runs_east=runs_east)
            is_minor = road_class == "residential"
            if is_minor and not is_downtown and rng.random() < _MISSING_STREET_SHARE:
                continue
            is_oneway = is_minor and bool(is_downtown or rng.random() < _ONE_WAY_SHARE)
            ends = (start, junction[neighbour])
            # Neighbouring one-way streets run opposite ways.
            roads.append((*(ends[::-1] if line % 3 == 1 else ends), road_class, is_oneway, is_bridge))
    return pd.DataFrame(roads, columns=["start", "end", "road_class", "is_oneway", "is_bridge"])


def _largest_connected_part(roads: pd.DataFrame) -> pd.DataFrame:
    ends = roads[["start", "end"]].to_numpy()
    links = np.concatenate([ends, ends[~roads["is_oneway"], ::-1]])
    graph = csr_array((np.ones(len(links)), tuple(links.T)), shape=(ends.max() + 1,) * 2)
    _, part = connected_components(graph, connection="strong")
    return roads[(part[ends] == np.bincount(part).argmax()).all(axis=1)].reset_index(drop=True)


def _warp(cells: Ints, size: CitySize, rng: np.random.Generator) -> Floats:
    """Place grid points: short blocks downtown, long ones outside, bent along the river."""
    reach = np.hypot(cells[:, 0] / size.columns, cells[:, 1] / size.rows) * 2
    x, y = (cells * (0.65 + 0.4 * reach)[:, None] + rng.uniform(-0.17, 0.17, cells.shape)).T
    phase = rng.uniform(0, 2 * np.pi, 2)
    y = y - 0.7 * (cells[:, 1] <= -2)  # the river's width
    y = y + 1.3 * np.sin(x / 4.5 + phase[0]) * bell(y, -1.5, 8.0)
    x = x + 0.8 * np.sin(y / 5.0 + phase[1])
    return np.column_stack([x * size.block_m, y * size.block_m])


def _bend(start: Floats, end: Floats, rng: np.random.Generator) -> Floats:
    """Bow each road sideways by a random share of its length."""
    along = np.linspace(0, 1, _POINTS_PER_ROAD)[None, :, None]
    chord = end - start
    sideways = chord[:, ::-1] * [-1, 1] * rng.normal(0, 0.05, (len(chord), 1)).clip(-0.12, 0.12)
    straight = start[:, None] * (1 - along) + end[:, None] * along
    shapes: Floats = straight + sideways[:, None] * 4 * along * (1 - along)
    return shapes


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
