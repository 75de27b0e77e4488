"""Stages that fit the simulated service to the records, and check it against them."""

from typing import Any

import numpy as np
import pandas as pd

from ems_features.errors import InputError
from ems_features.local_time import wall_clock
from models import calibration
from models.generators.settings import DemandSettings
from models.simulator.rules import Rules
from models.simulator.service_times import LEAST_RECORDS, LONGEST_S, describe, fit_service_times
from models.split import Split
from pipelines.stage import Frames, StageRun, stage
from pipelines.stage_support.call_history import load_calls
from pipelines.stage_support.service import (
    SERVICE_OPTIONAL_READS,
    UNCALIBRATED_READS,
    ServiceSettings,
    check_service,
    load_service,
    priority_names,
    service_settings,
)
from warehouse.tables.demand import EVALUATION_DAYS
from warehouse.tables.inputs import CALLS, STATIONS, UNIT_RESPONSES
from warehouse.tables.policies import SIMULATED_CALLS, STATION_PLANS
from warehouse.tables.service import DRIVE_CALIBRATION, SERVICE_TIMES, SIMULATION_FIT

# Beyond this, the factor stands for more than lights and sirens or a slow last stretch.
_USUAL_FACTORS = (0.6, 1.6)
_LEAST_CALLS_TO_JUDGE = 100


@stage(
    group="policies",
    reads=[CALLS, UNIT_RESPONSES, EVALUATION_DAYS, STATIONS],
    writes=[SERVICE_TIMES],
    settings=lambda config: (config.rules, priority_names(config)),
    is_model=True,
)
def service_times(run: StageRun, settings: tuple[Rules, tuple[str, ...]]) -> Frames:
    rules, priorities = settings
    times = describe(fit_service_times(rules, _training_calls(run), len(priorities)), priorities)
    for source, words in (
        ("records", "Drawn from the training days' records"),
        ("default", "Assumed by default"),
    ):
        if len(quantities := times.loc[times["source"].str.startswith(source), "quantity"].unique()):
            run.note(f"{words}: {', '.join(quantities)}.")
    return {SERVICE_TIMES: times}


@stage(
    group="policies",
    reads=UNCALIBRATED_READS,
    optional_reads=SERVICE_OPTIONAL_READS,
    writes=[DRIVE_CALIBRATION],
    settings=lambda config: service_settings(config)._replace(demand=DemandSettings()),
    check=check_service,
    is_model=True,
)
def drive_calibration(run: StageRun, settings: ServiceSettings) -> Frames:
    calls, wanted = _training_calls(run), settings.rules.calibrate
    is_recorded_apart = calls["driving_s"].count() >= LEAST_RECORDS
    if not (is_recorded_apart if wanted is None else wanted):
        return {DRIVE_CALIBRATION: pd.DataFrame(columns=DRIVE_CALIBRATION.column_names)}
    if not is_recorded_apart and calls["response_s"].count() < LEAST_RECORDS:
        raise InputError(
            f"rules.calibrate is on, but fewer than {LEAST_RECORDS} training-day calls record an arrival. "
            "Map calls.columns.on_scene_at and en_route_at, or turn it off."
        )
    training = load_service(run, settings).training()
    recorded_s = calls["driving_s" if is_recorded_apart else "response_s"].to_numpy()
    fitted = calibration.calibrate(training, recorded_s, is_whole_response=not is_recorded_apart)

    table = pd.DataFrame(fitted._asdict()).assign(priority=settings.priorities)
    used = table[training.world.service_times.priority_shares > 0]
    policy, size = calibration.reference_policy(training)
    factors = ", ".join(f"{row.factor:.2f} ({row.priority})" for row in used.itertuples())
    message = (
        f"Drives to calls are scaled by {factors} to match the records under {policy} with {size} units."
    )
    if used["factor"].between(*_USUAL_FACTORS).all():
        run.note(message)
    else:
        run.warn(f"{message} So large a change may be making up for a wrong fleet size or plan.")
    return {DRIVE_CALIBRATION: table}


@stage(
    group="policies",
    reads=[SIMULATED_CALLS, STATION_PLANS, CALLS],
    writes=[SIMULATION_FIT],
    settings=lambda config: config.demand,
    is_model=True,
)
def simulation_fit(run: StageRun, demand: DemandSettings) -> Frames:
    if not demand.is_as_recorded:
        run.warn(
            f"By [demand], policies train on {demand.training} calls and are scored on {demand.evaluation} "
            f"calls, at {demand.scale:g} times the recorded demand."
        )
    if not demand.is_test_as_recorded:
        return {SIMULATION_FIT: pd.DataFrame(columns=SIMULATION_FIT.column_names)}
    has_plan = not run.read(STATION_PLANS, ["policy"], where="policy = 'current_plan'").empty
    policy = "current_plan" if has_plan else "dmexclp"
    calls = run.query(
        """
        SELECT fleet_size, call_id, priority, calls.received_at, response_s, recorded_response_s
        FROM simulated_calls JOIN calls USING (call_id)
        WHERE policy = ? AND recorded_response_s IS NOT NULL ORDER BY fleet_size, call_id, replication
        """,
        [policy],
    )
    if too_long := calls.loc[calls["recorded_response_s"] > LONGEST_S, "call_id"].nunique():
        run.note(
            f"simulation_fit leaves out {too_long:,} recorded responses of over {LONGEST_S / 3600:g} hours."
        )
        calls = calls[calls["recorded_response_s"] <= LONGEST_S]
    if calls.empty:
        run.note(f"The simulator is not checked against records: that needs recorded arrivals, and {policy}.")
        return {SIMULATION_FIT: pd.DataFrame(columns=SIMULATION_FIT.column_names)}
    calls["hour"] = wall_clock(calls["received_at"], run.timezone).hour
    by_size = [
        calibration.compare_with_records(own).assign(policy=policy, fleet_size=size)
        for size, own in calls.groupby("fleet_size")
    ]
    _report_fit(run, by_size[-1])
    return {SIMULATION_FIT: pd.concat(by_size)}


def _training_calls(run: StageRun) -> pd.DataFrame:
    split = Split.from_days(run.read(EVALUATION_DAYS))
    return load_calls(run, split.train_start, split.test_start)


def _report_fit(run: StageRun, fit: pd.DataFrame) -> None:
    overall = fit.iloc[0]
    pairs = {
        name: (overall[f"simulated_{name}_s"], overall[f"recorded_{name}_s"])
        for name in ("mean", "median", "p90")
    }
    figures = ", ".join(
        f"{name} {ours:,.0f} s against {theirs:,.0f} s" for name, (ours, theirs) in pairs.items()
    )
    setting = f"{overall.policy} with {overall.fleet_size} units"
    agrees = all(np.isclose(*pair, rtol=calibration.TOLERANCE) for pair in pairs.values())
    if agrees:
        run.note(f"Simulated response under {setting} agrees with the records: {figures}.")
    else:
        run.warn(
            f"Simulated response under {setting} disagrees with the records: {figures}. Trust the ranking of "
            "policies more than their times, check [fleet] and [rules], and see simulation_fit."
        )
    large = fit[(fit["breakdown"] != "all") & (fit["calls"] >= _LEAST_CALLS_TO_JUDGE)]
    off = large[~np.isclose(large["simulated_mean_s"], large["recorded_mean_s"], rtol=calibration.TOLERANCE)]
    if agrees and not off.empty:
        run.warn("But the mean disagrees for " + ", ".join(map(_describe_part, off.itertuples())) + ".")


def _describe_part(row: Any) -> str:
    part = f"priority {row.category}" if row.breakdown == "priority" else f"hours {row.category}"
    return f"{part} ({row.simulated_mean_s:,.0f} s against {row.recorded_mean_s:,.0f} s)"
