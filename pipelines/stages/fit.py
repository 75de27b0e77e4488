"""The stage that checks the simulated service against the records of the test days."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.local_time import seconds_since, wall_clock
from models.evaluation.gaps import (
    HOUR_S,
    FleetLoad,
    compare_with_records,
    hourly_cover,
    measure_gaps,
    rostered_units,
    simulated_load,
    station_areas,
)
from models.evaluation.verdict import Match, judge_fit
from models.generators.settings import DemandSettings
from models.policies.references import todays_policy
from models.service.roster import unit_jobs
from models.simulator.service_times import LONGEST_S
from pipelines.engine.stage import Frames, StageRun, stage
from warehouse.tables.demand import EVALUATION_DAYS
from warehouse.tables.fit import SIMULATION_FIT, SIMULATION_GAPS
from warehouse.tables.inputs import CALLS, STATIONS, UNIT_RESPONSES
from warehouse.tables.network import CALL_STATIONS
from warehouse.tables.policies import SIMULATED_CALLS, SIMULATED_SHIFTS
from warehouse.tables.service import RECORDED_ROSTER

_STAND_IN = "dmexclp"


class _TestDays(NamedTuple):
    start: pd.Timestamp
    end: pd.Timestamp
    days: int

    @property
    def hours(self) -> int:
        return int(np.ceil((self.end - self.start).total_seconds() / HOUR_S))


@stage(
    group="policies",
    reads=[
        SIMULATED_CALLS,
        SIMULATED_SHIFTS,
        CALLS,
        UNIT_RESPONSES,
        CALL_STATIONS,
        STATIONS,
        RECORDED_ROSTER,
        EVALUATION_DAYS,
    ],
    writes=[SIMULATION_FIT, SIMULATION_GAPS],
    settings=lambda config: config.demand,
    is_model=True,
)
def simulation_fit(run: StageRun, demand: DemandSettings) -> Frames:
    """Compare the simulated responses and fleet load under today's policy with the recorded ones."""
    if not demand.is_as_recorded:
        run.warn(
            f"By [demand], policies train on {demand.training} calls and are scored on {demand.evaluation} "
            f"calls, at {demand.scale:g} times the recorded demand."
        )
    simulated = set(run.query("SELECT DISTINCT policy FROM simulated_calls")["policy"])
    policy = todays_policy(simulated) or _STAND_IN
    if policy not in simulated:
        run.note(f"To compare the simulator with the records, add {_STAND_IN} to policies.names.")
    test = run.read(EVALUATION_DAYS, where="role = 'test'")
    period = _TestDays(test["starts_at"].min(), test["ends_at"].max(), len(test))
    calls = _compared_calls(run, policy, period) if demand.is_test_as_recorded else pd.DataFrame()
    if calls.empty:
        run.warn(judge_fit(calls).sentence)
        return {
            table: pd.DataFrame(columns=table.column_names) for table in (SIMULATION_FIT, SIMULATION_GAPS)
        }
    recorded = _recorded_load(run, period)
    fits, gaps = [], []
    for size, own in calls.groupby("fleet_size"):
        loads = recorded and (_simulated_loads(run, policy, int(size), period), recorded)
        fits.append(compare_with_records(own).assign(policy=policy, fleet_size=size))
        gaps.append(measure_gaps(own, period.days, loads).assign(policy=policy, fleet_size=size))
    match, sentence = judge_fit(gaps[-1])
    if match is not Match.UNCHECKED:
        sentence = f"{match.value} under {policy} with {size} units. {sentence} See simulation_gaps."
    (run.note if match is Match.CLOSE else run.warn)(sentence)
    return {SIMULATION_FIT: pd.concat(fits), SIMULATION_GAPS: pd.concat(gaps)}


def _compared_calls(run: StageRun, policy: str, period: _TestDays) -> pd.DataFrame:
    """Each replication of each call that has a recorded response."""
    calls = run.query(
        """
        SELECT fleet_size, replication, call_id, priority, station_id, calls.received_at, response_s,
            recorded_response_s
        FROM simulated_calls JOIN calls USING (call_id) LEFT JOIN call_stations USING (call_id)
        WHERE policy = ? AND recorded_response_s IS NOT NULL AND response_s IS NOT NULL
            AND calls.received_at >= ? AND calls.received_at < ?
        ORDER BY fleet_size, call_id, replication
        """,
        [policy, period.start, period.end],
    )
    if too_long := calls.loc[calls["recorded_response_s"] > LONGEST_S, "call_id"].nunique():
        run.note(
            f"simulation_fit leaves out {too_long:,} recorded responses of over {LONGEST_S / 3600:g} hours."
        )
        calls = calls[calls["recorded_response_s"] <= LONGEST_S]
    if calls.empty:
        return calls
    nearest = calls.drop_duplicates("call_id").set_index("call_id")["station_id"]
    return calls.assign(
        hour=wall_clock(calls["received_at"], run.timezone).hour,
        received_s=seconds_since(calls["received_at"], period.start),
        area=calls["call_id"].map(station_areas(run.read(STATIONS), nearest)),
    )


def _recorded_load(run: StageRun, period: _TestDays) -> FleetLoad | None:
    """The recorded load from the test days' calls, as in `simulated_calls`; None if there is no roster."""
    roster = run.read(RECORDED_ROSTER)
    responses = run.read(
        UNIT_RESPONSES, where="received_at >= ? AND received_at < ?", values=[period.start, period.end]
    )
    if roster.empty or (jobs := unit_jobs(responses, period.start)).empty:
        return None
    on_duty = rostered_units(roster, period.start, period.hours, run.timezone)
    return FleetLoad(on_duty, jobs["start_s"].to_numpy(), jobs["end_s"].to_numpy())


def _simulated_loads(run: StageRun, policy: str, size: int, period: _TestDays) -> dict[int, FleetLoad]:
    chosen, values = "policy = ? AND fleet_size = ?", [policy, size]
    calls = run.read(
        SIMULATED_CALLS,
        ["replication", "dispatched_at", "available_at", "busy_s"],
        where=chosen,
        values=values,
    )
    calls["start_s"] = seconds_since(calls["dispatched_at"], period.start)
    calls["end_s"] = seconds_since(calls["available_at"], period.start)
    shifts = run.read(SIMULATED_SHIFTS, ["replication", "starts_at", "ends_at"], where=chosen, values=values)
    loads = {}
    for replication, own in calls.groupby("replication"):
        on_duty = np.full(period.hours, float(size))
        if len(duty := shifts[shifts["replication"] == replication]):
            edges = duty["starts_at"], duty["ends_at"].fillna(period.end)
            starts_s, ends_s = (seconds_since(edge, period.start) for edge in edges)
            on_duty = hourly_cover(starts_s, ends_s, period.hours)
        loads[replication] = simulated_load(own, on_duty)
    return loads
