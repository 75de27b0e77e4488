"""The records that the matcher's kernels hand to each other. Places are in metres on a local plane."""

from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ems_features.arrays import Ints, Records

Record: TypeAlias = Any
"""One element of an array of records; the type of a field depends on its name."""


class FixOutcome(IntEnum):
    """What became of a fix."""

    MATCHED = 0
    OFF_MAP = 1
    OUTLIER = 2
    REPEATED_TIME = 3


FIX = np.dtype(
    [
        ("vehicle", "i4"),
        ("time_s", "f8"),
        ("x", "f8"),
        ("y", "f8"),
        ("speed_mps", "f4"),  # NaN if not reported
        ("heading_rad", "f4"),  # clockwise from north; NaN if not reported
        ("on_mission", "?"),
        # The rest is filled in by the matcher.
        ("outcome", "i1"),
        ("starts_trip", "?"),
        ("arc", "i4"),
        ("offset_m", "f8"),
        ("distance_m", "f4"),
        ("progress_s", "f8"),  # the expected time from the start of the trip's route to here
    ],
    align=True,
)

# A step of the Markov chain. It stands for the fixes from `first` to before `end`, all close to it.
OBSERVATION = np.dtype(
    [
        ("first", "i4"),
        ("end", "i4"),
        ("time_s", "f8"),
        ("until_s", "f8"),  # later than time_s if the vehicle stood here
        ("x", "f8"),
        ("y", "f8"),
        ("speed_mps", "f4"),
        ("heading_rad", "f4"),
        ("weight", "f4"),  # how much of its error is independent of the observation before
        ("is_stop", "?"),
        ("starts_trip", "?"),
        # The rest is filled in by decoding.
        ("outcome", "i1"),
        ("arc", "i4"),
        ("offset_m", "f8"),
        ("pace_mps", "f8"),  # of the search that reached it
    ],
    align=True,
)

# A place where the vehicle may have been. Costs are negative log likelihoods.
STATE = np.dtype(
    [
        ("observation", "i4"),
        ("arc", "i4"),
        ("offset_m", "f8"),
        ("distance_m", "f4"),
        ("emission", "f4"),
        ("cost", "f8"),  # of the best explanation of the trace that ends here
        ("previous", "i4"),  # the state before in that explanation, or -1
        ("pace_mps", "f8"),  # of the search that led here from `previous`
        ("starts_trip", "?"),  # no route leads here from `previous`
    ],
    align=True,
)

# The part of one arc that a trip drives without turning round.
LEG = np.dtype(
    [
        ("fix", "i4"),  # a fix of its trip
        ("arc", "i4"),
        ("from_m", "f8"),
        ("to_m", "f8"),
        ("progress_s", "f8"),  # at from_m
        ("entered_s", "f8"),
        ("left_s", "f8"),
        ("on_mission", "?"),
    ],
    align=True,
)


# JOINED: The matcher's records as the columns of its two tables, kept narrow because there are tens of millions.

Columns: TypeAlias = dict[str, Records]
Parts: TypeAlias = dict[str, list[Records]]

_REASONS = [outcome.name.lower() for outcome in FixOutcome if outcome != FixOutcome.MATCHED]


def trip_columns(fixes: Records, time_us: Ints, trip: Ints, legs: Records) -> Columns:
    """A chunk's trips. Their counts of rows stand in for the ids of those rows."""
    first = np.flatnonzero(np.diff(trip, prepend=-1))
    return {
        "vehicle": fixes["vehicle"][first],
        "start_us": time_us[first],
        "fixes": np.bincount(trip),
        "legs": np.bincount(trip[legs["fix"]], minlength=len(first)),
    }


def fix_columns(fixes: Records, time_us: Ints, arcs: Records) -> Columns:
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


def assemble(
    vehicle_ids: pd.Index, trip_parts: Parts, fix_parts: Parts, path_parts: Parts
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Join the chunks into `matched_fixes` and `matched_paths`, emptying the parts on the way."""
    trips = _join(trip_parts)
    vehicle = pd.Categorical.from_codes(trips["vehicle"], vehicle_ids)
    trip = pd.Categorical.from_codes(np.arange(len(vehicle)), _trip_ids(vehicle, trips["start_us"]))

    fixes = _join(fix_parts)
    matched_fixes = {
        "vehicle_id": vehicle.repeat(trips["fixes"]),
        "recorded_at": _instants(fixes["recorded_at"]),
        "trip_id": trip.repeat(trips["fixes"]),
        "segment_id": pd.arrays.IntegerArray(fixes["segment_id"], fixes["unmatched_reason"] >= 0),
        "offset_m": fixes["offset_m"],
        "distance_m": fixes["distance_m"],
        "unmatched_reason": pd.Categorical.from_codes(fixes["unmatched_reason"], _REASONS),
    }
    paths = _join(path_parts)
    matched_paths = {
        "vehicle_id": vehicle.repeat(trips["legs"]),
        "trip_id": trip.repeat(trips["legs"]),
        **paths,
        "entered_at": _instants(paths["entered_at"]),
        "left_at": _instants(paths["left_at"]),
    }
    return pd.DataFrame(matched_fixes, copy=False), pd.DataFrame(matched_paths, copy=False)


def _join(parts: Parts) -> Columns:
    return {name: np.concatenate(parts.pop(name)) for name in list(parts)}


def _instants(time_us: Ints) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(time_us, dtype="datetime64[us, UTC]", copy=False)


def _trip_ids(vehicle: pd.Categorical, start_us: Ints) -> list[str]:
    """Made of nothing but the trip itself, so that more traces leave them as they are."""
    stamps = np.datetime_as_string(start_us.astype("datetime64[us]"))
    return [f"{name}@{stamp.removesuffix('.000000')}Z" for name, stamp in zip(vehicle, stamps, strict=True)]
