"""The time to drive each segment in each period: the mean of its passes, shrunk toward a model of the roads.

The model tells the time lost at junctions from the time spent between them.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.optimize import nnls
from scipy.sparse import csr_array

from ems_features.arrays import Bools, Floats, Ints
from ems_features.geo import LocalPlane
from ems_features.road_speeds.drives import KMH_PER_M_PER_S, believable_kmh, lengths_m
from ems_features.road_speeds.settings import SpeedSettings

_STRETCH_M = 500.0
_PRIOR_STRETCHES = 3.0
_LEAST_SLOWNESS = 0.25

_ROUNDS = 10
_PASSES_AT_ONCE = 1_000_000
# Far more than a few delays and a slowness for each class need.
_PASSES_FOR_JUNCTIONS = 500_000


class Junction(IntEnum):
    """What a segment ends at, by its usual speed beside that of the other roads there."""

    NONE = 0
    SLOWER_ROAD = 1
    EQUAL_ROAD = 2
    FASTER_ROAD = 3


class SegmentAttributes(NamedTuple):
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


def describe_roads(segments: gpd.GeoDataFrame, settings: SpeedSettings) -> SegmentAttributes:
    """Group the segments, whose ids are their row numbers, by class, area and junction."""
    length_m = lengths_m(segments)
    lines = segments.geometry.to_numpy()
    west, south, east, north = shapely.bounds(lines).T
    x, y = LocalPlane.around_shapes(lines).to_metres((west + east) / 2, (south + north) / 2)
    return SegmentAttributes(
        length_m=length_m,
        usual_s=length_m * KMH_PER_M_PER_S / segments["class_speed_kmh"].to_numpy(dtype=float),
        least_s=length_m * KMH_PER_M_PER_S / believable_kmh(segments, settings),
        road_class=pd.factorize(segments["road_class"], use_na_sentinel=False)[0],
        area=np.unique(x // settings.area_m + 1j * (y // settings.area_m), return_inverse=True)[1],
        junction=junction_kinds(segments),
    )


def fit_segment_times(
    roads: SegmentAttributes, passes: pd.DataFrame, settings: SpeedSettings, *, only: Bools | bool = True
) -> SegmentTimes:
    """Estimate mean times from the passes of a `Driving`, or those picked by `only`.

    Times are averaged, not speeds, since a mean speed would understate the expected time.
    """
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

    # A road driven mostly at night must not pass for a fast one, so each segment's level and the
    # factors by period are fitted in turn. Areas get their own factors only at the end, or they would
    # explain that difference away.
    by_period: Floats = np.ones(shape)
    for groups in [wide] * _ROUNDS + [local]:
        exposure = (driven * by_period).sum(axis=0)
        prior_s = model_for(running_s + junction_s, exposure)
        level_s = _shrunk(prior_s, exposure, total_s, settings.prior_passes)
        by_period = _slowness(groups, level_s, driven, taken_s, settings.prior_period_passes, settings)
    return SegmentTimes(
        expected_s=np.maximum(
            _shrunk(level_s * by_period, driven, taken_s, settings.prior_period_passes), roads.least_s
        ),
        prior_s=np.maximum(prior_s * by_period, roads.least_s),
        junction_share=junction_s / (running_s + junction_s),
        observations=observations,
        driven=driven,
        taken_s=taken_s,
    )


def junction_kinds(segments: pd.DataFrame) -> Ints:
    """The `Junction` at each segment's end. A bend, a dead end or a mere cut in a road is none."""
    tail, head = (segments[end].to_numpy(dtype=np.int64) for end in ("from_node", "to_node"))
    usual_kmh = segments["class_speed_kmh"].to_numpy(dtype=float)
    arms = pd.DataFrame({"node": np.r_[tail, head], "other": np.r_[head, tail], "kmh": np.tile(usual_kmh, 2)})
    arms = arms.sort_values("kmh", ascending=False).drop_duplicates(["node", "other"])
    rank = arms.groupby("node").cumcount()
    # The two fastest arms are the main road, so the third is the fastest that crosses or joins it.
    main_kmh, side_kmh = (arms[rank == n].set_index("node")["kmh"].reindex(head).to_numpy() for n in (0, 2))
    return np.select(
        [np.isnan(side_kmh), usual_kmh > side_kmh, usual_kmh < main_kmh],
        [Junction.NONE, Junction.SLOWER_ROAD, Junction.FASTER_ROAD],
        Junction.EQUAL_ROAD,
    )


def split_time(
    passes: pd.DataFrame, *, usual_s: Floats, road_class: Ints, kind: Ints
) -> tuple[Floats, Floats]:
    """Return each segment's seconds of running, and those lost at the junction where it ends.

    A slowness for each class and a delay for each kind of junction are fitted to stretches of consecutive
    passes. Single passes cannot show a delay, as the time between two fixes is spread over all the
    segments between them.
    """
    if passes.empty:
        return usual_s, np.zeros(len(usual_s))
    segment, driven_m = passes["segment_id"].to_numpy(), passes["driven_m"].to_numpy()
    starts = np.diff(passes["drive"], prepend=-1) != 0
    starts |= np.diff(driven_m.cumsum() // _STRETCH_M, prepend=-1) != 0
    bounds = np.append(np.flatnonzero(starts), len(passes))
    shares = csr_array((passes["share"].to_numpy(), segment, bounds), shape=(len(bounds) - 1, len(kind)))

    running = np.eye(road_class.max() + 1)[road_class] * usual_s[:, None]
    waiting = np.eye(len(Junction))[kind, 1:]
    taken_s = np.add.reduceat(passes["travel_s"].to_numpy(), bounds[:-1])
    slowness, delay_s = _fit(shares @ running, shares @ waiting, taken_s)
    return running @ np.maximum(slowness, _LEAST_SLOWNESS), waiting @ delay_s


def _fit(usual_s: Floats, junctions: Floats, taken_s: Floats) -> tuple[Floats, Floats]:
    """Fit by non-negative least squares, with a prior of a few stretches at usual speed and without delay."""
    class_count, kind_count = usual_s.shape[1], junctions.shape[1]
    stretch_s = usual_s.sum(axis=1).mean()
    scale = np.r_[np.full(class_count, stretch_s), np.full(kind_count, max(junctions.sum(axis=1).mean(), 1))]
    penalty = np.sqrt(_PRIOR_STRETCHES) * np.diag(scale)
    prior = np.r_[np.ones(class_count), np.zeros(kind_count)]
    design = np.vstack([np.hstack([usual_s, junctions]), penalty])
    # The Cholesky factor poses the same problem in as many rows as there are unknowns.
    lower = np.linalg.cholesky(design.T @ design)
    fitted = nnls(lower.T, np.linalg.solve(lower, design.T @ np.r_[taken_s, penalty @ prior]))[0]
    return fitted[:class_count], fitted[class_count:]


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
    """Return the mean of the real passes and of `prior_passes` pseudo-observations of `prior_s`."""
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
    prior_weight_s = settings.prior_segments * float(np.median(model_s))
    slowness = np.ones(driven.shape)
    for row, times_over, time_s in zip(slowness, driven, taken_s, strict=True):
        # However busy, a segment counts at most once: the estimate is for the quiet roads, not the main ones.
        weight = 1 / (times_over + prior_passes)
        real_s, modelled_s = weight * time_s, weight * times_over * model_s
        for group in groups:
            real, modelled = np.bincount(group, real_s), np.bincount(group, modelled_s * row)
            row *= ((real + prior_weight_s) / (modelled + prior_weight_s))[group]
    return slowness
