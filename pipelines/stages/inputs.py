"""The stages that read the user's files, GPS aside. Each is named as its section of the config."""

from typing import NamedTuple

import pandas as pd

from ems_features.ingest.calls import read_calls
from ems_features.ingest.pois import read_pois
from ems_features.ingest.roads import read_roads
from ems_features.ingest.settings import (
    CallSettings,
    PoiSettings,
    RoadSettings,
    SiteSettings,
)
from ems_features.ingest.sites import read_hospitals, read_stations
from ems_features.zones import ZoneSettings, zone_ids
from pipelines.input_account import ACCOUNT, account
from pipelines.stage import Frames, StageRun, stage
from warehouse.tables.inputs import (
    CALLS,
    HOSPITALS,
    POIS,
    ROADS,
    STATIONS,
    UNIT_RESPONSES,
)


class CallStageSettings(NamedTuple):
    calls: CallSettings
    zones: ZoneSettings


@stage(
    group="inputs",
    writes=[CALLS, UNIT_RESPONSES],
    optional_reads=[ROADS],
    contributes=ACCOUNT,
    settings=lambda config: config.calls and CallStageSettings(config.calls, config.zones),
    files=lambda settings: settings.calls,
)
def calls(run: StageRun, settings: CallStageSettings) -> Frames:
    lines = run.read(ROADS, ["geometry"]) if run.has(ROADS) else None
    result = read_calls(settings.calls, timezone=run.timezone, roads=lines, files=run.paths)
    table, unit_responses = result.table
    table["zone_id"] = zone_ids(table["lon"], table["lat"], settings.zones.resolution)
    _warn_of_vanished(run, table)
    return {CALLS: table, UNIT_RESPONSES: unit_responses, **account(run, result)}


@stage(
    group="inputs",
    writes=[ROADS],
    contributes=ACCOUNT,
    settings=lambda config: config.roads,
    files=lambda settings: settings,
)
def roads(run: StageRun, settings: RoadSettings) -> Frames:
    result = read_roads(settings)
    return {ROADS: result.table, **account(run, result)}


@stage(
    group="inputs",
    writes=[POIS],
    contributes=ACCOUNT,
    settings=lambda config: config.pois,
    files=lambda settings: settings,
)
def pois(run: StageRun, settings: PoiSettings) -> Frames:
    result = read_pois(settings)
    return {POIS: result.table, **account(run, result)}


@stage(
    group="inputs",
    writes=[STATIONS],
    contributes=ACCOUNT,
    settings=lambda config: config.stations,
    files=lambda settings: settings,
)
def stations(run: StageRun, settings: SiteSettings) -> Frames:
    result = read_stations(settings)
    return {STATIONS: result.table, **account(run, result)}


@stage(
    group="inputs",
    writes=[HOSPITALS],
    contributes=ACCOUNT,
    settings=lambda config: config.hospitals,
    files=lambda settings: settings,
)
def hospitals(run: StageRun, settings: SiteSettings) -> Frames:
    result = read_hospitals(settings)
    return {HOSPITALS: result.table, **account(run, result)}


def _warn_of_vanished(run: StageRun, calls: pd.DataFrame) -> None:
    earlier = run.store.read_published(CALLS, ["call_id", "received_at"])
    if earlier is None:
        return
    # Either may have been corrected.
    is_here = earlier["call_id"].isin(calls["call_id"]) | earlier["received_at"].isin(calls["received_at"])
    if len(gone := earlier.loc[~is_here, "received_at"].dt.tz_convert(run.timezone)):
        run.warn(
            f"calls: {len(gone):,} calls that were published, of {gone.min():%Y-%m-%d} to "
            f"{gone.max():%Y-%m-%d}, are no longer in the files or pass the settings, and were dropped. "
            "To keep every export, give each its own name in a folder."
        )
