"""A survey as plain values, which `ems check` prints as JSON or as text."""

from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import pandas as pd

from ems_features.ingest.formats.osm import is_osm
from ems_features.ingest.formats.tables import read_batches
from ems_features.ingest.kinds import SETUP_ORDER
from ems_features.ingest.parsing.columns import PLACE_ROLES, Column, assign_roles, column_names, plain_name
from ems_features.ingest.settings import SourceSettings
from ems_features.ingest.sources.roads import ROAD_ROLES
from pipelines.setup.proposal import TABLE_ROLES
from pipelines.setup.survey import Survey

_EXAMPLES = 3


def describe_survey(survey: Survey) -> dict[str, Any]:
    """The survey as the JSON object that `ems check` prints: `inputs`, `split`, `warnings` and more."""
    config, days = survey.config, survey.days
    split = None
    if days is not None:
        split = {
            role: {"first": str(own.min()), "last": str(own.max())}
            for role, own in days.groupby("role")["day"]
        }
    return {
        "name": config.name,
        "timezone": config.timezone,
        "inputs": {
            source: _describe_input(survey, source) for source in SETUP_ORDER if source in survey.inputs
        },
        "split": split,
        "warnings": [concern._asdict() for concern in (*survey.refusals, *survey.concerns)],
    }


def _describe_input(survey: Survey, source: str) -> dict[str, Any]:
    result, timezone = survey.inputs[source], survey.config.timezone
    table, counts = result.table, result.counts
    found = {
        "files": list(counts["file"]),
        **{name: int(counts[name].sum()) for name in counts.columns if name.startswith("rows_")},
        "area": dict(zip(("west", "south", "east", "north"), _bounds(table), strict=True)),
        "columns": _columns_used(survey, source),
        "rejects": _rejects(result.rejected),
        "notes": [f"{row.file}: {row.notes}" for row in counts.dropna(subset="notes").itertuples()],
    }
    for name in table.columns.intersection(["received_at", "recorded_at"]):
        ends = {"first": table[name].min(), "last": table[name].max()}
        found |= {end: at.tz_convert(timezone).isoformat(timespec="seconds") for end, at in ends.items()}
    return found


def _bounds(table: pd.DataFrame) -> list[float]:
    if isinstance(table, gpd.GeoDataFrame):
        bounds = list(table.total_bounds)
    else:
        bounds = [*table[["lon", "lat"]].min(), *table[["lon", "lat"]].max()]
    return [round(float(bound), 4) for bound in bounds]


def _columns_used(survey: Survey, source: str) -> Mapping[str, Column]:
    """The column that fills each role, in the last file that has usable rows."""
    settings: SourceSettings = getattr(survey.config, source)
    counts = survey.inputs[source].counts
    name = counts.loc[counts["rows_read"] > counts["rows_rejected"], "file"].iloc[-1]
    path = survey.files(source)[name]
    if is_osm(path):
        return {}
    roles = {**TABLE_ROLES, "roads": ROAD_ROLES}[source]
    known = {name for names in roles.values() for name in names}
    known |= {plain_name(name) for column in settings.columns.values() for name in column_names(column)}
    for batch in read_batches(path, source, settings, known_names=known):
        used = assign_roles(batch.table.column_names, roles, settings.columns, source=source, file=name)
        mapped = {role for role in PLACE_ROLES if settings.columns.get(role)}
        has_shapes = used.get("point") == "geometry" and batch.texts is None and not mapped
        is_point = "point" in mapped or has_shapes or not {"lon", "lat"} <= used.keys()
        unused = {"lon", "lat"} if is_point else {"point"}
        return {role: used[role] for role in roles if role in used and role not in unused}
    return {}


def _rejects(rejected: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {
            "reason": reason,
            "rows": int(rows),
            "examples": rejected.loc[rejected["reason"] == reason, ["file", "line", "raw"]]
            .head(_EXAMPLES)
            .to_dict("records"),
        }
        for reason, rows in rejected["reason"].value_counts().head(100).items()
    ]
