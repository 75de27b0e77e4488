"""Features for a user's rows, from the published warehouse. Python and `ems features` both come here."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ems_features.errors import InputError
from ems_features.ingest.lookups import find_ids, find_time, read_ids, read_times
from pipelines.config import Config
from warehouse.errors import StoreError
from warehouse.features.declared import ENTITIES, FEATURE_VIEWS
from warehouse.features.retrieval import retrieve
from warehouse.features.view import FeatureView
from warehouse.snapshots import open_published

ID_NAMES = [f"{entity}_id" for entity in ENTITIES]


class Request(NamedTuple):
    """What the user chose; None leaves it to the rows."""

    time: str | None
    time_option: str
    """What the user calls `time`, for messages."""
    views: Sequence[str] | None
    day_first: bool | None = None


class Found(NamedTuple):
    features: pa.Table
    header: list[str]
    """The rows' own columns, renamed where a feature has their name."""
    warnings: list[str]


def look_up(
    config: Config, header: Sequence[str], column: Callable[[int], pa.Array], request: Request
) -> Found:
    """The features of each entity that the rows have an id for. `column` gives the cells at a position."""
    positions = find_ids(header, ID_NAMES)
    views = _chosen_views(positions, request.views)
    time = find_time(header, request.time, option=request.time_option)
    times, unreadable = read_times(column(time), timezone=config.timezone, day_first=request.day_first)
    columns: dict[str, pa.ChunkedArray] = {}
    try:
        with open_published(config.store) as connection:
            for id_name, own_views in views.items():
                found = retrieve(
                    connection, own_views, read_ids(column(positions[id_name])), times, config.timezone
                )
                columns |= dict(zip(found.column_names, found.columns, strict=True))
            warnings = _outdated(connection, [view for own_views in views.values() for view in own_views])
    except StoreError as error:
        raise InputError(str(error)) from None

    if unreadable:
        warnings.append(
            f"{unreadable:,} rows have no features, as their {header[time]} is not a time from 1980 to 2099 "
            "such as 2024-03-25 14:30:00."
        )
    renamed = [_free_name(name, taken=[*header, *columns]) if name in columns else name for name in header]
    if clashes := [name for name in header if name in columns]:
        warnings.append(f"The rows' own {', '.join(clashes)} are kept with input_ before their names.")
    return Found(pa.table(columns), renamed, warnings)


def to_frame(table: pa.Table) -> pd.DataFrame:
    """Whole numbers stay whole where some are missing."""
    whole = {pa.int32(): pd.Int32Dtype(), pa.int64(): pd.Int64Dtype()}
    return table.to_pandas(types_mapper=whole.get, ignore_metadata=True)


def _chosen_views(ids: Mapping[str, int], names: Sequence[str] | None) -> dict[str, list[FeatureView]]:
    offered = [view for view in FEATURE_VIEWS if f"{view.entity}_id" in ids]
    offered_names = list(dict.fromkeys(view.name for view in offered))
    if unknown := [name for name in names or () if name not in offered_names]:
        raise InputError(
            f"Rows with {', '.join(ids)} have no view {unknown[0]!r}. Theirs are: {', '.join(offered_names)}."
        )
    chosen: dict[str, list[FeatureView]] = {}
    for view in offered:
        if not names or view.name in names:
            chosen.setdefault(f"{view.entity}_id", []).append(view)
    return chosen


def _outdated(connection: DuckDBPyConnection, views: Sequence[FeatureView]) -> list[str]:
    marks = connection.execute("SELECT table_name, is_stale AND NOT is_held FROM table_versions")
    is_stale = dict(marks.fetchall())
    histories = {view.name: view.history.name for view in views}
    return [
        f"The {name} features lack the latest inputs. `ems run` brings them up to date."
        for name, history in histories.items()
        if is_stale.get(history)
    ]


def _free_name(name: str, *, taken: Sequence[str]) -> str:
    while name in taken:
        name = f"input_{name}"
    return name
