"""The matcher's records as the columns of its two tables, kept narrow because there are tens of millions."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from ems_features.arrays import Ints, Records
from ems_features.matching.records import Outcome

Columns: TypeAlias = dict[str, Records]
Parts: TypeAlias = dict[str, list[Records]]

_REASONS = [outcome.name.lower() for outcome in Outcome if outcome != Outcome.MATCHED]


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
    arc, is_matched = arcs[fixes["arc"]], fixes["outcome"] == Outcome.MATCHED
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
