"""What a priority model is given and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ems_features.arrays import Bools, Floats, Ints
from ems_features.road_features import POI_COLUMNS
from models.priority.settings import PrioritySettings

# A class with fewer labelled segments than this would have a weight fitted to their noise.
_MIN_CLASS_LABELS = 5


@dataclass(frozen=True)
class Task:
    """Every segment of a region, and the labels that a model may learn from."""

    segments: pd.DataFrame
    """The road segments, joined to their features."""
    priority_kmh: Floats
    """NaN where a segment has no label, or its label is held out."""
    road: Ints
    """Equal for the segments that are held out together."""

    @classmethod
    def build(cls, segments: pd.DataFrame, features: pd.DataFrame, priority_kmh: Floats) -> "Task":
        """All three have a row per segment, in the order of their ids."""
        joined = segments.join(features.drop(columns=segments.columns, errors="ignore"))
        return cls(joined, priority_kmh, group_roads(segments))

    @property
    def is_labelled(self) -> Bools:
        return np.asarray(~np.isnan(self.priority_kmh))

    @property
    def labelled_roads(self) -> Ints:
        return np.unique(self.road[self.is_labelled])

    def hold_out(self, share: float, *, seed: int) -> tuple["Task", Bools]:
        """Hide the labels of a random share of the roads; return that task and the segments hidden."""
        roads = self.labelled_roads
        chosen = np.random.default_rng(seed).permutation(roads)[: max(1, round(share * len(roads)))]
        is_held_out = np.isin(self.road, chosen) & self.is_labelled
        return replace(self, priority_kmh=np.where(is_held_out, np.nan, self.priority_kmh)), is_held_out

    def feature_matrix(self) -> Floats:
        """Return every segment's features, scaled to [0, 1] by their range over the labelled segments."""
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
    """For every segment, labelled or not."""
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
