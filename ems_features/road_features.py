"""What a road segment is like, driven or not: its shape, its junctions and the places around it."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pydantic import Field
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ems_features.arrays import Floats, Ints
from ems_features.geo import LocalPlane
from ems_features.ingest.parsing.poi_categories import POI_CATEGORIES
from ems_features.settings import Settings

POI_COLUMNS = tuple(f"poi_{category}" for category in POI_CATEGORIES)
# A loop ends where it starts, so its tortuosity would be infinite.
MAX_TORTUOSITY = 10.0


class RoadFeatureSettings(Settings):
    """How the surroundings of a road are described."""

    poi_radius_m: float = Field(default=100, gt=0, le=1000)
    """POIs this close to either end of a segment are counted."""


def build_road_features(
    segments: gpd.GeoDataFrame, pois: pd.DataFrame | None, settings: RoadFeatureSettings
) -> pd.DataFrame:
    """Return a row of features per segment. Without POIs their counts are missing, not zero."""
    plane = LocalPlane.around_shapes(segments.geometry.to_numpy())
    lines = plane.project(segments.geometry.to_numpy())
    starts, ends = (shapely.get_coordinates(shapely.get_point(lines, end)) for end in (0, -1))
    features = (
        pd.DataFrame(segments[["segment_id", "length_m", "road_class"]])
        .reset_index(drop=True)
        .assign(
            connections=_count_connections(segments),
            tortuosity=_tortuosity(shapely.length(lines), np.linalg.norm(ends - starts, axis=1)),
        )
    )
    counts = None if pois is None else _count_pois(starts, ends, pois, plane, settings.poi_radius_m)
    return features.join(pd.DataFrame(counts, index=features.index, columns=POI_COLUMNS, dtype="Int64"))


def locate_segments(segments: gpd.GeoDataFrame) -> pd.DataFrame:
    """Return each segment's middle on a local plane, and the compass headings at its two ends."""
    in_degrees = segments.geometry.to_numpy()
    lines = LocalPlane.around_shapes(in_degrees).project(in_degrees)
    # Ends are measured over a quarter of the line, since its last two points may coincide.
    start, early, middle, late, end = (
        shapely.get_coordinates(shapely.line_interpolate_point(lines, share, normalized=True))
        for share in (0, 0.25, 0.5, 0.75, 1)
    )
    return pd.DataFrame(
        {
            "x_m": middle[:, 0],
            "y_m": middle[:, 1],
            "start_heading_deg": np.degrees(np.arctan2(*(early - start).T)),
            "end_heading_deg": np.degrees(np.arctan2(*(end - late).T)),
        }
    )


def count_arms(segments: pd.DataFrame) -> Ints:
    """Count the stretches of road at each node; a two-way stretch is one, not two."""
    nodes = segments[["from_node", "to_node"]].to_numpy(dtype=np.int64)
    is_second_direction = (segments["opposite_segment_id"] < segments["segment_id"]).fillna(False)
    return np.bincount(nodes[~is_second_direction.to_numpy(dtype=bool)].ravel())


def _count_connections(segments: pd.DataFrame) -> Ints:
    """Count the other stretches of road at the two ends."""
    nodes = segments[["from_node", "to_node"]].to_numpy(dtype=np.int64)
    at_start, at_end = count_arms(segments)[nodes].T
    return np.asarray(np.where(nodes[:, 0] == nodes[:, 1], at_start, at_start + at_end) - 2)


def _tortuosity(drawn_m: Floats, straight_m: Floats) -> Floats:
    # The drawn length, since a length stated in the file need not agree with the drawn ends.
    ratio = np.divide(drawn_m, straight_m, out=np.full(len(drawn_m), np.inf), where=straight_m > 0)
    return np.asarray(np.clip(ratio, 1, MAX_TORTUOSITY))


def _count_pois(starts: Floats, ends: Floats, pois: pd.DataFrame, plane: LocalPlane, radius_m: float) -> Ints:
    """Count each category's POIs near either end; one near both ends counts once."""
    start_tree, end_tree = KDTree(starts), KDTree(ends)
    counts = np.zeros((len(starts), len(POI_CATEGORIES)), dtype=np.int64)
    for column, category in enumerate(POI_CATEGORIES):
        places = pois[pois["category"] == category]
        if len(places):
            tree = KDTree(np.column_stack(plane.to_metres(places["lon"], places["lat"])))
            near_either = _within(start_tree, tree, radius_m) + _within(end_tree, tree, radius_m)
            counts[:, column] = near_either.count_nonzero(axis=1)
    return counts


def _within(rows: KDTree, columns: KDTree, radius_m: float) -> csr_array:
    # The pairs, not their distances: a distance of zero would read as no entry.
    pairs = rows.sparse_distance_matrix(columns, radius_m, output_type="ndarray")
    return csr_array((np.ones(len(pairs), dtype=bool), (pairs["i"], pairs["j"])), shape=(rows.n, columns.n))
