"""The time lost at junctions, told apart from the time spent between them."""

from enum import IntEnum

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from scipy.sparse import csr_array

from ems_features.arrays import Floats, Ints

_STRETCH_M = 500.0
_PRIOR_STRETCHES = 3.0
_LEAST_SLOWNESS = 0.25


class Junction(IntEnum):
    """What a segment ends at, by its usual speed beside that of the other roads there."""

    NONE = 0
    SLOWER_ROAD = 1
    EQUAL_ROAD = 2
    FASTER_ROAD = 3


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
    """Non-negative least squares, with a few imagined stretches that take their usual time, with no delay."""
    class_count, kind_count = usual_s.shape[1], junctions.shape[1]
    stretch_s = usual_s.sum(axis=1).mean()
    scale = np.r_[np.full(class_count, stretch_s), np.full(kind_count, max(junctions.sum(axis=1).mean(), 1))]
    imagined = np.sqrt(_PRIOR_STRETCHES) * np.diag(scale)
    prior = np.r_[np.ones(class_count), np.zeros(kind_count)]
    design = np.vstack([np.hstack([usual_s, junctions]), imagined])
    # The Cholesky factor poses the same problem in as many rows as there are unknowns.
    lower = np.linalg.cholesky(design.T @ design)
    fitted = nnls(lower.T, np.linalg.solve(lower, design.T @ np.r_[taken_s, imagined @ prior]))[0]
    return fitted[:class_count], fitted[class_count:]
