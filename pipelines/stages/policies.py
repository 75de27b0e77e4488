"""Stages that train the policies, replay the test days under them, and sum up."""

import numpy as np
import pandas as pd

from ems_features.local_time import instants_after, wall_clock
from models.evaluation import compare, summarise
from models.intervals import Estimate
from models.policies.registry import METHODS
from models.simulator.rules import Rules
from pipelines.service import (
    SERVICE_OPTIONAL_READS,
    SERVICE_READS,
    Service,
    ServiceSettings,
    load_service,
    service_settings,
)
from pipelines.stage import Frames, StageRun, stage
from pipelines.stored_policies import curve_rows, parameter_rows, plan_rows, read_parameters
from warehouse.tables.policies import (
    LEARNING_CURVES,
    POLICIES,
    POLICY_COMPARISONS,
    POLICY_RESULTS,
    SIMULATED_CALLS,
    STATION_PLANS,
    interval_names,
)

# A longer mean wait for any unit at all is a backlog that grows with the length of the replay.
_OVERLOADED_WAIT_S = 1800


@stage(
    group="policies",
    reads=SERVICE_READS,
    optional_reads=SERVICE_OPTIONAL_READS,
    writes=[POLICIES, STATION_PLANS, LEARNING_CURVES],
    settings=service_settings,
)
def policies(run: StageRun, settings: ServiceSettings) -> Frames:
    training = load_service(run, settings).training()
    if settings.fleet.ambulances is None:
        run.warn("The fleet is assumed to be one ambulance per station; set fleet.ambulances.")
    if training.coverage_radius_s <= 0:
        run.warn(
            "The delays before driving use up rules.target_s, so the coverage policies can cover nothing."
        )
    fits = {
        (name, size): fit
        for name in settings.policies.names or METHODS
        for size, fit in METHODS[name].fit(training, run.progress(name)).items()
    }
    return {
        POLICIES: parameter_rows(fits),
        STATION_PLANS: plan_rows(fits, training.world.station_ids),
        LEARNING_CURVES: curve_rows(fits),
    }


@stage(
    group="policies",
    reads=[*SERVICE_READS, POLICIES],
    optional_reads=SERVICE_OPTIONAL_READS,
    writes=[SIMULATED_CALLS],
    settings=lambda config: (service_settings(config), config.evaluation.replications),
)
def simulated_calls(run: StageRun, settings: tuple[ServiceSettings, int]) -> Frames:
    service = load_service(run, settings[0])
    training, trial = service.training(), service.trial(replications=settings[1])
    _note_assumptions(run, service)
    fitted, progress = read_parameters(run.read(POLICIES)), run.progress("Replaying the test days")
    replays = []
    for (name, size), parameters in fitted.items():
        replay = trial.run(METHODS[name].build(training, size, parameters))
        replays.append(_call_rows(replay, service).assign(policy=name, fleet_size=size))
        progress(len(replays), len(fitted))
    return {SIMULATED_CALLS: pd.concat(replays, ignore_index=True)}


@stage(
    group="policies",
    reads=[SIMULATED_CALLS],
    writes=[POLICY_RESULTS, POLICY_COMPARISONS],
    settings=lambda config: config.rules,
)
def policy_results(run: StageRun, rules: Rules) -> Frames:
    calls = run.read(
        SIMULATED_CALLS, ["policy", "fleet_size", "received_at", "dispatched_at", "response_s", "moves"]
    )
    calls["day"] = pd.factorize(wall_clock(calls["received_at"], run.timezone).normalize())[0]
    rows = []
    for (size, name), own in calls.groupby(["fleet_size", "policy"], sort=False):
        row = {"policy": name, "fleet_size": size, "is_baseline": METHODS[name].is_baseline}
        columns = (own[column].to_numpy() for column in ("response_s", "moves", "day"))
        rows.append(row | _interval_cells(summarise(*columns, target_s=rules.target_s)))
    _warn_of_overload(run, calls, rules)
    results = pd.DataFrame(rows).sort_values("fleet_size", kind="stable")
    return {POLICY_RESULTS: results, POLICY_COMPARISONS: _comparisons(calls, results, rules)}


def _comparisons(calls: pd.DataFrame, results: pd.DataFrame, rules: Rules) -> pd.DataFrame:
    """Every policy's rows in `simulated_calls` are in the same order of replication and call."""
    replays = dict(iter(calls.groupby(["policy", "fleet_size"])))
    baselines = results[results["is_baseline"]].sort_values("mean_response_s", kind="stable")
    rows = []
    for name, size, best in results.merge(baselines.drop_duplicates("fleet_size"), on="fleet_size")[
        ["policy_x", "fleet_size", "policy_y"]
    ].to_numpy():
        own_s, reference_s = (replays[policy, size]["response_s"].to_numpy() for policy in (name, best))
        changes = compare(own_s, reference_s, replays[name, size]["day"].to_numpy(), target_s=rules.target_s)
        share = own_s.mean() / reference_s.mean() - 1 if reference_s.any() else None
        row = {"policy": name, "fleet_size": size, "reference": "best_baseline", "reference_policy": best}
        rows.append(row | {"mean_response_change_share": share} | _interval_cells(changes))
    return pd.DataFrame(rows, columns=POLICY_COMPARISONS.column_names)


def _interval_cells(figures: dict[str, Estimate]) -> dict[str, float]:
    return {
        column: number
        for figure, estimate in figures.items()
        for column, number in zip(interval_names(figure), estimate, strict=True)
    }


def _call_rows(replay: pd.DataFrame, service: Service) -> pd.DataFrame:
    calls = service.calls.iloc[replay["site"]]
    hospital = np.maximum(replay["hospital"].to_numpy() - service.world.station_count, -1)
    times = {
        f"{event}_at": instants_after(replay[f"{event}_s"].to_numpy(), service.split.train_start)
        for event in ("dispatched", "on_scene", "available")
    }
    return replay[["replication", "response_s", "moves"]].assign(
        call_id=calls["call_id"].array,
        received_at=calls["received_at"].array,
        unit_id=replay["unit"],
        hospital_id=pd.Categorical.from_codes(hospital, service.hospital_ids),
        **times,
    )


def _note_assumptions(run: StageRun, service: Service) -> None:
    rules = service.world.rules
    if rules.transport_share and not service.world.has_hospitals:
        run.warn("No patient is transported, as there are no [hospitals], so units are free too soon.")
    switched_on = {
        "rules.move_up": rules.move_up,
        "rules.queue": rules.queue != "arrival",
        "fleet.critical_care": bool(service.settings.fleet.critical_care),
    }
    if unapplied := [key for key, is_on in switched_on.items() if is_on]:
        run.warn(f"Switched on but not yet applied: {', '.join(unapplied)}.")


def _warn_of_overload(run: StageRun, calls: pd.DataFrame, rules: Rules) -> None:
    wait_s = (calls["dispatched_at"] - calls["received_at"]).dt.total_seconds() - rules.dispatch_delay_s.mean
    least_wait_s = wait_s.groupby([calls["fleet_size"], calls["policy"]]).mean().groupby("fleet_size").min()
    for size, mean_s in least_wait_s[least_wait_s > _OVERLOADED_WAIT_S].items():
        run.warn(
            f"A fleet of {size} cannot keep up: under every policy, calls wait {mean_s / 60:,.0f} minutes or "
            "more on average for a unit. Check fleet.ambulances and the times in [rules]."
        )
