"""The stages that read the user's files, except GPS. Each is named as its section of the config."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.ingest.formats.osm import describe_missing, is_osm
from ems_features.ingest.parsing.places import RoadReach
from ems_features.ingest.settings import CallSettings, PoiSettings, RoadSettings, SiteSettings
from ems_features.ingest.sources.call_files import CallFiles, CallUpdate, id_keys, update_calls
from ems_features.ingest.sources.calls import CallTables
from ems_features.ingest.sources.pois import read_pois
from ems_features.ingest.sources.roads import read_roads
from ems_features.ingest.sources.sites import read_hospitals, read_stations
from ems_features.zones import ZoneSettings, zone_ids
from pipelines.checks.plausibility import call_concerns, mostly_withdrawn, stray_dates
from pipelines.checks.unit_records import unit_concerns
from pipelines.config.schema import Config
from pipelines.engine.stage import Frames, StageRun, stage
from pipelines.stages.shared.input_account import INGEST_TABLES, report_ingest
from pipelines.support.digests import value_digest
from warehouse.build import Patch
from warehouse.schema import Table
from warehouse.tables.inputs import CALL_FILES, CALLS, HOSPITALS, POIS, ROADS, STATIONS, UNIT_RESPONSES
from warehouse.tables.network import ROAD_SEGMENTS


class _CallStageSettings(NamedTuple):
    calls: CallSettings
    zones: ZoneSettings


class _RoadStageSettings(NamedTuple):
    roads: RoadSettings
    not_supplied: list[str]
    """The inputs that were looked for in the extract, in vain."""


class _SiteStageSettings(NamedTuple):
    sites: SiteSettings
    max_off_road_m: float | None
    """Set for an extract, whose sites beyond it are left out."""


def _road_settings(config: Config) -> _RoadStageSettings | None:
    if config.roads is None:
        return None
    sought = config.roads.supplies if is_osm(config.roads.path) else ()
    return _RoadStageSettings(config.roads, [name for name in sought if getattr(config, name) is None])


def _site_settings(config: Config, sites: SiteSettings | None) -> _SiteStageSettings | None:
    if sites is None:
        return None
    return _SiteStageSettings(sites, config.travel.max_off_road_m if is_osm(sites.path) else None)


@stage(
    group="inputs",
    writes=[CALLS, UNIT_RESPONSES, CALL_FILES],
    optional_reads=[ROADS],
    contributes=INGEST_TABLES,
    settings=lambda config: config.calls and _CallStageSettings(config.calls, config.zones),
    files=lambda settings: settings.calls,
    is_incremental=True,
)
def calls(run: StageRun, settings: _CallStageSettings) -> Frames:
    """Read the new and changed CAD exports into calls and unit responses, and warn of implausible ones."""
    roads_hash = run.content_hash(ROADS) if run.has(ROADS) else None
    files = CallFiles(
        settings.calls,
        run.paths,
        [value_digest(run.recipe, roads_hash, file.name, file.digest) for file in run.files],
        timezone=run.timezone,
        roads=lambda: run.read(ROADS, ["geometry"]) if run.has(ROADS) else None,
        cache=run.cache,
        progress=run.progress("Reading call files"),
    )
    # If calls have been erased since `call_files` was written, this finds no rows, and all files are read.
    stored = run.read(CALL_FILES, where="(SELECT sum(calls) FROM call_files) = (SELECT count(*) FROM calls)")
    result = update_calls(files, stored, settings.calls)
    new = result.table.tables.calls
    new["zone_id"] = zone_ids(new["lon"], new["lat"], settings.zones.resolution)
    changes, tables = _patch_calls(run, result.table)
    for concern in (
        *call_concerns(tables.calls, run.timezone, settings.calls),
        *unit_concerns(tables, settings.calls, left_out=files.left_out()),
        stray_dates(tables.calls["received_at"], run.timezone),
        mostly_withdrawn(result.table.files),
    ):
        if concern:
            run.warn(concern.message)
    return {**changes, CALL_FILES: result.table.files, **report_ingest(run, result)}


@stage(
    group="inputs",
    writes=[ROADS],
    contributes=INGEST_TABLES,
    settings=_road_settings,
    files=lambda settings: settings.roads,
)
def roads(run: StageRun, settings: _RoadStageSettings) -> Frames:
    """Read the road network's lines."""
    result = read_roads(settings.roads)
    for name in settings.not_supplied:
        run.warn(f"{name}: {describe_missing(settings.roads.path, name)} What needs them is not built.")
    return {ROADS: result.table, **report_ingest(run, result)}


@stage(
    group="inputs",
    writes=[POIS],
    contributes=INGEST_TABLES,
    settings=lambda config: config.pois,
    files=lambda settings: settings,
)
def pois(run: StageRun, settings: PoiSettings) -> Frames:
    """Read the points of interest."""
    result = read_pois(settings)
    return {POIS: result.table, **report_ingest(run, result)}


@stage(
    group="inputs",
    writes=[STATIONS],
    optional_reads=[ROAD_SEGMENTS],
    contributes=INGEST_TABLES,
    settings=lambda config: _site_settings(config, config.stations),
    files=lambda settings: settings.sites,
)
def stations(run: StageRun, settings: _SiteStageSettings) -> Frames:
    """Read the stations. Those from an OpenStreetMap extract must be near the connected roads."""
    result = read_stations(settings.sites, reach=_reach(run, settings))
    return {STATIONS: result.table, **report_ingest(run, result)}


@stage(
    group="inputs",
    writes=[HOSPITALS],
    optional_reads=[ROAD_SEGMENTS],
    contributes=INGEST_TABLES,
    settings=lambda config: _site_settings(config, config.hospitals),
    files=lambda settings: settings.sites,
)
def hospitals(run: StageRun, settings: _SiteStageSettings) -> Frames:
    """Read the hospitals. Those from an OpenStreetMap extract must be near the connected roads."""
    result = read_hospitals(settings.sites, reach=_reach(run, settings))
    return {HOSPITALS: result.table, **report_ingest(run, result)}


def _reach(run: StageRun, settings: _SiteStageSettings) -> RoadReach | None:
    if settings.max_off_road_m is None or not run.has(ROAD_SEGMENTS):
        return None
    connected = run.read(ROAD_SEGMENTS, ["geometry"], where="is_connected")
    # A little short, so that none that stays is refused when it is joined to the roads.
    return RoadReach(connected.geometry.to_numpy(), 0.98 * settings.max_off_road_m)


def _patch_calls(run: StageRun, update: CallUpdate) -> tuple[Frames, CallTables]:
    """The changes that keep both tables in order of time, and the whole tables as they will then be."""
    if update.keys is None:
        return {CALLS: update.tables.calls, UNIT_RESPONSES: update.tables.unit_responses}, update.tables
    calls_patch, calls = _patch(run, CALLS, update.tables.calls, update)
    units_patch, units = _patch(run, UNIT_RESPONSES, update.tables.unit_responses, update)
    return {CALLS: calls_patch, UNIT_RESPONSES: units_patch}, CallTables(calls, units)


def _patch(run: StageRun, table: Table, new: pd.DataFrame, update: CallUpdate) -> tuple[Patch, pd.DataFrame]:
    """Rewrite every row from the first that changes, since rows are read in the order written."""
    stored = run.read(table)
    new = new[table.column_names].astype(stored.dtypes)
    times = stored["received_at"].to_numpy("datetime64[us]").view(np.int64)
    is_replaced = np.zeros(len(stored), dtype=np.bool_)
    for first, last in update.spans_us:
        is_replaced[times.searchsorted(first) : times.searchsorted(last, side="right")] = True
    assert update.keys is not None
    is_replaced[is_replaced.copy()] = np.isin(id_keys(stored["call_id"][is_replaced]), update.keys)
    changed = pd.concat([stored[is_replaced], new]).drop_duplicates(keep=False)
    if changed.empty:
        return Patch(changed), stored
    since = changed["received_at"].min()
    start = stored["received_at"].searchsorted(since)
    rest = pd.concat([stored.iloc[start:][~is_replaced[start:]], new[new["received_at"] >= since]])
    rest = rest.sort_values(["received_at", *table.key])
    return Patch(rest, "received_at >= ?", [since]), pd.concat([stored.iloc[:start], rest], ignore_index=True)
