"""Point-in-time retrieval for a frame of rows."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ems._config import load_config
from ems_features.errors import InputError
from ems_features.ingest.sources.lookups import to_cells
from pipelines.serving.feature_lookup import LookupRequest, look_up, to_frame


def get_features(
    rows: pd.DataFrame,
    config: Path | str | None = None,
    *,
    overrides: Sequence[str] = (),
    time: str | None = None,
    views: Sequence[str] | None = None,
) -> pd.DataFrame:
    """The rows, with their order, index and columns, and the features that were known at the time of each.

    Its `attrs["models"]` says how old each view's latest values are.

    Args:
        rows: With a time and one or more of `zone_id`, `station_id` and `segment_id`.
        config: An `ems.toml` or its folder; by default `$EMS_CONFIG`, else `./ems.toml`.
        overrides: Each a `key=value`, as given to `ems run --set`.
        time: The column of times, if its name is not obvious. One without a zone is the region's.
        views: Some of `demand`, `forecast`, `travel`, `speed` and `priority`; by default all that apply.
    """
    if not isinstance(rows, pd.DataFrame):
        raise InputError(f"rows must be a pandas DataFrame, not {type(rows).__name__}.")
    request = LookupRequest(time, "time=", [views] if isinstance(views, str) else views)
    header = [str(name) for name in rows.columns]
    found = look_up(load_config(config, overrides), header, lambda at: to_cells(rows.iloc[:, at]), request)
    for message in found.warnings:
        warnings.warn(message, stacklevel=2)
    renamed = {old: new for old, new in zip(header, found.header, strict=True) if old != new}
    features = to_frame(found.features)
    joined = rows.rename(columns=renamed).assign(**{name: features[name].array for name in features.columns})
    joined.attrs = joined.attrs | {"models": found.ages}
    return joined
