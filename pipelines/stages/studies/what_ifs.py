"""The what-if studies: named scenarios, the fewest units that meet a target, and the best new station."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.errors import InputError
from ems_features.geo import distance_m
from ems_features.ingest.sources.roads import read_roads
from ems_features.ingest.sources.sites import read_stations
from ems_features.network.segments import build_segments
from ems_features.network.snapping import Snapper
from models.policies.references import AS_RECORDED, CURRENT_PLAN, SIMPLE_KINDS, TODAYS_POLICIES, references
from models.policies.registry import METHODS
from models.policies.settings import PolicySettings
from models.simulator.fleet import Fleet, resolve_fleet
from models.studies.rows import Row
from models.studies.what_ifs import answers
from models.studies.what_ifs.adapting import AdaptablePolicies
from models.studies.what_ifs.fleet_size import Sizing, size_fleets
from models.studies.what_ifs.new_station import best_places, confirm_places
from models.studies.what_ifs.scenarios import blaming, compare_scenarios, usual_scenarios
from models.studies.what_ifs.settings import Scenario, WhatIfSettings
from models.studies.what_ifs.staffing import CurrentDeployment
from models.studies.what_ifs.variants import BaseService, closed_segments, still_connected
from pipelines.engine.stage import Frames, Stage, StageRun
from pipelines.stages.shared.call_history import load_calls
from pipelines.stages.shared.estimates import estimate_rows
from pipelines.stages.shared.service import Service, known_zones, load_service
from pipelines.stages.shared.simulation_study import StudySetup, simulation_study
from pipelines.stages.shared.stored_policies import read_parameters
from warehouse.schema import Table
from warehouse.tables import study_what_ifs as tables
from warehouse.tables.inputs import CALLS, STATIONS
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.policies import POLICIES, POLICY_RESULTS

if TYPE_CHECKING:
    from pipelines.config.schema import Config


# A roster is weekly, so any week shows its mistakes.
_ANY_MONDAY, _WEEK = date(2024, 1, 1), 7


_REPLAYING = "Replaying the test days"


def _what_if(
    name: str, *writes: Table, scenarios: Callable[["Config"], dict[str, Scenario]] = lambda config: {}
) -> Callable[[Callable[[StageRun, Any], Frames]], Stage]:
    return simulation_study(
        *writes,
        also_reads=[POLICIES, POLICY_RESULTS],
        extra=scenarios,
        check=lambda config: _check_scenarios(config, _check_study(config, name), scenarios(config)),
    )


@_what_if("scenarios", tables.STUDY_SCENARIOS, scenarios=lambda config: config.scenarios)
def scenarios(run: StageRun, setup: StudySetup[Any]) -> Frames:
    """Replay the test days under each scenario."""
    region, learned = _load_region(run, setup), _learned(run)
    policies = _compared_policies(run, setup, region.deployment.size)
    named = setup.extra or usual_scenarios(region)
    rows = compare_scenarios(region, named, learned, policies, run.progress(_REPLAYING))
    if not setup.extra:
        run.note(
            "The config names no scenario, so these are some usual ones. To name your own, add a table such "
            'as [scenarios.winter] with demand_change = "15%" and extra_handover_s = 900.'
        )
    run.note(answers.how_policies_adapt(learned, policies))
    run.note(*answers.scenario_answers(rows, policies[0]))
    _warn_of_limits(run, region, named, rows)
    return {tables.STUDY_SCENARIOS: estimate_rows(tables.STUDY_SCENARIOS, rows)}


@_what_if("fleet_size", tables.STUDY_FLEET_SIZE, tables.STUDY_FLEET_SIZE_CURVES)
def fleet_size(run: StageRun, setup: StudySetup[Any]) -> Frames:
    """Find the fewest units with which each policy meets the target."""
    settings, learned = setup.study, _learned(run)
    service = _with_target(load_service(run, setup.service), settings.within_s)
    fleet, targets_s = service.world.fleet, np.unique(service.world.target_s)
    _check_choices(run.stage, settings, fleet, setup.service.policies)
    size = _size_today(fleet, settings)
    most = min(
        settings.max_units or 2 * max(size, int((fleet.capacity > 0).sum())), int(fleet.capacity.sum())
    )
    policies = _sized_policies(run, setup, size, learned)
    sizing = Sizing(service.training(), service.trial(setup.replications), learned, size)
    progress = run.progress("Trying fleet sizes")
    rows, points = size_fleets(sizing, policies, share=settings.share, most=most, progress=progress)
    within_s = targets_s.item() if len(targets_s) == 1 else None
    within = "within their targets" if within_s is None else f"within {within_s / 60:.3g} min"
    run.note(answers.how_policies_adapt(learned, policies))
    if fleet.roster:
        run.warn("The units counted here are on duty round the clock. Try other rosters as scenarios.")
    run.note(*answers.fleet_answers(rows, within=within, today=fleet, size_today=size, most=most))
    return {
        tables.STUDY_FLEET_SIZE: estimate_rows(
            tables.STUDY_FLEET_SIZE, [row | {"within_s": within_s} for row in rows]
        ),
        tables.STUDY_FLEET_SIZE_CURVES: estimate_rows(tables.STUDY_FLEET_SIZE_CURVES, points),
    }


@_what_if("new_station", tables.STUDY_NEW_STATION)
def new_station(run: StageRun, setup: StudySetup[Any]) -> Frames:
    """Screen places for one more station, and replay the test days with the best."""
    region, learned = _load_region(run, setup), _learned(run)
    policies = _compared_policies(run, setup, region.deployment.size)
    places = best_places(region, run.read(CALLS, ["lon", "lat"]), setup.study, run.progress("Screening"))
    rows = confirm_places(
        region, places, learned, policies, capacity=setup.study.capacity, progress=run.progress(_REPLAYING)
    )
    run.note(answers.how_policies_adapt(learned, policies))
    if region.trial.world.fleet.roster:
        run.warn(
            "The extra unit is on duty round the clock. Without it, today's practice leaves the station "
            "empty."
        )
    run.note(*answers.station_answers(rows, min(policies, key=lambda name: name in TODAYS_POLICIES)))
    return {tables.STUDY_NEW_STATION: estimate_rows(tables.STUDY_NEW_STATION, rows)}


def _learned(run: StageRun) -> AdaptablePolicies:
    return AdaptablePolicies(read_parameters(run.read(POLICIES)))


def _ranked(run: StageRun, size: int) -> pd.DataFrame:
    """The rows of `policy_results` for a fleet size, with the recommended policy first."""
    return run.read(POLICY_RESULTS, where="fleet_size = ?", values=[size]).sort_values("training_rank")


def _compared_policies(run: StageRun, setup: StudySetup[Any], size: int) -> list[str]:
    """The recommended policy and its reference. The printed summary describes the first that is listed."""
    ranked = _ranked(run, size)
    rivals = [name for name, _ in references(ranked, size).values()]
    pair = [ranked["policy"].iloc[0], *rivals[:1]]
    return list(
        dict.fromkeys(setup.study.policies or sorted(pair, key=lambda name: name not in TODAYS_POLICIES))
    )


def _sized_policies(
    run: StageRun, setup: StudySetup[Any], size: int, learned: AdaptablePolicies
) -> list[str]:
    """The policies to size. Lists of posts are slow to refit, so only the best simple one is included."""
    ranked = _ranked(run, size)
    is_quick = ranked["is_baseline"] | ~ranked["policy"].map(learned.is_fitted_again)
    best_simple = ranked["policy"][ranked["kind"].isin(SIMPLE_KINDS)][:1]
    usual = [ranked["policy"].iloc[0], *best_simple, *ranked["policy"][is_quick]]
    return list(dict.fromkeys(setup.study.policies or usual))


def _load_region(run: StageRun, setup: StudySetup[Any]) -> BaseService:
    service = load_service(run, setup.service)
    split, layout, router = service.split, service.layout, service.router
    _check_choices(run.stage, setup.study, service.world.fleet, setup.service.policies)
    today = CurrentDeployment(
        stations=run.read(STATIONS),
        settings=service.layout.settings,
        size=_size_today(service.world.fleet, setup.study),
        timezone=run.timezone,
        first_day=layout.first_day,
        day_count=layout.day_count,
        has_bases=layout.has_bases,
    )
    return BaseService(
        training=service.training(),
        trial=service.trial(setup.replications),
        deployment=today,
        segments=run.read(ROAD_SEGMENTS),
        router=router,
        hospitals=service.hospitals,
        zones=known_zones(run, router, load_calls(run, split.train_start, split.test_start)),
        calls=service.calls,
    )


def _with_target(service: Service, within_s: float | None) -> Service:
    """The service with one response target for all calls, which refitted policies then plan for too."""
    if within_s is None:
        return service
    world = service.world
    rules = world.rules.model_copy(update={"target_s": within_s, "targets_s": {}})
    return replace(
        service, world=replace(world, rules=rules, target_s=np.full_like(world.target_s, within_s))
    )


def _warn_of_limits(
    run: StageRun, region: BaseService, named: dict[str, Scenario], rows: Sequence[Row]
) -> None:
    for name, calls in {row["scenario"]: row["cut_off_calls"] for row in rows}.items():
        if calls:
            run.warn(
                f"{name} cuts off {calls:,} of the test days' calls. Such a call counts as late but has no "
                "response time, so the change in mean response is that of the others."
            )
    if not region.trial.world.has_hospitals and any(one.extra_handover_s for one in named.values()):
        run.warn("extra_handover_s has no effect, as there are no [hospitals].")


def _size_today(fleet: Fleet, settings: WhatIfSettings) -> int:
    return settings.ambulances or fleet.current_size or fleet.sizes[0]


def _check_study(config: "Config", name: str) -> CurrentDeployment | None:
    """Check a what-if before training, and return today's deployment; None under a recorded roster."""
    assert config.stations, "the study is offered only with stations"
    if config.fleet.roster and not config.fleet.is_given:
        return None
    settings, stations = getattr(config.studies, name), read_stations(config.stations).table
    fleet = resolve_fleet(
        config.fleet, stations, timezone=config.timezone, first_day=_ANY_MONDAY, day_count=_WEEK
    )
    _check_choices(name, settings, fleet, config.policies)
    size = _size_today(fleet, settings)
    return CurrentDeployment(config.fleet, stations, config.timezone, _ANY_MONDAY, _WEEK, size=size)


def _check_choices(name: str, settings: WhatIfSettings, fleet: Fleet, policies: PolicySettings) -> None:
    """Raise `InputError` unless the fleet size and policies that a study asks for are trained."""
    size = _size_today(fleet, settings)
    if size not in fleet.sizes:
        raise InputError(
            f"studies.{name}.ambulances is {size}, but the policies are trained for "
            f"{', '.join(map(str, fleet.sizes))}. Choose among those, or add it to fleet.ambulances."
        )
    trained = [policy for policy in policies.names or METHODS if policy not in TODAYS_POLICIES]
    trained += [AS_RECORDED if fleet.practice else CURRENT_PLAN] * (size == fleet.current_size)
    if missing := [policy for policy in settings.policies if policy not in trained]:
        raise InputError(
            f"studies.{name}.policies names {missing[0]}, but with {size} units only these are trained: "
            f"{', '.join(sorted(trained))}. Choose among them, or add to policies.names."
        )


def _check_scenarios(
    config: "Config", today: CurrentDeployment | None, scenarios: dict[str, Scenario]
) -> None:
    assert config.roads, "the study is offered only with roads"
    for name, scenario in scenarios.items():
        if today:
            with blaming(name):
                today.changed(scenario, _straight_m)
    on_the_map = {name: one for name, one in scenarios.items() if one.closes_roads or one.open_stations}
    if on_the_map:
        segments = build_segments(read_roads(config.roads).table)
        for name, scenario in on_the_map.items():
            with blaming(name):
                _check_places(scenario, segments, config.travel.max_off_road_m)


def _check_places(scenario: Scenario, segments: gpd.GeoDataFrame, max_off_road_m: float) -> None:
    is_connected = still_connected(segments, closed_segments(segments, scenario))
    if not scenario.open_stations:
        return
    roads = Snapper(segments.assign(is_connected=is_connected))
    for new in scenario.open_stations:
        if (off_road_m := roads.snap(new.lon, new.lat).off_road_m.item()) > max_off_road_m:
            raise InputError(
                f"{new.name!r} is {off_road_m / 1000:,.1f} km from the connected roads. Give its place in "
                "degrees, check that lon and lat are not swapped, or raise travel.max_off_road_m."
            )


def _straight_m(stations: pd.DataFrame) -> Floats:
    lon, lat = (np.array(stations[axis], dtype=float) for axis in ("lon", "lat"))
    return distance_m(lon[:, None], lat[:, None], lon, lat)
