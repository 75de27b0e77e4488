"""The simulated service, loaded from the warehouse for the stages that train and evaluate on it."""

from dataclasses import dataclass, replace
from datetime import date
from typing import TYPE_CHECKING, NamedTuple

import h3
import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.errors import InputError
from ems_features.ingest.sites import read_stations
from ems_features.local_time import instants_after, seconds_since, slot_of_day, slot_starts
from ems_features.network.router import Router
from ems_features.network.settings import TravelSettings
from ems_features.periods import period_index
from ems_features.zones import zone_ids
from models.evaluation import Trial
from models.generators.demand import calls_to_simulate
from models.generators.settings import DemandSettings
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.simulator.build import build_world, describe_slots
from models.simulator.fleet import FleetSettings, resolve_fleet
from models.simulator.rules import Rules
from models.simulator.service_times import fit_service_times
from models.simulator.world import World
from models.split import Split
from pipelines.precompile import wait_for_compiler
from pipelines.stage import StageRun
from pipelines.stage_support.call_history import load_calls, load_history, load_rates
from pipelines.stages.network import ROUTER_OPTIONAL_READS, ROUTER_READS, load_router
from warehouse.tables.demand import EVALUATION_DAYS, EVALUATION_FORECASTS
from warehouse.tables.inputs import CALLS, HOSPITALS, STATIONS, UNIT_RESPONSES
from warehouse.tables.network import CALL_STATIONS, TRAVEL_TIMES, ZONES
from warehouse.tables.service import DRIVE_CALIBRATION, SERVICE_TIMES

if TYPE_CHECKING:
    from pipelines.config import Config

UNCALIBRATED_READS = (
    *ROUTER_READS,
    CALLS,
    CALL_STATIONS,
    UNIT_RESPONSES,
    STATIONS,
    ZONES,
    TRAVEL_TIMES,
    EVALUATION_DAYS,
    EVALUATION_FORECASTS,
    SERVICE_TIMES,
)
SERVICE_READS = (*UNCALIBRATED_READS, DRIVE_CALIBRATION)
SERVICE_OPTIONAL_READS = (*ROUTER_OPTIONAL_READS, HOSPITALS)

# The last calls are still being served after the last test day has ended.
_OVERRUN = pd.Timedelta(days=1)


class ServiceSettings(NamedTuple):
    travel: TravelSettings
    fleet: FleetSettings
    rules: Rules
    policies: PolicySettings
    priorities: tuple[str, ...]
    seed: int
    demand: DemandSettings = DemandSettings()


def service_settings(config: "Config") -> ServiceSettings:
    return ServiceSettings(
        config.travel,
        config.fleet,
        config.rules,
        config.policies,
        priority_names(config),
        config.evaluation.seed,
        config.demand,
    )


def priority_names(config: "Config") -> tuple[str, ...]:
    """One for each `priority_rank`."""
    ranked = (config.calls.priorities or config.calls.critical) if config.calls else ()
    return (*ranked, "other") if ranked else ("all",)


def check_service(config: "Config") -> None:
    """The mistakes in [fleet] and [rules] that show without running anything."""
    rules, fleet, ranked = config.rules, config.fleet, priority_names(config)[:-1]
    if not ranked and (rules.queue == "priority" or rules.diversion or rules.targets_s):
        raise InputError(
            "A queue by priority, diversion and rules.targets_s need priorities. "
            "List the codes in calls.priorities, most urgent first."
        )
    if unknown := sorted(set(rules.targets_s) - set(ranked)):
        raise InputError(
            f"rules.targets_s names {', '.join(unknown)}, but calls.priorities has only {', '.join(ranked)}. "
            "Use those codes, or add it there."
        )
    if config.stations and (fleet.shifts or fleet.current_plan or fleet.capacity or fleet.capacities):
        stations = read_stations(config.stations).table
        resolve_fleet(fleet, stations, timezone=config.timezone, first_day=date(2024, 1, 1), day_count=7)


@dataclass(frozen=True)
class Service:
    """A world, with the ids and dates that its indices and seconds stand for."""

    world: World
    split: Split
    test_day_edges_s: Floats
    calls: pd.DataFrame
    """A row for each site."""
    hospital_ids: list[str]
    settings: ServiceSettings

    def instants(self, seconds: Floats | pd.Series) -> pd.DatetimeIndex:
        return instants_after(np.asarray(seconds), self.split.train_start)

    def training(self) -> Training:
        end_s = float(self.test_day_edges_s[0])
        return Training.before(end_s, self.world, settings=self.settings.policies, seed=self.settings.seed)

    def trial(self, replications: int) -> Trial:
        return Trial(self.world, self.test_day_edges_s, replications, self.settings.seed)


def load_service(run: StageRun, settings: ServiceSettings) -> Service:
    """For a stage that reads `SERVICE_READS` and `SERVICE_OPTIONAL_READS`."""
    days = run.read(EVALUATION_DAYS)
    split, stations = Split.from_days(days), run.read(STATIONS)
    router, periods = load_router(run, settings.travel)
    no_hospitals = pd.DataFrame({"hospital_id": [], "lon": [], "lat": []})
    hospitals = run.read(HOSPITALS) if run.has(HOSPITALS) else no_hospitals
    calls = load_calls(run, split.train_start, split.test_end)
    training_calls = calls[split.in_training(calls["received_at"])]
    zones = known_zones(run, router, training_calls)
    if not settings.demand.is_as_recorded:
        history, _ = load_history(run, split, calls, zones)
        test_slots = slot_starts(split.test_start, split.test_end)
        calls = calls_to_simulate(history, calls, test_slots, settings.demand, seed=settings.seed)
        calls["received_s"] = seconds_since(calls["received_at"], split.train_start)
    slots = slot_starts(split.train_start, split.test_end + _OVERRUN)
    place_ids = [*stations["station_id"], *hospitals["hospital_id"], *zones["zone_id"]]
    first_day = pd.Timestamp(days["day"].min()).date()
    world = build_world(
        router=router,
        stations=stations,
        hospitals=hospitals,
        zones=zones,
        table_s=_travel_table(run, place_ids, periods),
        calls=calls,
        expected_calls=load_rates(run, split).to_numpy() * settings.demand.scale,
        slots=describe_slots(period_index(slots, run.timezone, periods), slot_of_day(slots, run.timezone)),
        rules=settings.rules,
        fleet=resolve_fleet(
            settings.fleet, stations, timezone=run.timezone, first_day=first_day, day_count=len(days) + 7
        ),
        service_times=fit_service_times(settings.rules, training_calls, len(settings.priorities)),
    )
    if run.has(DRIVE_CALIBRATION) and len(factors := run.read(DRIVE_CALIBRATION)["factor"]):
        world = replace(world, drive_factor=factors.to_numpy())
    test_days = days[days["role"] == "test"]
    edges_s = seconds_since(pd.DatetimeIndex([*test_days["starts_at"], split.test_end]), split.train_start)
    wait_for_compiler()
    return Service(world, split, edges_s, calls, list(hospitals["hospital_id"]), settings)


def known_zones(run: StageRun, router: Router, training_calls: pd.DataFrame) -> pd.DataFrame:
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
