"""The prediction task: the observed priorities, what a model is given, and what it returns.

A segment's observed priority is a high quantile of the kernel density of its speeds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ems_features.arrays import Bools, Floats, Ints
from ems_features.compiled import kernel
from ems_features.road_features import POI_COLUMNS, locate_segments
from models.road_priority.settings import PrioritySettings

# A class with fewer labelled segments than this would have a weight fitted to their noise.
_MIN_CLASS_LABELS = 5


@dataclass(frozen=True)
class Task:
    """Every segment of a region, and the labels that a model may learn from."""

    segments: pd.DataFrame
    """The road segments, joined to their features and positions."""
    priority_kmh: Floats
    """NaN where a segment has no label, or its label is held out."""
    road: Ints
    """Equal for the segments that are held out together."""
    hidden: Bools | None = None
    """The segments whose labels were last hidden, if any were."""

    @classmethod
    def build(cls, segments: gpd.GeoDataFrame, features: pd.DataFrame, priority_kmh: Floats) -> "Task":
        """The task for a region. Each argument has a row per segment, in the order of their ids."""
        joined = segments.join(features.drop(columns=segments.columns, errors="ignore"))
        return cls(joined.join(locate_segments(segments)), priority_kmh, group_roads(segments))

    @property
    def is_labelled(self) -> Bools:
        """[segment]: whether its label is known to the model."""
        return np.asarray(~np.isnan(self.priority_kmh))

    @property
    def is_wanted(self) -> Bools:
        """The segments to predict: those just hidden, or else all. A slow model skips the others."""
        return np.ones(len(self.road), dtype=bool) if self.hidden is None else self.hidden

    @property
    def labelled_roads(self) -> Ints:
        """The numbers of the roads that have a labelled segment."""
        return np.unique(self.road[self.is_labelled])

    @property
    def middles_m(self) -> Floats:
        """[segment, x and y]: its middle, in metres on a plane."""
        return np.asarray(self.segments[["x_m", "y_m"]], dtype=float)

    def blocks(self, side_m: float) -> Ints:
        """Number the squares of a grid, and return the one that each segment lies in."""
        column, row = ((self.middles_m - self.middles_m.min(axis=0)) // side_m).astype(np.int64).T
        return np.asarray(column * (row.max() + 1) + row)

    def nearest_label_m(self) -> Floats:
        """Return the distance from each segment's middle to that of the nearest labelled one."""
        return np.asarray(KDTree(self.middles_m[self.is_labelled]).query(self.middles_m)[0])

    def shuffle_roads(self, *, seed: int, together: Ints | None = None) -> Ints:
        """Return the labelled roads in random order; those with one value of `together` stay in a run."""
        rng = np.random.default_rng(seed)
        if together is None:
            return rng.permutation(self.labelled_roads)
        roads, first = np.unique(self.road[self.is_labelled], return_index=True)
        groups, group = np.unique(together[self.is_labelled][first], return_inverse=True)
        return roads[np.argsort(rng.permutation(len(groups))[group], kind="stable")]

    def hide(self, roads: Ints) -> tuple["Task", Bools]:
        """Return the task without those roads' labels, and the segments that lost theirs."""
        is_hidden = np.isin(self.road, roads) & self.is_labelled
        priority_kmh = np.where(is_hidden, np.nan, self.priority_kmh)
        return replace(self, priority_kmh=priority_kmh, hidden=is_hidden), is_hidden

    def hold_out(self, share: float, *, seed: int, together: Ints | None = None) -> tuple["Task", Bools]:
        """Hide a random share of the roads: one by one, or in whole groups but for the last."""
        roads = self.shuffle_roads(seed=seed, together=together)
        return self.hide(roads[: max(1, round(share * len(roads)))])

    def validation_split(self, settings: PrioritySettings) -> tuple["Task", Bools]:
        """Hide the roads on which a model chooses its own parameters; the same for every model."""
        return self.hold_out(settings.validation_share, seed=settings.seed + 1)

    @cached_property
    def feature_matrix(self) -> Floats:
        """Every segment's features, scaled to [0, 1] by their range over the labelled segments."""
        numbers = self.segments[["length_m", "connections", "tortuosity", *POI_COLUMNS]]
        # Without logarithms one motorway or shopping centre would press all other roads against zero.
        logs = np.log1p(numbers.to_numpy(dtype=float, na_value=0.0))
        low, span = logs[self.is_labelled].min(axis=0), np.ptp(logs[self.is_labelled], axis=0)
        varies = span > 1e-6
        scaled = np.clip((logs - low)[:, varies] / span[varies], 0, 1)
        return np.column_stack([scaled, self._class_indicators()])

    def clip(self, predicted_kmh: Floats) -> Floats:
        """Keep predictions within the labels' range; a straight line goes on to negative speeds."""
        return np.asarray(np.clip(predicted_kmh, np.nanmin(self.priority_kmh), np.nanmax(self.priority_kmh)))

    def spread(self, wanted_kmh: Floats) -> Floats:
        """Clip the wanted segments' predictions, and put them in their places among all segments."""
        predicted_kmh = np.full(len(self.road), np.nan)
        predicted_kmh[self.is_wanted] = self.clip(wanted_kmh)
        return predicted_kmh

    def _class_indicators(self) -> Floats:
        """A column per class with labels. Any other class passes for the one nearest in usual speed."""
        road_class = pd.factorize(self.segments["road_class"], use_na_sentinel=False)[0]
        labels = np.bincount(road_class, weights=self.is_labelled)
        usual_kmh = np.bincount(road_class, self.segments["class_speed_kmh"]) / np.bincount(road_class)
        known = np.flatnonzero(labels >= min(_MIN_CLASS_LABELS, labels.max()))
        column = np.abs(usual_kmh[:, None] - usual_kmh[known]).argmin(axis=1)
        column[known] = np.arange(len(known))
        return np.asarray(np.eye(len(known))[column[road_class]])


class Prediction(NamedTuple):
    """A model's answer to a task."""

    priority_kmh: Floats
    """A value per segment; it may be NaN where the task does not want one."""
    parameters: dict[str, float]
    """What it chose by validation."""


PriorityModel: TypeAlias = Callable[[Task, PrioritySettings], Prediction]


def group_roads(segments: pd.DataFrame) -> Ints:
    """Number the roads: a source road's segments, with their opposites even where those are another line.

    The two directions have the same features, so to fit on one and score on the other would flatter a model.
    """
    source, names = pd.factorize(segments["road_id"])
    opposite = segments["opposite_segment_id"].fillna(segments["segment_id"]).to_numpy(dtype=np.int64)
    links = coo_array((np.ones(len(source)), (source, source[opposite])), shape=(len(names), len(names)))
    return np.asarray(connected_components(links, directed=False)[1][source])


_TOLERANCE_KMH = 1e-6


def kde_quantile(speeds_kmh: Floats, quantile: float) -> float:
    """Return the speed at which a Gaussian kernel density, by Scott's rule, reaches that probability."""
    slowest, fastest = float(speeds_kmh.min()), float(speeds_kmh.max())
    if fastest - slowest < _TOLERANCE_KMH:
        return slowest
    bandwidth = float(speeds_kmh.std(ddof=1)) * len(speeds_kmh) ** -0.2
    speed_kmh = _solve(speeds_kmh, bandwidth, quantile, slowest - 9 * bandwidth, fastest + 9 * bandwidth)
    # The kernels' tails reach below zero, where no vehicle drove.
    return speed_kmh if speed_kmh > 0 else slowest


@kernel
def _solve(speeds_kmh: Floats, bandwidth: float, quantile: float, low: float, high: float) -> float:
    speed, step = (low + high) / 2, high - low
    while abs(step) > _TOLERANCE_KMH:
        probability, density = _evaluate(speeds_kmh, bandwidth, speed)
        low, high = (speed, high) if probability < quantile else (low, speed)
        # Newton's step, or bisection where that would leave the bracket or is not closing in.
        newton = (quantile - probability) / max(density, 1e-300)
        is_safe = low <= speed + newton <= high and abs(newton) <= abs(step) / 2
        step = newton if is_safe else (low + high) / 2 - speed
        speed += step
    return speed


@kernel
def _evaluate(speeds_kmh: Floats, bandwidth: float, at_kmh: float) -> tuple[float, float]:
    """Return the cumulative probability and the density."""
    probability = density = 0.0
    for speed_kmh in speeds_kmh:
        z = (at_kmh - speed_kmh) / (bandwidth * math.sqrt(2))
        probability += math.erfc(-z) / 2
        density += math.exp(-z * z) / (bandwidth * math.sqrt(2 * math.pi))
    return probability / len(speeds_kmh), density / len(speeds_kmh)


def label_segments(segments: pd.DataFrame, passes: pd.DataFrame, settings: PrioritySettings) -> pd.DataFrame:
    """Return each segment's `observations`, and its `observed_priority_kmh` or NaN where they are too few."""
    segment_id = passes["segment_id"].to_numpy(dtype=np.int64)
    needed_m = settings.min_driven_share * segments["length_m"].to_numpy()[segment_id]
    counts = passes["driven_m"].to_numpy() >= needed_m
    segment_id, speeds_kmh = segment_id[counts], passes["speed_kmh"].to_numpy()[counts]
    observations = np.bincount(segment_id, minlength=len(segments))
    by_segment = np.split(speeds_kmh[np.argsort(segment_id, kind="stable")], np.cumsum(observations)[:-1])
    # Sorted, as the last digits of a sum depend on the order of its terms.
    priority_kmh = [
        kde_quantile(np.sort(speeds), settings.quantile)
        if len(speeds) >= settings.min_observations
        else np.nan
        for speeds in by_segment
    ]
    return pd.DataFrame({"observations": observations, "observed_priority_kmh": priority_kmh})
