"""The simulated service, loaded from the warehouse for the stages that train and evaluate on it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import h3
import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.local_time import SLOT_S, seconds_since, slot_starts
from ems_features.network.router import Router
from ems_features.network.settings import TravelSettings
from ems_features.periods import period_index
from ems_features.zones import zone_ids
from models.evaluation import Trial
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.simulator.rules import FleetSettings, Rules
from models.simulator.world import World, build_world
from models.split import Split
from pipelines.precompile import wait_for_compiler
from pipelines.stage import StageRun
from pipelines.stages.network import ROUTER_OPTIONAL_READS, ROUTER_READS, load_router
from warehouse.tables.demand import ARRIVAL_FORECASTS, EVALUATION_DAYS
from warehouse.tables.inputs import CALLS, HOSPITALS, STATIONS
from warehouse.tables.network import TRAVEL_TIMES, ZONES

if TYPE_CHECKING:
    from pipelines.config import Config

SERVICE_READS = (*ROUTER_READS, CALLS, STATIONS, ZONES, TRAVEL_TIMES, EVALUATION_DAYS, ARRIVAL_FORECASTS)
SERVICE_OPTIONAL_READS = (*ROUTER_OPTIONAL_READS, HOSPITALS)

# The last calls are still being served after the last test day has ended.
_OVERRUN = pd.Timedelta(days=1)


class ServiceSettings(NamedTuple):
    travel: TravelSettings
    fleet: FleetSettings
    rules: Rules
    policies: PolicySettings
    seed: int


def service_settings(config: "Config") -> ServiceSettings:
    return ServiceSettings(config.travel, config.fleet, config.rules, config.policies, config.evaluation.seed)


@dataclass(frozen=True)
class Service:
    """A world, with the ids and dates that its indices and seconds stand for."""

    world: World
    split: Split
    calls: pd.DataFrame
    """A row for each site."""
    hospital_ids: list[str]
    settings: ServiceSettings

    def seconds(self, instant: pd.Timestamp) -> float:
        return float((instant - self.split.train_start).total_seconds())

    def training(self) -> Training:
        return Training.before(
            self.seconds(self.split.test_start),
            self.world,
            fleet_sizes=self.settings.fleet.ambulances or (self.world.station_count,),
            settings=self.settings.policies,
            seed=self.settings.seed,
        )

    def trial(self, replications: int) -> Trial:
        start_s, end_s = self.seconds(self.split.test_start), self.seconds(self.split.test_end)
        return Trial(self.world, start_s, end_s, self.world.rules.warm_up_s, replications, self.settings.seed)


def load_service(run: StageRun, settings: ServiceSettings) -> Service:
    """For a stage that reads `SERVICE_READS` and `SERVICE_OPTIONAL_READS`."""
    split = Split.from_days(run.read(EVALUATION_DAYS))
    router, periods = load_router(run, settings.travel)
    stations = run.read(STATIONS)
    no_hospitals = pd.DataFrame({"hospital_id": [], "lon": [], "lat": []})
    hospitals = run.read(HOSPITALS) if run.has(HOSPITALS) else no_hospitals
    calls = run.read(
        CALLS, where="received_at >= ? AND received_at < ?", values=[split.train_start, split.test_end]
    )
    calls = calls.sort_values(["received_at", "call_id"], ignore_index=True)
    calls["received_s"] = seconds_since(calls["received_at"], split.train_start)
    zones = _known_zones(run, router, calls[split.in_training(calls["received_at"])])
    expected_calls = _expected_calls(run, stations, split)
    place_ids = [*stations["station_id"], *hospitals["hospital_id"], *zones["zone_id"]]
    world = build_world(
        router=router,
        stations=stations,
        hospitals=hospitals,
        zones=zones,
        table_s=_travel_table(run, place_ids, periods),
        calls=calls,
        expected_calls=expected_calls,
        period_of_slot=period_index(
            slot_starts(split.train_start, split.test_end + _OVERRUN), run.timezone, periods
        ),
        rules=settings.rules,
    )
    wait_for_compiler()
    return Service(world, split, calls, list(hospitals["hospital_id"]), settings)


def _known_zones(run: StageRun, router: Router, training_calls: pd.DataFrame) -> pd.DataFrame:
    """The zones with a junction or a training call. One added by a later call must not sway training."""
    zones = run.read(ZONES, ["zone_id", "lon", "lat"])
    resolution = h3.get_resolution(zones["zone_id"].iloc[0])
    known = {*zone_ids(router.node_lon, router.node_lat, resolution), *training_calls["zone_id"]}
    return zones[zones["zone_id"].isin(known)].sort_values("zone_id")


def _travel_table(run: StageRun, place_ids: list[str], periods: tuple[str, ...]) -> Floats:
    table_s = np.full((len(periods), len(place_ids), len(place_ids)), np.nan, dtype=np.float32)
    for number, period in enumerate(periods):
        cells = run.query(
            """
            WITH places AS (SELECT unnest(?) AS id, unnest(range(?))::INTEGER AS number)
            SELECT origins.number AS origin, destinations.number AS destination, travel_s
            FROM travel_times
            JOIN places AS origins ON origins.id = origin_id
            JOIN places AS destinations ON destinations.id = destination_id
            WHERE period = ?
            """,
            [place_ids, len(place_ids), period],
        )
        table_s[number, cells["origin"], cells["destination"]] = cells["travel_s"]
    if np.isnan(table_s).any():
        raise RuntimeError("travel_times lacks some pairs of stations, hospitals and zones")
    return table_s


def _expected_calls(run: StageRun, stations: pd.DataFrame, split: Split) -> Floats:
    """[slot, station], over the training and test days. Later rates have learned from the test days."""
    forecasts = run.read(
        ARRIVAL_FORECASTS,
        where="slot_start >= ? AND slot_start < ?",
        values=[split.train_start, split.test_end],
    )
    forecasts["slot"] = (seconds_since(forecasts["slot_start"], split.train_start) // SLOT_S).astype(int)
    rates = forecasts.pivot(index="slot", columns="station_id", values="expected_calls")
    return np.asarray(rates.loc[np.arange(len(rates)), stations["station_id"]])
