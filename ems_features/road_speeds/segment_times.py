"""The time to drive each segment in each period: its own passes, drawn toward a model where they are few."""

from collections.abc import Sequence
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ems_features.arrays import Floats, Ints
from ems_features.road_speeds.drives import lengths_m, plane_of
from ems_features.road_speeds.junctions import junction_kinds, split_time
from ems_features.road_speeds.passes import KMH_PER_M_PER_S, believable_kmh
from ems_features.road_speeds.settings import SpeedSettings

_ROUNDS = 10


class Roads(NamedTuple):
    """What the model knows of each segment."""

    length_m: Floats
    usual_s: Floats
    least_s: Floats
    road_class: Ints
    area: Ints
    junction: Ints


class SegmentTimes(NamedTuple):
    """Arrays by [period, segment]."""

    expected_s: Floats
    prior_s: Floats
    """What the model expects of such a road there, without the segment's own passes."""
    junction_share: Floats
    """By segment: the part of its time that the model puts down to the junction at its end."""
    observations: Ints
    driven: Floats
    """How many times over the passes add up to the segment's length."""
    taken_s: Floats


def describe_roads(segments: gpd.GeoDataFrame, settings: SpeedSettings) -> Roads:
    """Group the segments, whose ids are their row numbers, by class, area and junction."""
    length_m = lengths_m(segments)
    west, south, east, north = shapely.bounds(segments.geometry.to_numpy()).T
    x, y = plane_of(segments).to_metres((west + east) / 2, (south + north) / 2)
    return Roads(
        length_m=length_m,
        usual_s=length_m * KMH_PER_M_PER_S / segments["class_speed_kmh"].to_numpy(dtype=float),
        least_s=length_m * KMH_PER_M_PER_S / believable_kmh(segments, settings),
        road_class=pd.factorize(segments["road_class"], use_na_sentinel=False)[0],
        area=np.unique(x // settings.area_m + 1j * (y // settings.area_m), return_inverse=True)[1],
        junction=junction_kinds(segments),
    )


def fit_segment_times(roads: Roads, passes: pd.DataFrame, settings: SpeedSettings) -> SegmentTimes:
    """Estimate mean times, from the passes of a `Driving`. A mean of speeds would promise too early."""
    passes = passes[passes["is_usable"]]
    shape = (len(settings.periods), len(roads.length_m))
    cell = passes["period"].to_numpy(dtype=np.int64) * shape[1] + passes["segment_id"].to_numpy()
    observations = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)
    driven, taken_s = (
        np.bincount(cell, passes[column], minlength=observations.size).reshape(shape).astype(float)
        for column in ("share", "travel_s")
    )
    wide = (np.zeros_like(roads.area), roads.road_class)
    local = (*wide, roads.area, roads.area * (roads.road_class.max() + 1) + roads.road_class)
    total_s = taken_s.sum(axis=0)

    def model_for(base_s: Floats, exposure: Floats) -> Floats:
        return base_s * _slowness(local, base_s, exposure, total_s, settings.prior_passes, settings)

    def swing_of(level_s: Floats, groups: Sequence[Ints]) -> Floats:
        by_period = zip(driven, taken_s, strict=True)
        return np.array(
            [_slowness(groups, level_s, *seen, settings.prior_period_passes, settings) for seen in by_period]
        )

    # Slow districts also have short blocks, and their slowness must not be put down to their junctions.
    local_s = model_for(roads.usual_s, driven.sum(axis=0))
    running_s, junction_s = split_time(
        passes, usual_s=local_s, road_class=roads.road_class, kind=roads.junction
    )

    # A road driven mostly at night must not pass for a fast one, so level and swing are fitted in turn.
    # Areas get their own swing only at the end, or they would explain that difference away.
    swing: Floats = np.ones(shape)
    for groups in [wide] * _ROUNDS + [local]:
        exposure = (driven * swing).sum(axis=0)
        prior_s = model_for(running_s + junction_s, exposure)
        level_s = _shrunk(prior_s, exposure, total_s, settings.prior_passes)
        swing = swing_of(level_s, groups)
    return SegmentTimes(
        expected_s=np.maximum(
            _shrunk(level_s * swing, driven, taken_s, settings.prior_period_passes), roads.least_s
        ),
        prior_s=np.maximum(prior_s * swing, roads.least_s),
        junction_share=junction_s / (running_s + junction_s),
        observations=observations,
        driven=driven,
        taken_s=taken_s,
    )


def _shrunk(prior_s: Floats, driven: Floats, taken_s: Floats, prior_passes: float) -> Floats:
    """The mean of the real passes and of a few imagined ones."""
    return np.asarray((taken_s + prior_passes * prior_s) / (driven + prior_passes))


def _slowness(
    groups: Sequence[Ints],
    model_s: Floats,
    driven: Floats,
    taken_s: Floats,
    prior_passes: float,
    settings: SpeedSettings,
) -> Floats:
    """How much longer than `model_s` each segment takes, going by the groups it is in, widest first.

    Each group corrects what the wider ones left, and one with little driving corrects little.
    """
    # However busy, a segment counts at most once: the estimate is for the quiet roads, not the main ones.
    weight = 1 / (driven + prior_passes)
    imagined_s = settings.prior_segments * float(np.median(model_s))
    slowness = np.ones(len(model_s))
    for group in groups:
        real_s = np.bincount(group, weight * taken_s)
        modelled_s = np.bincount(group, weight * driven * model_s * slowness)
        slowness *= ((real_s + imagined_s) / (modelled_s + imagined_s))[group]
    return slowness
