"""The simulated service, loaded from the warehouse for the stages that train and evaluate on it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import TYPE_CHECKING, NamedTuple

import h3
import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.errors import InputError
from ems_features.ingest.sources.sites import read_hospitals, read_stations
from ems_features.local_time import instants_after, seconds_since, slot_of_day, slot_starts
from ems_features.network.router import Router
from ems_features.network.settings import TravelSettings
from ems_features.periods import period_index
from ems_features.zones import zone_ids
from models.evaluation.replay import Trial
from models.generators.demand import calls_to_simulate
from models.generators.settings import DemandSettings
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.service.fitted import LIKELIEST, FleetLayout, ServiceFit, with_fit
from models.service.records import UnitRecords
from models.simulator.build import build_world, describe_slots
from models.simulator.fleet import FleetSettings, StationNames, resolve_fleet
from models.simulator.rules import Rules
from models.simulator.service_times import fit_service_times
from models.simulator.world import World
from models.split import Split
from pipelines.engine.stage import StageRun
from pipelines.stages.shared.call_history import load_calls, load_history, load_rates, load_records
from pipelines.stages.shared.router import ROUTER_OPTIONAL_READS, ROUTER_READS, load_router
from pipelines.stages.shared.stored_policies import read_arrays
from warehouse.tables.demand import EVALUATION_DAYS, EVALUATION_FORECASTS
from warehouse.tables.inputs import CALLS, HOSPITALS, STATIONS, UNIT_RESPONSES
from warehouse.tables.network import CALL_STATIONS, TRAVEL_TIMES, ZONES
from warehouse.tables.service import SERVICE_FITS, SERVICE_TIMES

if TYPE_CHECKING:
    from pipelines.config.schema import Config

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
SERVICE_READS = (*UNCALIBRATED_READS, SERVICE_FITS)
SERVICE_OPTIONAL_READS = (*ROUTER_OPTIONAL_READS, HOSPITALS)

# The last calls are still being served after the last test day has ended.
_OVERRUN = pd.Timedelta(days=1)


class ServiceSettings(NamedTuple):
    """The sections of the config that the simulated service depends on."""

    travel: TravelSettings
    fleet: FleetSettings
    rules: Rules
    policies: PolicySettings
    priorities: tuple[str, ...]
    seed: int
    demand: DemandSettings = DemandSettings()


def service_settings(config: "Config") -> ServiceSettings:
    """The config's `ServiceSettings`."""
    return ServiceSettings(
        config.travel,
        config.fleet,
        config.rules,
        config.policies.weighing(priority_names(config)),
        priority_names(config),
        config.evaluation.seed,
        config.demand,
    )


def priority_names(config: "Config") -> tuple[str, ...]:
    """The name of each `priority_rank`. The last is "other", or "all" if no priorities are listed."""
    ranked = (config.calls.priorities or config.calls.critical) if config.calls else ()
    return (*ranked, "other") if ranked else ("all",)


def check_service(config: "Config") -> None:
    """Raise `InputError` for a mistake in [fleet] or [rules] that shows without running anything."""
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
    if rules.hospital_shares:
        if not config.hospitals:
            raise InputError("rules.hospital_shares needs the hospitals. Add [hospitals], or remove it.")
        hospital_shares(rules, read_hospitals(config.hospitals).table)


def hospital_shares(rules: Rules, hospitals: pd.DataFrame) -> Floats | None:
    """Each hospital's share by `rules.hospital_shares`, scaled to add up to 1; None if that is not set."""
    if not rules.hospital_shares:
        return None
    names, shares = StationNames(hospitals, "hospital"), np.zeros(len(hospitals))
    for given, share in rules.hospital_shares.items():
        shares[names.number(given, "rules.hospital_shares")] += share
    if not shares.any():
        raise InputError("rules.hospital_shares are all 0. Give at least one hospital a share.")
    return np.asarray(shares / shares.sum())


@dataclass(frozen=True)
class Service:
    """The simulator's `World`, with the ids and dates that its indices and seconds stand for."""

    world: World
    split: Split
    test_day_edges_s: Floats
    calls: pd.DataFrame
    """A row for each site."""
    hospitals: pd.DataFrame
    settings: ServiceSettings
    layout: FleetLayout
    """Under a recorded roster, its settings hold the inferred shifts."""
    router: Router
    records: UnitRecords
    other_fits: Mapping[str, ServiceFit] = field(default_factory=dict)

    def instants(self, seconds: Floats | pd.Series) -> pd.DatetimeIndex:
        """The simulator's seconds as timestamps."""
        return instants_after(np.asarray(seconds), self.split.train_start)

    def training(self) -> Training:
        """The training days, for fitting policies."""
        end_s = float(self.test_day_edges_s[0])
        return Training.before(end_s, self.world, settings=self.settings.policies, seed=self.settings.seed)

    def trial(self, replications: int) -> Trial:
        """The test days, to be replayed that many times."""
        return Trial(self.world, self.test_day_edges_s, replications, self.settings.seed)

    def with_fits(self, fits: Mapping[str, ServiceFit]) -> "Service":
        """A copy as fitted to the records. `fits` holds `LIKELIEST` and its variations."""
        world, layout = with_fit(
            self.world, fits[LIKELIEST], replace(self.layout, settings=self.settings.fleet)
        )
        # If the user set the fleet, only the drives are uncertain.
        others = {
            name: fit
            for name, fit in fits.items()
            if name != LIKELIEST and (world.fleet.practice or name.startswith(("slope", "return")))
        }
        return replace(self, world=world, layout=layout, other_fits=others)

    def variations(self) -> list[tuple[str, "Service"]]:
        """The service refitted with one uncertain input at an end of its 95 % range, by that input."""
        found = []
        for name, fit in self.other_fits.items():
            try:
                other = self.with_fits({LIKELIEST: fit})
            except InputError:
                # The stations' capacity rules this end out, so the range stops at the likeliest fit.
                other = replace(self, other_fits={})
            world = replace(other.world, fleet=replace(other.world.fleet, sizes=self.world.fleet.sizes))
            found.append((name.split()[0], replace(other, world=world)))
        return found


def load_service(run: StageRun, settings: ServiceSettings) -> Service:
    """The fitted service, for a stage that reads `SERVICE_READS` and `SERVICE_OPTIONAL_READS`."""
    split = Split.from_days(run.read(EVALUATION_DAYS))
    service = unfitted_service(run, settings, split, load_rates(run, split))
    arrays = read_arrays(run.read(SERVICE_FITS), ["variation"])
    return service.with_fits({name: ServiceFit.from_arrays(own) for (name,), own in arrays.items()})


def unfitted_service(run: StageRun, settings: ServiceSettings, split: Split, rates: pd.DataFrame) -> Service:
    """The service with uncalibrated drives and the config's own fleet. `rates` come from `load_rates`."""
    days, stations = split.to_days(run.timezone), run.read(STATIONS)
    router, periods = load_router(run, settings.travel)
    no_hospitals = pd.DataFrame({"hospital_id": [], "name": [], "lon": [], "lat": []})
    hospitals = run.read(HOSPITALS) if run.has(HOSPITALS) else no_hospitals
    calls, records = load_calls(run, split.train_start, split.test_end), load_records(run, split)
    training_calls = calls[split.in_training(calls["received_at"])].join(records.by_call, on="call_id")
    zones = known_zones(run, router, training_calls)
    if not settings.demand.is_as_recorded:
        history, _ = load_history(run, split, calls, zones, rates)
        test_slots = slot_starts(split.test_start, split.test_end)
        calls = calls_to_simulate(history, calls, test_slots, settings.demand, seed=settings.seed)
        calls["received_s"] = seconds_since(calls["received_at"], split.train_start)
    slots = slot_starts(split.train_start, split.test_end + _OVERRUN)
    place_ids = [*stations["station_id"], *hospitals["hospital_id"], *zones["zone_id"]]
    layout = FleetLayout(settings.fleet, stations, run.timezone, days["day"].min(), len(days) + 7)
    world = build_world(
        router=router,
        stations=stations,
        hospitals=hospitals,
        zones=zones,
        table_s=_travel_table(run, place_ids, periods),
        calls=calls,
        expected_calls=rates.to_numpy() * settings.demand.scale,
        slots=describe_slots(period_index(slots, run.timezone, periods), slot_of_day(slots, run.timezone)),
        rules=settings.rules,
        fleet=layout.fleet(),
        service_times=fit_service_times(
            settings.rules, training_calls, len(settings.priorities), has_hospitals=not hospitals.empty
        ),
    )
    test_days = days[days["role"] == "test"]
    edges_s = seconds_since(pd.DatetimeIndex([*test_days["starts_at"], split.test_end]), split.train_start)
    return Service(world, split, edges_s, calls, hospitals, settings, layout, router, records)


def known_zones(run: StageRun, router: Router, training_calls: pd.DataFrame) -> pd.DataFrame:
    """The zones with a junction or a training call, so that later calls cannot affect training."""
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
