"""The stages that read the user's files. Each is named as its section of the config."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ems_features.ingest.calls import read_calls
from ems_features.ingest.files import files_read
from ems_features.ingest.fixes import read_fixes
from ems_features.ingest.ledger import Ingested
from ems_features.ingest.pois import read_pois
from ems_features.ingest.roads import read_roads
from ems_features.ingest.settings import (
    CallSettings,
    GpsSettings,
    PoiSettings,
    RoadSettings,
    SiteSettings,
    SourceSettings,
)
from ems_features.ingest.sites import read_hospitals, read_stations
from ems_features.zones import ZoneSettings, zone_ids
from pipelines.stage import Frames, StageRun, stage
from warehouse.schema import Table
from warehouse.tables.inputs import (
    CALLS,
    GPS_FIXES,
    HOSPITALS,
    INGEST_COUNTS,
    POIS,
    REJECTED_ROWS,
    ROADS,
    STATIONS,
    UNIT_RESPONSES,
)

_ACCOUNT = (INGEST_COUNTS, REJECTED_ROWS)


class CallStageSettings(NamedTuple):
    calls: CallSettings
    zones: ZoneSettings


def _files(source: str) -> Callable[[SourceSettings], list[Path]]:
    return lambda settings: files_read(settings.path, source)


@stage(
    group="inputs",
    writes=[CALLS, UNIT_RESPONSES],
    optional_reads=[ROADS],
    contributes=_ACCOUNT,
    settings=lambda config: config.calls and CallStageSettings(config.calls, config.zones),
    files=lambda settings: files_read(settings.calls.path, "calls"),
)
def calls(run: StageRun, settings: CallStageSettings) -> Frames:
    lines = run.read(ROADS, ["geometry"]) if run.has(ROADS) else None
    result = read_calls(settings.calls, timezone=run.timezone, roads=lines)
    table, unit_responses = result.table
    table["zone_id"] = zone_ids(table["lon"], table["lat"], settings.zones.resolution)
    return {CALLS: table, UNIT_RESPONSES: unit_responses, **_account(run, result)}


@stage(
    group="inputs",
    writes=[GPS_FIXES],
    contributes=_ACCOUNT,
    settings=lambda config: config.gps,
    files=_files("gps"),
)
def gps(run: StageRun, settings: GpsSettings) -> Frames:
    result = read_fixes(settings, timezone=run.timezone)
    return {GPS_FIXES: result.table, **_account(run, result)}


@stage(
    group="inputs",
    writes=[ROADS],
    contributes=_ACCOUNT,
    settings=lambda config: config.roads,
    files=_files("roads"),
)
def roads(run: StageRun, settings: RoadSettings) -> Frames:
    result = read_roads(settings)
    return {ROADS: result.table, **_account(run, result)}


@stage(
    group="inputs",
    writes=[POIS],
    contributes=_ACCOUNT,
    settings=lambda config: config.pois,
    files=_files("pois"),
)
def pois(run: StageRun, settings: PoiSettings) -> Frames:
    result = read_pois(settings)
    return {POIS: result.table, **_account(run, result)}


@stage(
    group="inputs",
    writes=[STATIONS],
    contributes=_ACCOUNT,
    settings=lambda config: config.stations,
    files=_files("stations"),
)
def stations(run: StageRun, settings: SiteSettings) -> Frames:
    result = read_stations(settings)
    return {STATIONS: result.table, **_account(run, result)}


@stage(
    group="inputs",
    writes=[HOSPITALS],
    contributes=_ACCOUNT,
    settings=lambda config: config.hospitals,
    files=_files("hospitals"),
)
def hospitals(run: StageRun, settings: SiteSettings) -> Frames:
    result = read_hospitals(settings)
    return {HOSPITALS: result.table, **_account(run, result)}


def _account(run: StageRun, result: Ingested[Any]) -> dict[Table, pd.DataFrame]:
    """Tell the user of rejects and assumptions, and return the rows of the two shared tables."""
    counts, rejected = result.counts, result.rejected
    source = counts["source"].iloc[0]
    if len(rejected):
        run.warn(
            f"{source}: {len(rejected):,} of {counts['rows_read'].sum():,} rows are in rejected_rows, "
            f"most often because {rejected['reason'].mode().iloc[0]}."
        )
    noted = counts.dropna(subset="notes")
    if len(noted):
        others = f" ingest_counts has notes on {len(noted) - 1} more files." if len(noted) > 1 else ""
        run.note(f"{source}: in {noted['file'].iloc[0]}, {noted['notes'].iloc[0]}.{others}")
    return {INGEST_COUNTS: counts, REJECTED_ROWS: rejected}
