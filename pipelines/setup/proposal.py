"""Drafting a config: each input is recognised from a sample, and then read as the draft would have it."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ems_features.errors import InputError
from ems_features.ingest.formats.files import find_files
from ems_features.ingest.formats.osm import is_osm
from ems_features.ingest.kinds import TIME_ROLES
from ems_features.ingest.parsing.columns import CALL_ROLES, GPS_ROLES, PLACE_ROLES, Roles, column_names
from ems_features.ingest.settings import CallSettings, SourceSettings
from ems_features.ingest.sources.calls import CallTables, read_calls, read_unit_rows
from ems_features.ingest.sources.gps import parse_fixes
from ems_features.ingest.sources.pois import POI_ROLES
from ems_features.ingest.sources.roads import ROAD_ROLES, read_roads
from ems_features.ingest.sources.sites import read_hospitals, read_stations, site_roles
from ems_features.ingest.sources.source import Source
from ems_features.recognise import guess as mapping
from ems_features.recognise import inputs
from ems_features.recognise.coordinates import keeps_time_of, zone_at
from ems_features.recognise.guess import Guess, Trust
from ems_features.recognise.inputs import guess_encoding
from ems_features.recognise.priorities import Urgency, listable_codes, priority_order
from ems_features.recognise.sample import Sample, read_sample
from ems_features.recognise.units import guess_dispatch_en_route, jobs_of, keep_ambulances, unit_type_columns
from pipelines.checks.plausibility import Concern, call_concerns
from pipelines.checks.unit_records import unit_concerns
from pipelines.config.schema import Config, validate
from pipelines.setup.draft import Draft
from pipelines.setup.sizing import guess_fleet, guess_replications, guess_roster, guess_split

TABLE_ROLES: Mapping[str, Roles] = {
    "calls": CALL_ROLES,
    "gps": GPS_ROLES,
    "stations": site_roles("station"),
    "hospitals": site_roles("hospital"),
    "pois": POI_ROLES,
}
# For these roles even an obvious column name is checked, as a wrong column would change results unnoticed.
_REVIEWED_ROLES = {
    "calls": {"id", "point", "received_at", "dispatched_at", "en_route_at", "left_scene_at", "available_at"}
}
# These values let rows be counted and dated while the user has yet to settle the true setting.
_PLACEHOLDERS = {"crs": "EPSG:3857", "day_first": True}


class Proposal:
    """Fills in a draft that has the inputs' paths. Raises `InputError` for an input that cannot be used."""

    def __init__(self, draft: Draft, file: Path) -> None:
        self._draft, self._file = draft, file
        self.concerns: list[Concern] = []

    def complete(self) -> None:
        """Propose every key that can be guessed, and collect warnings in `concerns`."""
        config = self._config()
        if config.roads and not is_osm(config.roads.path):
            columns, keys = inputs.recognise_roads(
                read_sample("roads", config.roads, ROAD_ROLES), config.roads
            )
            self._draft.propose(("roads",), keys)
            self._draft.propose(("roads", "columns"), columns)
        elif config.roads:
            find_files(config.roads.path, "roads")
        samples = {
            source: self._sample(source)
            for source in TABLE_ROLES
            if source in self._draft.values() and not is_osm(getattr(config, source).path)
        }
        stated_zone = self._draft.values().get("timezone")
        located = {
            source: inputs.locate(source, sample, getattr(config, source), stated_zone)
            for source, sample in samples.items()
        }
        centre = next((place.centre for place in located.values() if place.centre), None)
        if config.roads and not (centre or stated_zone):
            lon, lat = np.median(read_roads(config.roads).table.get_coordinates(), axis=0)
            centre = float(lon), float(lat)
        if centre and not stated_zone and (zone := zone_at(*centre)):
            self._draft.propose((), {"timezone": Guess(zone, Trust.GUESS, "from the places")})
        for source, sample in samples.items():
            self._recognise(source, sample, located[source].found)
        self._read_inputs(samples)
        self._settle_zone(centre)

    def lacking(self) -> list[str]:
        """The inputs that the draft lacks and that are needed to evaluate policies."""
        config = self._config()
        return [source for source in ("calls", "roads", "stations") if getattr(config, source) is None]

    def _config(self) -> Config:
        values: dict[str, Any] = {"timezone": "UTC"} | self._draft.values()
        for key in self._draft.marked(Trust.OPEN):
            source, _, name = key.partition(".")
            if name in _PLACEHOLDERS:
                values[source][name] = _PLACEHOLDERS[name]
        values["store"] = self._file.parent / str(values.get("store", "store"))
        for section in values.values():
            if isinstance(section, dict) and "path" in section:
                section["path"] = self._file.parent / Path(str(section["path"])).expanduser()
        return validate(values, self._file)

    def _sample(self, source: str) -> Sample:
        sample = read_sample(source, getattr(self._config(), source), TABLE_ROLES[source])
        if not (encoding := guess_encoding(sample)):
            return sample
        self._draft.propose((source,), {"encoding": encoding})
        return read_sample(source, getattr(self._config(), source), TABLE_ROLES[source])

    def _recognise(self, source: str, sample: Sample, place: inputs.Recognised) -> None:
        config = self._config()
        settings: SourceSettings = getattr(config, source)
        if source in TIME_ROLES:
            recognise = inputs.recognise_calls if source == "calls" else inputs.recognise_gps
            columns, keys = recognise(sample, settings, config.timezone)
        else:
            columns, keys = inputs.recognise_sites(sample, source)
        is_place_given = bool(settings.columns.keys() & PLACE_ROLES)
        columns = mapping.reconcile(
            columns | place.columns, sample, TABLE_ROLES[source], judged=_REVIEWED_ROLES.get(source, set())
        )
        if source not in TIME_ROLES:
            columns = mapping.without_obvious(columns, sample, TABLE_ROLES[source])
        given = set(settings.columns.values())
        free = {
            role: guess
            for role, guess in columns.items()
            if not (is_place_given and role in PLACE_ROLES)
            and not (column_names(guess.value) and guess.value in given)
        }
        self._draft.propose((source, "columns"), free)
        if "day_first" in keys and self._shows_date_order(source):
            del keys["day_first"]
        self._draft.propose((source,), place.keys | keys)

    def _shows_date_order(self, source: str) -> bool:
        """Whether the whole input shows if days or months come first, which its sample may not."""
        try:
            Source(source, getattr(self._config(), source), TABLE_ROLES[source]).is_day_first(0)
        except InputError:
            return False
        return True

    def _read_inputs(self, samples: Mapping[str, Sample]) -> None:
        config, capacity = self._config(), None
        if config.gps:
            source = Source("gps", config.gps, GPS_ROLES)
            parse = functools.partial(parse_fixes, settings=config.gps, timezone=config.timezone)
            files = range(len(source.ledger.files))
            if next((frame for file in files for frame in source.read_file(file, parse)), None) is None:
                raise source.ledger.refusal()
        if config.hospitals and "hospitals" in samples:
            read_hospitals(config.hospitals)
        if config.stations and ("stations" in samples or config.fleet.capacity):
            stations, own = read_stations(config.stations).table, config.fleet.capacities
            if config.fleet.capacity:
                capacity = config.fleet.capacity * (len(stations) - len(own)) + sum(own.values())
        if config.calls:
            self._keep_ambulances(config.calls, config.timezone, samples["calls"])
            self._read_calls(capacity)

    def _keep_ambulances(self, settings: CallSettings, timezone: str, sample: Sample) -> None:
        if self._draft.is_given("calls", "keep"):
            return
        unit = settings.columns.get("unit_id")
        if columns := unit_type_columns(sample, unit if isinstance(unit, str) else None):
            rows, types = read_unit_rows(settings, columns, timezone=timezone)
            if keep := keep_ambulances(jobs_of(rows), types):
                self._draft.propose(("calls",), {"keep": keep})

    def _read_calls(self, capacity: int | None) -> None:
        config = self._config()
        assert config.calls
        tables = read_calls(config.calls, timezone=config.timezone).table
        if not self._draft.is_given("calls", "priorities"):
            codes = listable_codes(tables.calls["priority"])
            self._draft.propose(("calls",), priority_order(codes, Urgency(*tables)))
        split = guess_split(tables.calls["received_at"], config.timezone, config.evaluation)
        self._draft.propose(("evaluation",), split)
        test_days = self._config().evaluation.test_days
        self._draft.propose(
            ("evaluation",), guess_replications(tables.calls["received_at"], config.timezone, test_days)
        )
        if not config.fleet.is_given:
            self._choose_fleet(tables, capacity)
        if en_route := guess_dispatch_en_route(tables.unit_responses):
            self._draft.propose(("rules",), {"dispatch_en_route": en_route})
        if not self._draft.marked(Trust.OPEN) and (settings := self._config().calls):
            self.concerns += call_concerns(tables.calls, config.timezone, settings)
            self.concerns += unit_concerns(tables, settings)

    def _choose_fleet(self, tables: CallTables, capacity: int | None) -> None:
        config = self._config()
        roster = guess_roster(tables.unit_responses, config.timezone, config.evaluation)
        if roster.applies:
            self._draft.propose(("fleet",), {"roster": roster})
            return
        evidence = (
            f"No roster can be inferred. {roster.why}",
            "So the same number is assumed on duty at all hours.",
        )
        sizes = guess_fleet(tables, config.timezone, capacity)._replace(evidence=evidence)
        self._draft.propose(("fleet",), {"ambulances": sizes})

    def _settle_zone(self, centre: tuple[float, float] | None) -> None:
        timezone = self._draft.values().get("timezone")
        if timezone is None:
            why = "the region's time zone, which the files' places do not tell"
            self._draft.propose((), {"timezone": Guess("Area/City", Trust.OPEN, why)})
        elif centre and (there := zone_at(*centre)) and not keeps_time_of(*centre, timezone):
            message = f"The places lie in {there}, whose clocks are not those of {timezone}. Check timezone."
            self.concerns.append(Concern("time_zone", message))
