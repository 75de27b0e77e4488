"""The what-ifs: named scenarios, the fewest units that meet a target, and the best place for a station."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from models.references import SIMPLE_KINDS, TODAYS_POLICIES, references
from models.studies.rows import Row
from models.what_ifs import answers
from models.what_ifs.adapting import Learned
from models.what_ifs.fleet_size import Sizing, size_fleets
from models.what_ifs.new_station import confirm_places
from models.what_ifs.scenarios import compare_scenarios, usual_scenarios
from models.what_ifs.screening import best_places
from models.what_ifs.settings import Scenario
from models.what_ifs.staffing import Establishment
from models.what_ifs.variants import Region
from pipelines.stage import Frames, Stage, StageRun, study
from pipelines.stage_support.call_history import load_calls
from pipelines.stage_support.estimates import estimate_rows
from pipelines.stage_support.service import (
    SERVICE_OPTIONAL_READS,
    SERVICE_READS,
    Service,
    ServiceSettings,
    known_zones,
    load_service,
    service_settings,
)
from pipelines.stage_support.stored_policies import read_parameters
from pipelines.stage_support.what_if_checks import check_choices, check_scenarios, check_study, size_today
from warehouse.schema import Table
from warehouse.tables import study_what_ifs as tables
from warehouse.tables.inputs import CALLS, STATIONS
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.policies import POLICIES, POLICY_RESULTS

if TYPE_CHECKING:
    from pipelines.config import Config

_REPLAYING = "Replaying the test days"


class Chosen(NamedTuple):
    service: ServiceSettings
    replications: int
    study: Any
    """Its table under [studies]."""
    scenarios: dict[str, Scenario]


def _what_if(name: str, *writes: Table) -> Callable[[Callable[[StageRun, Any], Frames]], Stage]:
    def settings(config: "Config") -> Chosen:
        own, named = config.studies.of(name), config.scenarios if name == "scenarios" else {}
        return Chosen(service_settings(config), config.evaluation.replications, own, named)

    def check(config: "Config") -> None:
        check_scenarios(config, check_study(config, name), settings(config).scenarios)

    return study(
        reads=[*SERVICE_READS, POLICIES, POLICY_RESULTS],
        optional_reads=SERVICE_OPTIONAL_READS,
        writes=writes,
        settings=settings,
        check=check,
        needs_simulator=True,
    )


@_what_if("scenarios", tables.STUDY_SCENARIOS)
def scenarios(run: StageRun, chosen: Chosen) -> Frames:
    """Replay the test days under each scenario."""
    region, learned = _load_region(run, chosen), _learned(run)
    policies = _compared_policies(run, chosen, region.establishment.size)
    named = chosen.scenarios or usual_scenarios(region)
    rows = compare_scenarios(region, named, learned, policies, run.progress(_REPLAYING))
    if not chosen.scenarios:
        run.note(
            "The config names no scenario, so these are some usual ones. To name your own, add a table such "
            'as [scenarios.winter] with demand_change = "15%" and extra_handover_s = 900.'
        )
    run.note(answers.how_policies_adapt(learned, policies))
    _note(run, answers.scenario_answers(rows, policies[0]))
    _warn_of_limits(run, region, named, rows)
    return {tables.STUDY_SCENARIOS: estimate_rows(tables.STUDY_SCENARIOS, rows)}


@_what_if("fleet_size", tables.STUDY_FLEET_SIZE, tables.STUDY_FLEET_SIZE_CURVES)
def fleet_size(run: StageRun, chosen: Chosen) -> Frames:
    """Find the fewest units with which each policy meets the target."""
    settings, learned = chosen.study, _learned(run)
    service = _with_target(load_service(run, chosen.service), settings.within_s)
    fleet, targets_s = service.world.fleet, np.unique(service.world.target_s)
    check_choices(run.stage, settings, fleet, chosen.service.policies)
    size = size_today(fleet, settings)
    most = min(
        settings.max_units or 2 * max(size, int((fleet.capacity > 0).sum())), int(fleet.capacity.sum())
    )
    policies = _sized_policies(run, chosen, size, learned)
    sizing = Sizing(service.training(), service.trial(chosen.replications), learned, size)
    progress = run.progress("Trying fleet sizes")
    rows, points = size_fleets(sizing, policies, share=settings.share, most=most, progress=progress)
    within_s = targets_s.item() if len(targets_s) == 1 else None
    within = "within their targets" if within_s is None else f"within {within_s / 60:.3g} min"
    run.note(answers.how_policies_adapt(learned, policies))
    if fleet.roster:
        run.warn("The units counted here are on duty round the clock. Try other rosters as scenarios.")
    _note(run, answers.fleet_answers(rows, within=within, today=fleet, size_today=size, most=most))
    return {
        tables.STUDY_FLEET_SIZE: estimate_rows(
            tables.STUDY_FLEET_SIZE, [row | {"within_s": within_s} for row in rows]
        ),
        tables.STUDY_FLEET_SIZE_CURVES: estimate_rows(tables.STUDY_FLEET_SIZE_CURVES, points),
    }


@_what_if("new_station", tables.STUDY_NEW_STATION)
def new_station(run: StageRun, chosen: Chosen) -> Frames:
    """Screen places for one more station, and replay the test days with the best."""
    region, learned = _load_region(run, chosen), _learned(run)
    policies = _compared_policies(run, chosen, region.establishment.size)
    places = best_places(region, run.read(CALLS, ["lon", "lat"]), chosen.study, run.progress("Screening"))
    rows = confirm_places(
        region, places, learned, policies, capacity=chosen.study.capacity, progress=run.progress(_REPLAYING)
    )
    run.note(answers.how_policies_adapt(learned, policies))
    if region.trial.world.fleet.roster:
        run.warn(
            "The extra unit is on duty round the clock. Without it, today's practice leaves the station "
            "empty."
        )
    _note(run, answers.station_answers(rows, min(policies, key=lambda name: name in TODAYS_POLICIES)))
    return {tables.STUDY_NEW_STATION: estimate_rows(tables.STUDY_NEW_STATION, rows)}


def _learned(run: StageRun) -> Learned:
    return Learned(read_parameters(run.read(POLICIES)))


def _ranked(run: StageRun, size: int) -> pd.DataFrame:
    """The recommended policy first."""
    return run.read(POLICY_RESULTS, where="fleet_size = ?", values=[size]).sort_values("training_rank")


def _compared_policies(run: StageRun, chosen: Chosen, size: int) -> list[str]:
    """The recommended policy and its reference. The printed summary describes the first that is listed."""
    ranked = _ranked(run, size)
    rivals = [name for name, _ in references(ranked, size).values()]
    pair = [ranked["policy"].iloc[0], *rivals[:1]]
    return list(
        dict.fromkeys(chosen.study.policies or sorted(pair, key=lambda name: name not in TODAYS_POLICIES))
    )


def _sized_policies(run: StageRun, chosen: Chosen, size: int, learned: Learned) -> list[str]:
    """Lists of posts are slow to fit at every size, so only the strongest simple method may be one."""
    ranked = _ranked(run, size)
    is_quick = ranked["is_baseline"] | ~ranked["policy"].map(learned.is_fitted_again)
    best_simple = ranked["policy"][ranked["kind"].isin(SIMPLE_KINDS)][:1]
    usual = [ranked["policy"].iloc[0], *best_simple, *ranked["policy"][is_quick]]
    return list(dict.fromkeys(chosen.study.policies or usual))


def _load_region(run: StageRun, chosen: Chosen) -> Region:
    service = load_service(run, chosen.service)
    split, layout, router = service.split, service.layout, service.router
    check_choices(run.stage, chosen.study, service.world.fleet, chosen.service.policies)
    today = Establishment(
        stations=run.read(STATIONS),
        settings=service.layout.settings,
        size=size_today(service.world.fleet, chosen.study),
        timezone=run.timezone,
        first_day=layout.first_day,
        day_count=layout.day_count,
        has_bases=layout.has_bases,
    )
    return Region(
        training=service.training(),
        trial=service.trial(chosen.replications),
        establishment=today,
        segments=run.read(ROAD_SEGMENTS),
        router=router,
        hospitals=service.hospitals,
        zones=known_zones(run, router, load_calls(run, split.train_start, split.test_start)),
        calls=service.calls,
    )


def _with_target(service: Service, within_s: float | None) -> Service:
    """The policies that are fitted again plan for it too."""
    if within_s is None:
        return service
    world = service.world
    rules = world.rules.model_copy(update={"target_s": within_s, "targets_s": {}})
    return replace(
        service, world=replace(world, rules=rules, target_s=np.full_like(world.target_s, within_s))
    )


def _note(run: StageRun, lines: Iterable[str]) -> None:
    for line in lines:
        run.note(line)


def _warn_of_limits(run: StageRun, region: Region, named: dict[str, Scenario], rows: Sequence[Row]) -> None:
    for name, calls in {row["scenario"]: row["cut_off_calls"] for row in rows}.items():
        if calls:
            run.warn(
                f"{name} cuts off {calls:,} of the test days' calls. Such a call counts as late but has no "
                "response time, so the change in mean response is that of the others."
            )
    if not region.trial.world.has_hospitals and any(one.extra_handover_s for one in named.values()):
        run.warn("extra_handover_s has no effect, as there are no [hospitals].")
