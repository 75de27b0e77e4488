"""Features for a user's rows, from the published warehouse. Python and `ems features` both come here."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from ems_features.errors import InputError
from ems_features.ingest.sources.lookups import find_ids, find_time, read_ids, read_times
from models.recommend.answer import Age
from pipelines.config.schema import Config
from pipelines.serving.age import age_of
from pipelines.serving.snapshot import Snapshot, open_consistent
from pipelines.serving.trained_config import changed_settings_note, trained_config
from warehouse.features.declared import ENTITIES, FEATURE_VIEWS
from warehouse.features.retrieval import retrieve
from warehouse.features.view import FeatureView
from warehouse.schema import Table

ID_NAMES = [f"{entity}_id" for entity in ENTITIES]

_DATA_ENDS = {
    "demand": """SELECT max(slot_start) + INTERVAL 30 MINUTE
        FROM (SELECT slot_start FROM demand_coverage GROUP BY ALL HAVING arg_max(is_covered, known_at))""",
    "forecast": "SELECT arg_max(learned_until, known_at) FROM arrival_forecasts",
    **{
        name: f"SELECT arg_max_null(event_at, known_at) FROM {name}_editions"
        for name in ("travel", "speed", "priority")
    },
}


class LookupRequest(NamedTuple):
    """The user's choice of time column, views and date order. None is inferred from the rows."""

    time: str | None
    time_option: str
    """The name of the option that gives `time`, for messages."""
    views: Sequence[str] | None
    day_first: bool | None = None


class FeatureLookup(NamedTuple):
    """The features for a user's rows, in the order of those rows."""

    features: pa.Table
    header: list[str]
    """The rows' own columns, renamed where a feature has their name."""
    warnings: list[str]
    ages: dict[str, Age]
    """The age of the latest values of each view that has been built."""


def look_up(
    config: Config, header: Sequence[str], column: Callable[[int], pa.Array], request: LookupRequest
) -> FeatureLookup:
    """The features of each entity that the rows have an id for. `column` gives the cells at a position."""
    positions = find_ids(header, ID_NAMES)
    views = _chosen_views(positions, request.views)
    time = find_time(header, request.time, option=request.time_option)
    times, unreadable = read_times(column(time), timezone=config.timezone, day_first=request.day_first)
    columns: dict[str, pa.ChunkedArray] = {}
    # Histories hold under any later inputs, so the latest snapshot always serves.
    with open_consistent(config.store, lambda _: ()) as snapshot:
        trained = trained_config(snapshot.connection, config)
        for id_name, own_views in views.items():
            ids = read_ids(column(positions[id_name]))
            found = retrieve(snapshot.connection, own_views, ids, times, trained.timezone)
            columns |= dict(zip(found.column_names, found.columns, strict=True))
        histories = {view.name: view.history for own_views in views.values() for view in own_views}
        warnings = _outdated(snapshot, histories) + changed_settings_note(trained, config, ["timezone"])
        ages = {
            name: age_of(snapshot, history, _DATA_ENDS.get(name, "NULL"), trained.timezone)
            for name, history in histories.items()
            if snapshot.has(history)
        }

    if unreadable:
        warnings.append(
            f"{unreadable:,} rows have no features, as their {header[time]} is not a time from 1980 to 2099 "
            "such as 2024-03-25 14:30:00."
        )
    if clashes := [name for name in header if name in columns]:
        warnings.append(f"The rows' own {', '.join(clashes)} are kept with input_ before their names.")
    return FeatureLookup(pa.table(columns), input_names(header, added=list(columns)), warnings, ages)


def input_names(header: Sequence[str], *, added: Sequence[str]) -> list[str]:
    """The user's column names, with `input_` put before any that an added column also has."""

    def unused(name: str) -> str:
        return unused(f"input_{name}") if name in header or name in added else name

    return [unused(name) if name in added else name for name in header]


def to_frame(table: pa.Table) -> pd.DataFrame:
    """Convert to pandas, keeping integer columns as integers where values are missing."""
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


def _outdated(snapshot: Snapshot, histories: Mapping[str, Table]) -> list[str]:
    return [
        f"The {name} features lack the latest inputs. `ems run` brings them up to date."
        for name, history in histories.items()
        if snapshot.is_outdated(history.name)
    ]
