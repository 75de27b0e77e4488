"""Reading every input as a run would, but into memory alone, and collecting what looks wrong."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from ems_features.errors import InputError
from ems_features.ingest.parsing.columns import GPS_ROLES
from ems_features.ingest.parsing.places import RoadReach
from ems_features.ingest.settings import GpsSettings
from ems_features.ingest.sources.calls import read_calls
from ems_features.ingest.sources.gps import no_mission_error, parse_fixes
from ems_features.ingest.sources.ledger import Ingested
from ems_features.ingest.sources.pois import read_pois
from ems_features.ingest.sources.roads import read_roads
from ems_features.ingest.sources.sites import read_hospitals, read_stations
from ems_features.ingest.sources.source import Source
from ems_features.local_time import wall_clock
from ems_features.network.segments import build_segments
from ems_features.network.travel_times import build_router, snap_facilities
from models.split import choose_split, stray_calls
from pipelines.archive.source_files import SourceFiles
from pipelines.checks.plausibility import (
    Concern,
    call_concerns,
    calls_far_from_roads,
    far_from_stations,
    incomplete_files,
    is_over_share,
    missing_days,
    some_rejects,
    stray_dates,
    thin_evaluation_days,
    too_many_rejects,
)
from pipelines.checks.unit_records import unit_concerns
from pipelines.config.schema import Config
from pipelines.stages.shared.service import check_service
from warehouse.access import group_id

_NOTABLE_REJECTS = 0.02
_NOTABLE_OFF_ROAD = 0.01


@dataclass
class Survey:
    """The inputs as read, by section, and what looks wrong with them.

    Each table has `lon` and `lat` or a geometry, and `received_at` or `recorded_at` if it has times.
    """

    config: Config
    inputs: dict[str, Ingested[pd.DataFrame]] = field(default_factory=dict)
    concerns: list[Concern] = field(default_factory=list)
    refusals: list[Concern] = field(default_factory=list)
    """What would stop a run, but does not keep the other inputs from being described."""
    days: pd.DataFrame | None = None

    def table(self, source: str) -> Any:
        """The input's rows, or None if it has not been read."""
        return self.inputs[source].table if source in self.inputs else None

    def files(self, source: str) -> dict[str, Path]:
        """The input's files by name, including the store's copies of those published and then removed."""
        found = self._source_files.of(source, getattr(self.config, source))
        return {file.name: file.path for file in found}

    @functools.cached_property
    def _source_files(self) -> SourceFiles:
        return SourceFiles(self.config)


def survey_inputs(config: Config) -> Survey:
    """Read and check every configured input. Raises `InputError` if there is none, or one is unreadable."""
    survey = Survey(config)
    if config.storage.group:
        group_id(config.storage.group)
    if config.roads:
        survey.inputs["roads"] = read_roads(config.roads)
    if config.calls:
        read = read_calls(
            config.calls, timezone=config.timezone, roads=survey.table("roads"), files=survey.files("calls")
        )
        survey.inputs["calls"] = Ingested(read.table.calls, read.counts, read.rejected)
        survey.concerns += unit_concerns(read.table, config.calls, survey.files("calls"))
    if config.gps:
        survey.inputs["gps"] = _summarise_fixes(config.gps, config.timezone, survey.files("gps"))
    if config.pois:
        survey.inputs["pois"] = read_pois(config.pois)
    segments = build_segments(survey.table("roads")) if config.roads else None
    _read_sites(survey, segments)
    if not survey.inputs:
        raise InputError('The config names no input. Add one, such as [calls] with path = "calls.csv".')

    for result in survey.inputs.values():
        _check_rejects(survey, result)
        survey.concerns += incomplete_files(result.counts, result.rejected)
    if config.calls:
        survey.concerns += call_concerns(survey.table("calls"), config.timezone, config.calls)
        _check_split(survey)
    _check_days(survey)
    if segments is not None:
        _check_places(survey, segments)
    if config.calls and config.stations:
        survey.concerns += filter(None, [far_from_stations(survey.table("calls"), survey.table("stations"))])
        if config.roads:
            _check_fleet(survey)
    return survey


def _read_sites(survey: Survey, segments: gpd.GeoDataFrame | None) -> None:
    config, reach = survey.config, None
    if segments is not None and segments["is_connected"].any():
        # As in a run, the reach is a little under the limit, so that snapping refuses no site that is kept.
        reach = RoadReach(
            segments.geometry[segments["is_connected"]].to_numpy(), 0.98 * config.travel.max_off_road_m
        )
    if config.stations:
        survey.inputs["stations"] = read_stations(config.stations, reach=reach)
    if config.hospitals:
        survey.inputs["hospitals"] = read_hospitals(config.hospitals, reach=reach)


def _summarise_fixes(
    settings: GpsSettings, timezone: str, files: Mapping[str, Path]
) -> Ingested[pd.DataFrame]:
    """Years of traces do not fit in memory, so each batch leaves its extremes and counts by day."""
    source = Source("gps", settings, GPS_ROLES, files)
    parse = functools.partial(parse_fixes, settings=settings, timezone=timezone)
    usable, kept = np.zeros((2, len(source.ledger.files)), dtype=np.int64)
    summaries, statuses, is_on_mission = [], set(), False
    for file in range(len(usable)):
        for fixes in source.read_file(file, parse):
            usable[file] += len(fixes)
            is_repeat = fixes.duplicated(["vehicle_id", "recorded_at"]) & (fixes["repeats_after_s"] == 0)
            kept[file] += (~is_repeat).sum()
            statuses.update(fixes["status"].dropna().unique())
            is_on_mission |= bool(fixes["on_mission"].any())
            fixes["recorded_at"] = fixes["recorded_at"].dt.tz_localize("UTC")
            days = fixes[["recorded_at", "lon", "lat"]].groupby(
                wall_clock(fixes["recorded_at"], timezone).normalize()
            )
            summaries += [days.min().assign(rows=days.size()), days.max().assign(rows=0)]
    if not summaries:
        raise source.ledger.refusal()
    if not is_on_mission:
        raise no_mission_error(settings, statuses)
    return source.ledger.settle(pd.concat(summaries), rows_usable=usable, rows_kept=kept)


def _check_rejects(survey: Survey, result: Ingested[Any]) -> None:
    counts, rejected, limits = result.counts, result.rejected, survey.config.checks
    source = counts["source"].iloc[0]
    shares = counts.assign(bad=counts["rows_rejected"], wanted=counts["rows_read"] - counts["rows_filtered"])
    shares = shares.set_index("file")[["bad", "wanted"]]
    shares = pd.concat([shares, shares.sum().to_frame(source).T])
    over = shares[is_over_share(shares, limits.max_rejected_share, limits.min_bad_rows)]
    if not over.empty:
        where, (bad, wanted) = over.index[0], over.iloc[0]
        own = rejected if where == source else rejected[rejected["file"] == where]
        first = own[own["reason"] == own["reason"].mode().iloc[0]].iloc[0]
        at = f"{first['file']}, line {first['line']}"
        message = too_many_rejects(where, bad, wanted, reason=first["reason"], first=at, limits=limits)
        survey.refusals.append(Concern("many_rejects", message))
    elif len(rejected) > _NOTABLE_REJECTS * shares["wanted"].iloc[-1]:
        survey.concerns.append(Concern("many_rejects", some_rejects(counts, rejected)))


def _check_split(survey: Survey) -> None:
    config, received_at = survey.config, survey.table("calls")["received_at"]
    try:
        survey.days = choose_split(received_at, config.evaluation, config.timezone).to_days(config.timezone)
    except InputError as error:
        survey.concerns.append(Concern("split", f"{error} `ems run --select calls` needs no split."))
        return
    survey.concerns += filter(None, [thin_evaluation_days(received_at, survey.days)])


def _check_days(survey: Survey) -> None:
    counts = {}
    if (calls := survey.table("calls")) is not None:
        days = wall_clock(calls["received_at"], survey.config.timezone).normalize()
        is_stray = stray_calls(calls["received_at"]).to_numpy()
        counts["calls"] = days[~is_stray].value_counts()
        survey.concerns += filter(None, [stray_dates(calls["received_at"], survey.config.timezone)])
    if (fixes := survey.table("gps")) is not None:
        counts["gps_fixes"] = fixes["rows"].groupby(level=0).sum()
    survey.concerns += filter(None, (missing_days(by_day, table) for table, by_day in counts.items()))


def _check_places(survey: Survey, segments: gpd.GeoDataFrame) -> None:
    travel = survey.config.travel
    router, _ = build_router(segments, None, travel)
    for source in ("stations", "hospitals"):
        try:
            if source in survey.inputs:
                snap_facilities(router, survey.table(source), travel, section=source)
        except InputError as error:
            survey.refusals.append(Concern("far_from_roads", str(error)))
    if (calls := survey.table("calls")) is not None:
        off_road_m = router.snap(calls["lon"], calls["lat"]).off_road_m
        if far := calls_far_from_roads(off_road_m, travel, tolerated=_NOTABLE_OFF_ROAD):
            message = f"{far}. Check that the roads cover the region."
            survey.concerns.append(Concern("far_from_roads", message))


def _check_fleet(survey: Survey) -> None:
    try:
        check_service(survey.config)
    except InputError as error:
        survey.refusals.append(Concern("fleet", str(error)))
