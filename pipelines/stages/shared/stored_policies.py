"""Converting fitted policies to rows of the warehouse, and back."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ems_features.arrays import Ints, Texts
from models.policies.method import Deployment, Fit, Parameters
from models.policies.posts import units_by_level
from models.policies.registry import METHODS
from warehouse.schema import Table
from warehouse.tables.policies import (
    COMPLIANCE_TABLES,
    LEARNING_CURVES,
    POLICIES,
    RANKED_POSTS,
    STATION_PLANS,
)

Fits = Mapping[tuple[str, int], Fit]
"""By policy and fleet size."""


def parameter_rows(fits: Fits) -> pd.DataFrame:
    """The rows of `policies`. A policy with no parameters gets one empty array."""
    return weight_rows(POLICIES, {key: fit.parameters or {"none": np.empty(0)} for key, fit in fits.items()})


def weight_rows(table: Table, learned: Mapping[Any, Parameters]) -> pd.DataFrame:
    """A row of the table for each named array. A key of `learned` holds the table's first columns."""
    rows = [
        (*key, name, json.dumps(array.shape), array.ravel().astype(np.float64))
        for key, parameters in learned.items()
        for name, array in parameters.items()
    ]
    return pd.DataFrame(rows, columns=table.column_names)


def read_arrays(rows: pd.DataFrame, labels: list[str]) -> dict[Any, Parameters]:
    """The inverse of `weight_rows`."""
    found: dict[Any, Parameters] = {}
    for key, row in zip(rows[labels].itertuples(index=False, name=None), rows.itertuples(), strict=True):
        array = np.array(row.weights, dtype=np.float64).reshape(json.loads(row.shape))
        found.setdefault(key, {})[row.parameter] = array
    return found


def read_parameters(rows: pd.DataFrame) -> dict[tuple[str, int], Parameters]:
    """The parameters in rows of `policies`, by policy and fleet size."""
    return read_arrays(rows, ["policy", "fleet_size"])


def plan_rows(fits: Fits, station_ids: Texts) -> pd.DataFrame:
    """The rows of `station_plans`, for the static policies."""
    rows = [
        (*key, station_id, int(units))
        for key, fit in fits.items()
        if METHODS[key[0]].deployment is Deployment.STATIC
        for station_id, units in zip(station_ids, fit.parameters["units"], strict=True)
    ]
    return pd.DataFrame(rows, columns=STATION_PLANS.column_names)


def compliance_rows(fits: Fits, station_ids: Texts, names: Mapping[str, str]) -> pd.DataFrame:
    """The rows of `compliance_tables`, with each level's stations in order of importance."""
    rows = [
        (size, level, station_ids[post], names[station_ids[post]], wanted[level, post], post == added)
        for size, posts, wanted in _ranked_posts(fits, "compliance_table", len(station_ids))
        for level, added in enumerate(posts, start=1)
        for post in pd.unique(posts[:level])
    ]
    return pd.DataFrame(rows, columns=COMPLIANCE_TABLES.column_names)


def post_rows(fits: Fits, station_ids: Texts, names: Mapping[str, str]) -> pd.DataFrame:
    """The rows of `ranked_posts`. `names` has the stations' names by id."""
    rows = [
        (policy, size, rank, station_ids[post], names[station_ids[post]], wanted[rank, post])
        for policy in dict.fromkeys(name for name, _ in fits)
        for size, posts, wanted in _ranked_posts(fits, policy, len(station_ids))
        for rank, post in enumerate(posts, start=1)
    ]
    return pd.DataFrame(rows, columns=RANKED_POSTS.column_names)


def _ranked_posts(fits: Fits, policy: str, station_count: int) -> Iterator[tuple[int, Ints, Ints]]:
    for (name, size), fit in fits.items():
        if name == policy and (ranked := METHODS[name].ranked_posts(fit.parameters)) is not None:
            posts = ranked.astype(np.int64)
            yield size, posts, units_by_level(posts, station_count)


def curve_rows(fits: Fits) -> pd.DataFrame:
    """The rows of `learning_curves`."""
    rows = [(*key, *checkpoint) for key, fit in fits.items() for checkpoint in fit.curve]
    return pd.DataFrame(rows, columns=LEARNING_CURVES.column_names)
