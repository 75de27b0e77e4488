"""The records that the matcher's kernels exchange, and their conversion to its two tables.

Places are in metres on a local plane. The tables' columns have narrow types, as there are tens of millions of
rows.
"""

from collections import defaultdict
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ems_features.arrays import Ints, Records, record_dtype

Record: TypeAlias = Any
"""One element of an array of records; the type of a field depends on its name."""
Columns: TypeAlias = dict[str, Records]
ChunkColumns: TypeAlias = tuple[Columns, Columns, Columns]
"""The columns of one chunk's trips, fixes and paths."""


class FixOutcome(IntEnum):
    """What became of a fix."""

    MATCHED = 0
    OFF_MAP = 1
    OUTLIER = 2
    REPEATED_TIME = 3


_REASONS = [outcome.name.lower() for outcome in FixOutcome if outcome != FixOutcome.MATCHED]

FIX = record_dtype(
    vehicle=np.int32,
    time_s=np.float64,
    x=np.float64,
    y=np.float64,
    speed_mps=np.float32,  # NaN if not reported
    heading_rad=np.float32,  # clockwise from north; NaN if not reported
    on_mission=np.bool_,
    # The rest is filled in by the matcher.
    outcome=np.int8,
    starts_trip=np.bool_,
    arc=np.int32,
    offset_m=np.float64,
    distance_m=np.float32,
    progress_s=np.float64,  # the expected time from the start of the trip's route to here
)

# A step of the Markov chain. It stands for the fixes from `first` to before `end`, all close to it.
OBSERVATION = record_dtype(
    first=np.int32,
    end=np.int32,
    time_s=np.float64,
    until_s=np.float64,  # later than time_s if the vehicle stood here
    x=np.float64,
    y=np.float64,
    speed_mps=np.float32,
    heading_rad=np.float32,
    weight=np.float32,  # how much of its error is independent of the observation before
    is_stop=np.bool_,
    starts_trip=np.bool_,
    # The rest is filled in by decoding.
    outcome=np.int8,
    arc=np.int32,
    offset_m=np.float64,
    pace_mps=np.float64,  # of the search that reached it
)

# A place where the vehicle may have been. Costs are negative log likelihoods.
STATE = record_dtype(
    observation=np.int32,
    arc=np.int32,
    offset_m=np.float64,
    distance_m=np.float32,
    emission=np.float32,
    cost=np.float64,  # of the best explanation of the trace that ends here
    previous=np.int32,  # the state before in that explanation, or -1
    pace_mps=np.float64,  # of the search that led here from `previous`
    starts_trip=np.bool_,  # no route leads here from `previous`
)

# The part of one arc that a trip drives without turning round.
LEG = record_dtype(
    fix=np.int32,  # a fix of its trip
    arc=np.int32,
    from_m=np.float64,
    to_m=np.float64,
    progress_s=np.float64,  # at from_m
    entered_s=np.float64,
    left_s=np.float64,
    on_mission=np.bool_,
)


class Matches(NamedTuple):
    """The frames of `matched_fixes` and `matched_paths`, ordered by vehicle and time."""

    fixes: pd.DataFrame
    paths: pd.DataFrame


def trip_columns(fixes: Records, time_us: Ints, trip: Ints, legs: Records) -> Columns:
    """Return each trip's vehicle, start, and numbers of fixes and legs, from which rows get their ids."""
    first = np.flatnonzero(np.diff(trip, prepend=-1))
    return {
        "vehicle": fixes["vehicle"][first],
        "start_us": time_us[first],
        "fixes": np.bincount(trip),
        "legs": np.bincount(trip[legs["fix"]], minlength=len(first)),
    }


def fix_columns(fixes: Records, time_us: Ints, arcs: Records) -> Columns:
    """Return a chunk's columns of `matched_fixes`, except for the vehicle and the trip."""
    arc, is_matched = arcs[fixes["arc"]], fixes["outcome"] == FixOutcome.MATCHED
    drawn_m = np.where(arc["is_wrong_way"], arc["length_m"] - fixes["offset_m"], fixes["offset_m"])
    offset_m = np.maximum(drawn_m, 0) * arc["stated_per_drawn"]
    return {
        "recorded_at": time_us,
        "segment_id": arc["segment"].copy(),
        "offset_m": np.where(is_matched, offset_m, np.nan).astype(np.float32),
        "distance_m": np.where(is_matched, fixes["distance_m"], np.nan).astype(np.float32),
        "unmatched_reason": fixes["outcome"] - np.int8(1),
    }


def path_columns(legs: Records, trip: Ints, arcs: Records) -> Columns:
    """Return a chunk's columns of `matched_paths`, a row per leg, except for the vehicle and the trip."""
    arc, leg_trip = legs["arc"], trip[legs["fix"]]
    return {
        "seq": (np.arange(len(legs)) - np.searchsorted(leg_trip, leg_trip)).astype(np.int32),
        "segment_id": arcs["segment"][arc],
        "entered_at": np.round(legs["entered_s"] * 1e6).astype(np.int64),
        "left_at": np.round(legs["left_s"] * 1e6).astype(np.int64),
        "driven_m": ((legs["to_m"] - legs["from_m"]) * arcs["stated_per_drawn"][arc]).astype(np.float32),
        "on_mission": legs["on_mission"].copy(),
        "is_wrong_way": arcs["is_wrong_way"][arc],
    }


def assemble(vehicle_ids: pd.Index, chunks: Iterable[ChunkColumns]) -> Matches:
    """Join chunks into the two tables, holding only one column twice at any time."""
    gathered: list[dict[str, list[Records]]] = [defaultdict(list) for _ in range(3)]
    for chunk in chunks:
        for parts, columns in zip(gathered, chunk, strict=True):
            for name, values in columns.items():
                parts[name].append(values)
    trips, fixes, paths = ({name: np.concatenate(own.pop(name)) for name in list(own)} for own in gathered)
    vehicle = pd.Categorical.from_codes(trips["vehicle"], vehicle_ids)
    trip = pd.Categorical.from_codes(np.arange(len(vehicle)), _trip_ids(vehicle, trips["start_us"]))

    matched_fixes = {
        "vehicle_id": vehicle.repeat(trips["fixes"]),
        "recorded_at": _instants(fixes["recorded_at"]),
        "trip_id": trip.repeat(trips["fixes"]),
        "segment_id": pd.arrays.IntegerArray(fixes["segment_id"], fixes["unmatched_reason"] >= 0),
        "offset_m": fixes["offset_m"],
        "distance_m": fixes["distance_m"],
        "unmatched_reason": pd.Categorical.from_codes(fixes["unmatched_reason"], _REASONS),
    }
    matched_paths = {
        "vehicle_id": vehicle.repeat(trips["legs"]),
        "trip_id": trip.repeat(trips["legs"]),
        **paths,
        "entered_at": _instants(paths["entered_at"]),
        "left_at": _instants(paths["left_at"]),
    }
    return Matches(pd.DataFrame(matched_fixes, copy=False), pd.DataFrame(matched_paths, copy=False))


def _instants(time_us: Ints) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(time_us, dtype="datetime64[us, UTC]", copy=False)


def _trip_ids(vehicle: pd.Categorical, start_us: Ints) -> list[str]:
    """Return ids of the form vehicle@start, which do not change when more traces are added."""
    stamps = np.datetime_as_string(start_us.astype("datetime64[us]"))
    return [f"{name}@{stamp.removesuffix('.000000')}Z" for name, stamp in zip(vehicle, stamps, strict=True)]
