"""The stage that checks the simulated service against the records of the test days."""

from typing import Any

import numpy as np
import pandas as pd

from ems_features.local_time import wall_clock
from models.generators.settings import DemandSettings
from models.service import validation
from models.simulator.service_times import LONGEST_S
from pipelines.stage import Frames, StageRun, stage
from warehouse.tables.fit import SIMULATION_FIT
from warehouse.tables.inputs import CALLS
from warehouse.tables.policies import SIMULATED_CALLS, STATION_PLANS

_LEAST_CALLS_TO_JUDGE = 100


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
        validation.compare_with_records(own).assign(policy=policy, fleet_size=size)
        for size, own in calls.groupby("fleet_size")
    ]
    _report_fit(run, by_size[-1])
    return {SIMULATION_FIT: pd.concat(by_size)}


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
    agrees = all(np.isclose(*pair, rtol=validation.TOLERANCE) for pair in pairs.values())
    if agrees:
        run.note(f"Simulated response under {setting} agrees with the records: {figures}.")
    else:
        run.warn(
            f"Simulated response under {setting} disagrees with the records: {figures}. Trust the ranking of "
            "policies more than their times, check [fleet] and [rules], and see simulation_fit."
        )
    large = fit[(fit["breakdown"] != "all") & (fit["calls"] >= _LEAST_CALLS_TO_JUDGE)]
    off = large[~np.isclose(large["simulated_mean_s"], large["recorded_mean_s"], rtol=validation.TOLERANCE)]
    if agrees and not off.empty:
        run.warn("But the mean disagrees for " + ", ".join(map(_describe_part, off.itertuples())) + ".")


def _describe_part(row: Any) -> str:
    part = f"priority {row.category}" if row.breakdown == "priority" else f"hours {row.category}"
    return f"{part} ({row.simulated_mean_s:,.0f} s against {row.recorded_mean_s:,.0f} s)"
