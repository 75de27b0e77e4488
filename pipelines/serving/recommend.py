"""Recommendations from the published warehouse, which is read once and again when a run publishes."""

import threading
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ems_features.errors import InputError
from ems_features.local_time import SLOT_S
from ems_features.periods import week_table
from ems_features.time_zones import packaged_zone
from models.recommend.advice import advise
from models.recommend.answer import Age, Recommendation
from models.recommend.drives import FacilityTimes
from models.recommend.outlook import Outlook
from models.recommend.policies import Policies
from models.recommend.region import Facilities, Region, example_state
from models.recommend.state import FleetState
from pipelines.config.file import ConfigFile
from pipelines.config.schema import Config
from pipelines.serving.age import as_of_now
from pipelines.serving.erased_calls import ERASED_NOTE, has_lost_training_calls, service_from_counts
from pipelines.serving.published import POLICY_READS, PublishedModel, open_model
from pipelines.serving.snapshot import Snapshot, open_consistent
from pipelines.serving.trained_config import trained_config
from pipelines.stages.shared.router import load_router
from pipelines.stages.shared.service import load_service, service_settings
from pipelines.stages.shared.stored_policies import read_parameters
from warehouse.snapshots import LINK_NAME
from warehouse.tables.demand import ARRIVAL_FORECASTS, EVALUATION_DAYS, EVALUATION_FORECASTS, FORECAST_MODEL
from warehouse.tables.inputs import HOSPITALS, STATIONS
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.policies import POLICIES, POLICY_RESULTS
from warehouse.tables.service import SERVICE_FITS, SERVICE_TIMES
from warehouse.tables.speeds import ROAD_SPEEDS

_FORECAST_READS = (STATIONS, FORECAST_MODEL, ARRIVAL_FORECASTS)
# A region is read again only when one of these has changed, which new calls alone do not do.
_REGION_TABLES = (
    *(ROAD_SEGMENTS, ROAD_SPEEDS, STATIONS, HOSPITALS),
    *(EVALUATION_DAYS, EVALUATION_FORECASTS, SERVICE_TIMES, SERVICE_FITS, POLICIES, POLICY_RESULTS),
)
# An issue that was replaced before its half hour came into sight can never be the one in force.
_ISSUES_IN_FORCE = """
    SELECT station_id, slot_start, issued_at, learned_until, expected_calls FROM arrival_forecasts
    WINDOW issues AS (PARTITION BY station_id, slot_start ORDER BY issued_at)
    QUALIFY coalesce(lead(issued_at) OVER issues, 'infinity') > slot_start - to_seconds(?)
"""


class _Loaded(NamedTuple):
    stamps: object
    config: Config
    region_key: object
    region: Region
    outlook: Outlook
    snapshot: str
    age: Age
    notes: list[str]


class Recommender:
    """Gives advice from a store, reloading when the config or the snapshot changes. Threads may share one."""

    def __init__(self, config_file: ConfigFile) -> None:
        self._config_file = config_file
        self._loaded: _Loaded | None = None
        self._lock = threading.Lock()

    def recommend(self, state: FleetState, policy: str | None) -> Recommendation:
        """Placements and move-ups for the state, under the named policy or else the recommended one."""
        with self._lock:
            loaded = self._current()
            answer = advise(state, loaded.region, loaded.outlook, policy=policy, snapshot=loaded.snapshot)
        answer["notes"] += loaded.notes
        answer["model"] = as_of_now(loaded.age)
        return answer

    def example(self, policy: str | None) -> dict[str, Any]:
        """A valid fleet state for the region at the present time, as JSON values."""
        with self._lock:
            return example_state(self._current().region, datetime.now(UTC), policy)

    def published(self) -> tuple[Region, Outlook]:
        """The region and the forecasts on which advice now rests."""
        with self._lock:
            loaded = self._current()
        return loaded.region, loaded.outlook

    def _current(self) -> _Loaded:
        if self._loaded is None or self._loaded.stamps != self._stamps(self._loaded.config):
            self._loaded = self._load(self._loaded)
        return self._loaded

    def _stamps(self, config: Config) -> object:
        return _stamp(self._config_file.path), _stamp(config.store / LINK_NAME)

    def _load(self, earlier: _Loaded | None) -> _Loaded:
        config = self._config_file.load()
        # Taken first, so that a snapshot published meanwhile is noticed at the next call.
        stamps = self._stamps(config)
        with open_model(config, POLICY_READS) as published:
            snapshot, is_erased = published.snapshot, has_lost_training_calls(published.run)
            hashes = [snapshot.content_hash(table) for table in _REGION_TABLES]
            key = (service_settings(published.config), published.config.timezone, is_erased, hashes)
            is_same = earlier and earlier.region_key == key
            region = earlier.region if earlier and is_same else _load_region(published, is_erased=is_erased)
            outlook, age = _latest_outlook(published, region), published.policy_age()
            notes = published.notes + [ERASED_NOTE] * is_erased
            return _Loaded(stamps, config, key, region, outlook, snapshot.name, age, notes)


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _load_region(published: PublishedModel, *, is_erased: bool) -> Region:
    run, config, settings = published.run, published.config, service_settings(published.config)
    if is_erased:
        service = service_from_counts(run, published.snapshot.connection, settings)
    else:
        service = load_service(run, settings)
    router, periods = load_router(run, config.travel)
    stations = run.read(STATIONS)
    hospitals = run.read(HOSPITALS) if run.has(HOSPITALS) else stations[:0].assign(hospital_id="")
    return Region(
        world=service.world,
        zone=packaged_zone(config.timezone),
        stations=Facilities(stations, "station"),
        hospitals=Facilities(hospitals, "hospital"),
        drives=FacilityTimes(run.read(ROAD_SEGMENTS), router, pd.concat([stations, hospitals])),
        period_of_week_slot=week_table(periods).ravel(),
        max_off_road_m=config.travel.max_off_road_m,
        demand_scale=config.demand.scale,
        policies=Policies(service.training(), read_parameters(run.read(POLICIES)), run.read(POLICY_RESULTS)),
    )


def _latest_outlook(published: PublishedModel, region: Region) -> Outlook:
    """The newest forecasts, which may be from a later snapshot than the policies if its stations match."""
    own, config = published.snapshot, published.config
    if not own.is_latest:
        with suppress(InputError), open_consistent(config.store, lambda _: _FORECAST_READS) as other:
            if (
                other.name > own.name
                and other.content_hash(STATIONS) == own.content_hash(STATIONS)
                and trained_config(other.connection, config).timezone == config.timezone
            ):
                return _load_outlook(other, config, region)
    return _load_outlook(own, config, region)


def _load_outlook(snapshot: Snapshot, config: Config, region: Region) -> Outlook:
    # The gain policies look at the next half hour, and the score network as far as it is set to.
    slot_count = max(2, config.policies.score_network.future_slots)
    issued = snapshot.query(_ISSUES_IN_FORCE, [slot_count * SLOT_S])
    if snapshot.fault([ARRIVAL_FORECASTS]):
        issued = issued[:0]
    return Outlook(issued, snapshot.read(FORECAST_MODEL), region.stations.ids, region.zone, slot_count)
