"""What all maps share: the frame, the region's roads and sites as SVG, and colour scales."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import h3
import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from pyproj import Proj

from ems_features.arrays import Floats
from pipelines.report.areas import smallest_areas
from pipelines.report.blocks import Pin
from pipelines.report.snapshot import ReportData

_SIDE = 1600
"""The longer side of the frame, in the whole units that paths are rounded to."""
_MOST_LINES = 80_000
"""Keeps the file small enough to mail, whatever the region."""
_LEAST_SIDE_M = 2000
_BEARINGS = ("N", "NE", "E", "SE", "S", "SW", "W", "NW")


# Each ramp runs from light to dark, so that it also reads in grey.
PURPLES = ("#efedf5", "#cfcde6", "#a6a1cd", "#7d70b5", "#4f2c8c")
AMBERS = ("#fff6d6", "#fedd8f", "#fcab49", "#dd6a1c", "#96380a")
VIRIDIS = ("#d9c81e", "#5ec962", "#21918c", "#3b528b", "#440154")


@dataclass(frozen=True)
class Basemap:
    """A map frame in SVG units, with north up and the same scale along both axes."""

    snapshot: ReportData
    projection: Proj
    top_left_m: Floats
    units_per_m: float
    width: int
    height: int

    def place(self, lon: ArrayLike, lat: ArrayLike) -> Floats:
        """Project degrees into the frame, as rows of x and y."""
        metres = np.column_stack(self.projection(np.asarray(lon, float), np.asarray(lat, float)))
        return np.asarray(np.round((metres - self.top_left_m) * [1, -1] * self.units_per_m))

    def centre(self, cell: str) -> Floats:
        """The x and y of an H3 cell's centre."""
        lat, lon = h3.cell_to_latlng(cell)
        return np.asarray(self.place([lon], [lat])[0])

    def whereabouts(self, cell: str) -> str:
        """Name an H3 cell by the nearest station, as in '1.2 km NE of Station 3'."""
        if not self.stations:
            return "An area"
        x, y = self.centre(cell)
        station = min(self.stations.values(), key=lambda pin: np.hypot(pin.x - x, pin.y - y))
        km = np.hypot(station.x - x, station.y - y) / self.units_per_m / 1000
        bearing = round(np.degrees(np.arctan2(x - station.x, station.y - y)) / 45) % 8
        return f"{km:.1f} km {_BEARINGS[bearing]} of {station.hover}"

    def outline(self, cell: str) -> str:
        """The closed SVG path of an H3 cell."""
        lat, lon = np.transpose(h3.cell_to_boundary(cell))
        return _path(self.place(lon, lat)) + "z"

    def paths(self, lines_wkb: pd.Series) -> pd.Series:
        """The SVG paths of the WKB lines that show in the frame, under their index; at most `_MOST_LINES`."""
        lines = shapely.transform(shapely.from_wkb(lines_wkb.to_numpy()), lambda at: self.place(*at.T))
        shows = shapely.intersects(lines, shapely.box(0, 0, self.width, self.height))
        kept = np.flatnonzero(shows & (shapely.length(lines) > 0))[:_MOST_LINES]
        points, line = shapely.get_coordinates(shapely.simplify(lines[kept], 1), return_index=True)
        parts = np.split(points, np.flatnonzero(np.diff(line)) + 1) if len(points) else []
        return pd.Series(map(_path, parts), index=lines_wkb.index[kept[np.unique(line)]], dtype="str")

    @cached_property
    def roads(self) -> dict[str, str]:
        """One SVG path for the `minor` roads, and one for the `major`: those of the fastest classes."""
        roads = self.snapshot.query(
            "SELECT ST_AsWKB(geometry) AS line, class_speed_kmh FROM roads "
            "ORDER BY class_speed_kmh DESC, road_id"
        )
        paths = self.paths(roads["line"])
        speeds = roads.loc[paths.index, "class_speed_kmh"]
        is_major = speeds > speeds.quantile(0.7)
        return {"minor": "".join(paths[~is_major]), "major": "".join(paths[is_major])}

    @cached_property
    def stations(self) -> dict[str, Pin]:
        """Each station's pin, by its id."""
        return self.sites("stations")

    def sites(self, table: str) -> dict[str, Pin]:
        """The pins of the table `stations` or `hospitals`, by id; empty if the table is."""
        if not self.snapshot.has(table):
            return {}
        sites = self.snapshot.read(table)
        places = self.place(sites["lon"], sites["lat"]).tolist()
        return {
            key: Pin(x, y, name)
            for key, name, (x, y) in zip(sites.iloc[:, 0], sites["name"], places, strict=True)
        }

    @property
    def scale_bar(self) -> tuple[float, str]:
        """The length in frame units and the label of a round distance, at most a quarter of the width."""
        most_km = self.width / self.units_per_m / 4000
        km = max(
            step * 10.0**power
            for power in range(-2, 4)
            for step in (1, 2, 5)
            if step * 10.0**power <= most_km
        )
        return round(km * 1000 * self.units_per_m), f"{km:g} km"


def basemap(snapshot: ReportData) -> Basemap | None:
    """A frame around the stations and nearly all the calls, or else the roads. None if there are no roads."""
    if not snapshot.has("roads"):
        return None
    lon, lat = _landmarks(snapshot).T
    middle = np.argsort(lon)[len(lon) // 2]
    projection = Proj(proj="aeqd", lon_0=lon[middle], lat_0=np.median(lat), ellps="WGS84")
    metres = np.column_stack(projection(lon, lat))
    low, high = metres.min(axis=0), metres.max(axis=0)
    longest_m = max((high - low).max(), _LEAST_SIDE_M)
    size_m = np.maximum(high - low, 0.6 * longest_m) + 0.12 * longest_m
    units_per_m = _SIDE / size_m.max()
    width, height = np.round(size_m * units_per_m).astype(int).tolist()
    return Basemap(snapshot, projection, (low + high + size_m * [-1, 1]) / 2, units_per_m, width, height)


def _landmarks(snapshot: ReportData) -> Floats:
    """Rows of longitude and latitude."""
    calls = snapshot.calls_by_zone
    areas = smallest_areas(calls)
    sizes = areas.map(h3.get_resolution)
    # The middle of a much wider area may lie far outside the region.
    areas = areas[sizes >= sizes.max() - 1] if len(areas) else areas
    if areas.empty:
        lines = snapshot.query("SELECT ST_AsWKB(geometry) AS line FROM roads")["line"]
        places = shapely.get_coordinates(shapely.from_wkb(lines.to_numpy()))
    else:
        centres = np.array([h3.cell_to_latlng(area)[::-1] for area in areas])
        places = np.repeat(centres, calls[areas.index], axis=0)
    low, high = np.quantile(places, [0.001, 0.999], axis=0, method="nearest")
    places = np.unique(places[((places >= low) & (places <= high)).all(axis=1)], axis=0)
    if snapshot.has("stations"):
        places = np.vstack([places, snapshot.query("SELECT lon, lat FROM stations").to_numpy()])
    return np.asarray(places)


def _path(points: Floats) -> str:
    x, y, *rest = points.astype(int).ravel().tolist()
    steps = (after - before for before, after in zip([x, y, *rest], rest, strict=False))
    return f"M{x} {y}l" + " ".join(map(str, steps)).replace(" -", "-")


@dataclass(frozen=True)
class Shading:
    """A stepped colour scale, with one more colour than it has edges."""

    edges: Sequence[float]
    colours: Sequence[str]

    def colour(self, value: float) -> str:
        """The colour of the value's class. A value on an edge is in the class above."""
        return self.colours[int(np.searchsorted(self.edges, value, side="right"))]

    def legend(self, form: Callable[[float], str]) -> list[tuple[str, str]]:
        """Each colour with its range in words, where `form` formats an edge."""
        edges = [form(edge) for edge in self.edges]
        labels = [
            f"under {edges[0]}",
            *(f"{low}–{high}" for low, high in pairwise(edges)),
            f"{edges[-1]} or more",
        ]
        return list(zip(self.colours, labels, strict=True))


def count_shading(counts: ArrayLike, ramp: Sequence[str]) -> Shading:
    """A scale with geometric steps, since classes of equal size would hide the few very busy areas."""
    steps = np.geomspace(np.min(counts), np.max(counts), len(ramp) + 1)
    return shading(steps.round(), ramp)


def shading(values: ArrayLike, ramp: Sequence[str], *, step: float | None = None) -> Shading:
    """A scale by quantiles, with its edges rounded to `step`, or else to two significant digits."""
    quantiles = np.quantile(np.asarray(values, float), np.linspace(0, 1, len(ramp) + 1)[1:-1])
    edges = sorted({round(edge / step) * step if step else float(f"{edge:.2g}") for edge in quantiles})
    return Shading(edges, [ramp[round(at)] for at in np.linspace(0, len(ramp) - 1, len(edges) + 1)])
