"""The stages that read the user's files. Each is named as its section of the config."""

from typing import Any, NamedTuple

import pandas as pd

from ems_features.ingest.calls import read_calls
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


@stage(
    group="inputs",
    writes=[CALLS, UNIT_RESPONSES],
    optional_reads=[ROADS],
    contributes=_ACCOUNT,
    settings=lambda config: config.calls and CallStageSettings(config.calls, config.zones),
    files=lambda settings: settings.calls,
    is_incremental=True,
)
def calls(run: StageRun, settings: CallStageSettings) -> Frames:
    lines = run.read(ROADS, ["geometry"]) if run.has(ROADS) else None
    result = read_calls(settings.calls, timezone=run.timezone, roads=lines, files=run.paths)
    table, unit_responses = result.table
    table["zone_id"] = zone_ids(table["lon"], table["lat"], settings.zones.resolution)
    _warn_of_vanished(run, table)
    return {CALLS: table, UNIT_RESPONSES: unit_responses, **_account(run, result)}


@stage(
    group="inputs",
    writes=[GPS_FIXES],
    contributes=_ACCOUNT,
    settings=lambda config: config.gps,
    files=lambda settings: settings,
)
def gps(run: StageRun, settings: GpsSettings) -> Frames:
    result = read_fixes(settings, timezone=run.timezone, files=run.paths)
    return {GPS_FIXES: result.table, **_account(run, result)}


@stage(
    group="inputs",
    writes=[ROADS],
    contributes=_ACCOUNT,
    settings=lambda config: config.roads,
    files=lambda settings: settings,
)
def roads(run: StageRun, settings: RoadSettings) -> Frames:
    result = read_roads(settings)
    return {ROADS: result.table, **_account(run, result)}


@stage(
    group="inputs",
    writes=[POIS],
    contributes=_ACCOUNT,
    settings=lambda config: config.pois,
    files=lambda settings: settings,
)
def pois(run: StageRun, settings: PoiSettings) -> Frames:
    result = read_pois(settings)
    return {POIS: result.table, **_account(run, result)}


@stage(
    group="inputs",
    writes=[STATIONS],
    contributes=_ACCOUNT,
    settings=lambda config: config.stations,
    files=lambda settings: settings,
)
def stations(run: StageRun, settings: SiteSettings) -> Frames:
    result = read_stations(settings)
    return {STATIONS: result.table, **_account(run, result)}


@stage(
    group="inputs",
    writes=[HOSPITALS],
    contributes=_ACCOUNT,
    settings=lambda config: config.hospitals,
    files=lambda settings: settings,
)
def hospitals(run: StageRun, settings: SiteSettings) -> Frames:
    result = read_hospitals(settings)
    return {HOSPITALS: result.table, **_account(run, result)}


def _warn_of_vanished(run: StageRun, calls: pd.DataFrame) -> None:
    earlier = run.read(CALLS, ["call_id", "received_at"])
    # Either may have been corrected.
    is_here = earlier["call_id"].isin(calls["call_id"]) | earlier["received_at"].isin(calls["received_at"])
    if len(gone := earlier.loc[~is_here, "received_at"].dt.tz_convert(run.timezone)):
        run.warn(
            f"calls: {len(gone):,} calls that the last run had, of {gone.min():%Y-%m-%d} to "
            f"{gone.max():%Y-%m-%d}, are no longer in the files or pass the settings, and were dropped. "
            "To keep every export, give each its own name in a folder."
        )


def _account(run: StageRun, result: Ingested[Any]) -> dict[Table, pd.DataFrame]:
    """Tell the user of rejects and assumptions, and return the rows of the two shared tables."""
    counts, rejected = result.counts, result.rejected
    source = counts["source"].iloc[0]
    if len(rejected):
        run.warn(
            f"{source}: {len(rejected):,} of {counts['rows_read'].sum():,} rows are in rejected_rows, "
            f"most often because {rejected['reason'].mode().iloc[0]}."
        )
    if removed := [file.name for file in run.files if file.is_removed]:
        run.warn(
            f"{source}: {len(removed):,} removed files, such as {removed[0]}, are read from the store's own "
            f'copies. To drop their rows, set {source}.removed_files = "drop".'
        )
    noted = counts.dropna(subset="notes")
    if len(noted):
        others = f" ingest_counts has notes on {len(noted) - 1} more files." if len(noted) > 1 else ""
        run.note(f"{source}: in {noted['file'].iloc[0]}, {noted['notes'].iloc[0]}.{others}")
    return {INGEST_COUNTS: counts, REJECTED_ROWS: rejected}
