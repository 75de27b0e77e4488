"""Stages that train the policies, and replay the test days under them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ems_features.errors import InputError
from models.evaluation.policy_runs import replay_policies, training_objectives_s
from models.policies.fitting import fit_policies, names_to_fit
from models.simulator.state import NEVER
from pipelines.engine.stage import Frames, StageRun, stage
from pipelines.stages.shared.experiment import set_up_experiment
from pipelines.stages.shared.scoreboard import variation_rows
from pipelines.stages.shared.service import (
    SERVICE_OPTIONAL_READS,
    SERVICE_READS,
    Service,
    ServiceSettings,
    load_service,
    priority_names,
    service_settings,
)
from pipelines.stages.shared.stored_policies import (
    compliance_rows,
    curve_rows,
    parameter_rows,
    plan_rows,
    post_rows,
    read_parameters,
)
from warehouse.tables.comparisons import VARIATION_RESULTS
from warehouse.tables.inputs import STATIONS
from warehouse.tables.policies import (
    COMPLIANCE_TABLES,
    LEARNING_CURVES,
    POLICIES,
    PRIORITY_LISTS,
    RANKED_POSTS,
    SIMULATED_CALLS,
    SIMULATED_MOVES,
    SIMULATED_SHIFTS,
    STATION_PLANS,
    TRAINING_SCORES,
)

if TYPE_CHECKING:
    from pipelines.config.schema import Config

_COPIED = ["replication", "response_s", "is_on_time", "floor_s", "busy_s", "driven_m", "moves", "diversions"]


def _check_weights(config: "Config") -> None:
    names = priority_names(config)
    ranked = names[:-1]
    if unknown := sorted(set(config.policies.priority_weights) - set(names if ranked else ())):
        listed = f"has only {', '.join(ranked)}" if ranked else "is not set"
        raise InputError(
            f"policies.priority_weights names {', '.join(unknown)}, but calls.priorities {listed}. "
            "Weigh only the codes listed there, or add to that list."
        )


@stage(
    group="policies",
    reads=SERVICE_READS,
    optional_reads=SERVICE_OPTIONAL_READS,
    writes=[
        POLICIES,
        STATION_PLANS,
        COMPLIANCE_TABLES,
        PRIORITY_LISTS,
        RANKED_POSTS,
        LEARNING_CURVES,
        TRAINING_SCORES,
    ],
    settings=service_settings,
    check=_check_weights,
    is_model=True,
    needs_simulator=True,
)
def policies(run: StageRun, settings: ServiceSettings) -> Frames:
    """Fit each policy at each fleet size on the training days."""
    training, fleet = load_service(run, settings).training(), settings.fleet
    if fleet.shifts and fleet.ambulances:
        run.warn("fleet.ambulances is not used, as the roster in fleet.shifts sets the fleet.")
    if not (fleet.is_given or training.world.fleet.practice):
        run.warn("The fleet is assumed to be one ambulance per station; set fleet.ambulances.")
    if training.coverage_radius_s <= 0:
        run.warn(
            "The delays before driving use up rules.target_s, so the coverage policies can cover nothing."
        )
    fits = fit_policies(training, names_to_fit(settings.policies), run.progress, run.workers)
    if not fits:
        raise InputError(
            "policies.names asks only for today's practice, but there is no fleet.current_plan, fleet.shifts "
            "or recorded roster. Add one of those, or name another policy."
        )
    names = dict(run.read(STATIONS, ["station_id", "name"]).to_numpy())
    objectives_s = training_objectives_s(
        training, {key: fit.parameters for key, fit in fits.items()}, run.workers
    )
    posts = post_rows(fits, training.world.station_ids, names)
    return {
        POLICIES: parameter_rows(fits),
        STATION_PLANS: plan_rows(fits, training.world.station_ids),
        COMPLIANCE_TABLES: compliance_rows(fits, training.world.station_ids, names),
        PRIORITY_LISTS: posts[posts["policy"] == "priority_list"].drop(columns="policy"),
        RANKED_POSTS: posts,
        LEARNING_CURVES: curve_rows(fits),
        TRAINING_SCORES: pd.DataFrame(
            [(*key, cost_s) for key, cost_s in objectives_s.items()], columns=TRAINING_SCORES.column_names
        ),
    }


@stage(
    group="policies",
    reads=[*SERVICE_READS, POLICIES],
    optional_reads=SERVICE_OPTIONAL_READS,
    writes=[SIMULATED_CALLS, SIMULATED_SHIFTS, SIMULATED_MOVES, VARIATION_RESULTS],
    settings=lambda config: (service_settings(config), config.evaluation.replications),
    is_model=True,
    needs_simulator=True,
)
def simulated_calls(run: StageRun, settings: tuple[ServiceSettings, int]) -> Frames:
    """Replay the test days under each fitted policy, and again with each uncertain input varied."""
    service = load_service(run, settings[0])
    if service.world.service_times.mean("transport_share") and not service.world.has_hospitals:
        run.warn("No patient is transported, as there are no [hospitals], so units are free too soon.")
    fitted, progress = read_parameters(run.read(POLICIES)), run.progress("Replaying the test days")
    calls, shifts, moves, varied = [], [], [], {}
    replays = replay_policies(set_up_experiment(service, replications=settings[1]), fitted, run.workers)
    for (name, size), replay in zip(fitted, replays, strict=True):
        calls.append(_call_rows(replay.calls, service).assign(policy=name, fleet_size=size))
        shifts.append(_shift_rows(replay.shifts, service).assign(policy=name, fleet_size=size))
        moves.append(_move_rows(replay.moves, service).assign(policy=name, fleet_size=size))
        varied[name, size] = replay.varied
        progress(len(calls), len(fitted))
    return {
        SIMULATED_CALLS: pd.concat(calls, ignore_index=True),
        SIMULATED_SHIFTS: pd.concat(shifts),
        SIMULATED_MOVES: pd.concat(moves, ignore_index=True),
        VARIATION_RESULTS: variation_rows(varied),
    }


def _call_rows(replay: pd.DataFrame, service: Service) -> pd.DataFrame:
    calls = service.calls.iloc[replay["site"]]
    hospital = np.maximum(replay["hospital"].to_numpy() - service.world.station_count, -1)
    events = {
        "dispatched": "dispatched",
        "en_route": "departed",
        "on_scene": "on_scene",
        "available": "available",
    }
    return replay[[*_COPIED, "priority_group"]].assign(
        call_id=calls["call_id"].array,
        received_at=calls["received_at"].array,
        unit_id=replay["unit"],
        hospital_id=pd.Categorical.from_codes(hospital, list(service.hospitals["hospital_id"])),
        posted_station_id=pd.Categorical.from_codes(replay["posted_station"], service.world.station_ids),
        **{f"{name}_at": service.instants(replay[f"{event}_s"]) for name, event in events.items()},
    )


def _shift_rows(shifts: pd.DataFrame, service: Service) -> pd.DataFrame:
    roster = service.world.fleet.roster
    return shifts[["replication"]].assign(
        unit_id=shifts["unit"],
        station_id=service.world.station_ids[roster.homes[shifts["unit"]] if roster else []],
        starts_at=service.instants(shifts["start_s"]),
        ends_at=service.instants(shifts["end_s"].where(shifts["end_s"] < NEVER)),
        late_finish_s=shifts["finished_s"] - shifts["end_s"],
    )


def _move_rows(moves: pd.DataFrame, service: Service) -> pd.DataFrame:
    return moves[["kind"]].assign(
        move_number=np.arange(len(moves)),
        unit_id=moves["unit"],
        decided_at=service.instants(moves["decided_s"]),
        station_id=service.world.station_ids[moves["station"]],
        arrives_at=service.instants(moves["arrives_s"]),
    )
