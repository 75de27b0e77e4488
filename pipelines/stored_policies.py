"""Fitted policies to rows of the warehouse, and back."""

import json
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ems_features.arrays import Texts
from models.policies.method import Fit, Parameters
from warehouse.tables.policies import LEARNING_CURVES, POLICIES, STATION_PLANS

Fits = Mapping[tuple[str, int], Fit]
"""By policy and fleet size."""


def parameter_rows(fits: Fits) -> pd.DataFrame:
    rows = [
        (*key, name, json.dumps(array.shape), array.ravel().astype(np.float64))
        for key, fit in fits.items()
        for name, array in (fit.parameters or {"none": np.empty(0)}).items()
    ]
    return pd.DataFrame(rows, columns=POLICIES.column_names)


def read_parameters(rows: pd.DataFrame) -> dict[tuple[str, int], Parameters]:
    found: dict[tuple[str, int], Parameters] = {}
    for row in rows.itertuples():
        array = np.array(row.weights, dtype=np.float64).reshape(json.loads(row.shape))
        found.setdefault((row.policy, int(row.fleet_size)), {})[row.parameter] = array
    return found


def plan_rows(fits: Fits, station_ids: Texts) -> pd.DataFrame:
    rows = [
        (*key, station_id, int(units))
        for key, fit in fits.items()
        if "units" in fit.parameters
        for station_id, units in zip(station_ids, fit.parameters["units"], strict=True)
    ]
    return pd.DataFrame(rows, columns=STATION_PLANS.column_names)


def curve_rows(fits: Fits) -> pd.DataFrame:
    rows = [(*key, *checkpoint) for key, fit in fits.items() for checkpoint in fit.curve]
    return pd.DataFrame(rows, columns=LEARNING_CURVES.column_names)
