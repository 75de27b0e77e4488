"""The time to drive each segment in each period: its own passes, drawn toward a model where they are few."""

from collections.abc import Sequence
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ems_features.arrays import Bools, Floats, Ints
from ems_features.road_speeds.drives import lengths_m, plane_of
from ems_features.road_speeds.junctions import junction_kinds, split_time
from ems_features.road_speeds.passes import KMH_PER_M_PER_S, believable_kmh
from ems_features.road_speeds.settings import SpeedSettings

_ROUNDS = 10
_PASSES_AT_ONCE = 1_000_000
# Far more than a few delays and a slowness for each class need.
_PASSES_FOR_JUNCTIONS = 500_000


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


def fit_segment_times(
    roads: Roads, passes: pd.DataFrame, settings: SpeedSettings, *, only: Bools | bool = True
) -> SegmentTimes:
    """Estimate mean times, from the passes of a `Driving`. A mean of speeds would promise too early."""
    counts = passes["is_usable"].to_numpy() & only
    shape = (len(settings.periods), len(roads.length_m))
    observations, driven, taken_s = _totals(passes, counts, shape)
    wide = (np.zeros_like(roads.area), roads.road_class)
    local = (*wide, roads.area, roads.area * (roads.road_class.max() + 1) + roads.road_class)
    total_s = taken_s.sum(axis=0)

    def model_for(base_s: Floats, exposure: Floats) -> Floats:
        slowness = _slowness(local, base_s, exposure[None], total_s[None], settings.prior_passes, settings)
        return np.asarray(base_s * slowness[0])

    # Slow districts also have short blocks, and their slowness must not be put down to their junctions.
    local_s = model_for(roads.usual_s, driven.sum(axis=0))
    every = 1 + np.count_nonzero(counts) // _PASSES_FOR_JUNCTIONS
    sample = passes[counts & (passes["drive"].to_numpy() % every == 0)]
    running_s, junction_s = split_time(
        sample, usual_s=local_s, road_class=roads.road_class, kind=roads.junction
    )

    # A road driven mostly at night must not pass for a fast one, so level and swing are fitted in turn.
    # Areas get their own swing only at the end, or they would explain that difference away.
    swing: Floats = np.ones(shape)
    for groups in [wide] * _ROUNDS + [local]:
        exposure = (driven * swing).sum(axis=0)
        prior_s = model_for(running_s + junction_s, exposure)
        level_s = _shrunk(prior_s, exposure, total_s, settings.prior_passes)
        swing = _slowness(groups, level_s, driven, taken_s, settings.prior_period_passes, settings)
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


def _totals(passes: pd.DataFrame, counts: Bools, shape: tuple[int, int]) -> tuple[Ints, Floats, Floats]:
    """By [period, segment]: how many passes count, and the sums of their shares and of their times."""
    totals = np.zeros((3, shape[0] * shape[1]))
    for first in range(0, len(passes), _PASSES_AT_ONCE):
        part, weight = passes.iloc[first : first + _PASSES_AT_ONCE], counts[first : first + _PASSES_AT_ONCE]
        cell = part["period"].to_numpy(dtype=np.int64) * shape[1] + part["segment_id"].to_numpy()
        for total, values in zip(
            totals, (1.0, part["share"].to_numpy(), part["travel_s"].to_numpy()), strict=True
        ):
            total += np.bincount(cell, weight * values, minlength=len(total))
    observations, driven, taken_s = totals.reshape(3, *shape)
    return observations.astype(np.int64), driven, taken_s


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

    Each group corrects what the wider ones left, and one with little driving corrects little. There is a row
    for each row of `driven` and `taken_s`.
    """
    imagined_s = settings.prior_segments * float(np.median(model_s))
    slowness = np.ones(driven.shape)
    for row, times_over, time_s in zip(slowness, driven, taken_s, strict=True):
        # However busy, a segment counts at most once: the estimate is for the quiet roads, not the main ones.
        weight = 1 / (times_over + prior_passes)
        real_s, modelled_s = weight * time_s, weight * times_over * model_s
        for group in groups:
            real, modelled = np.bincount(group, real_s), np.bincount(group, modelled_s * row)
            row *= ((real + imagined_s) / (modelled + imagined_s))[group]
    return slowness
