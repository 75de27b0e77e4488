"""The stage that sums up the simulated calls: each policy's figures, and its differences from the others."""

import pandas as pd

from models.evaluation.replay import LATE_FINISH_S, workload
from models.intervals import Estimate
from models.policies.references import AS_RECORDED
from models.split import Split
from pipelines.engine.stage import Frames, StageRun, stage
from pipelines.stages.shared.estimates import estimate_rows
from pipelines.stages.shared.scoreboard import (
    SCORED_READS,
    Scoreboard,
    Scoring,
    by_priority,
    overall,
    stored_calls,
    stored_scorecard,
    stored_training_objectives_s,
)
from warehouse.tables.comparisons import (
    POLICY_COMPARISONS_BY_PRIORITY,
    POLICY_RESULTS_BY_PRIORITY,
    SAVING_SENSITIVITIES,
)
from warehouse.tables.demand import EVALUATION_DAYS
from warehouse.tables.policies import POLICY_COMPARISONS, POLICY_RESULTS, SIMULATED_SHIFTS

# So far above the floor, calls are in a backlog that grows with the length of the replay.
_OVERLOADED_S = 1800


@stage(
    group="policies",
    reads=[*SCORED_READS, SIMULATED_SHIFTS, EVALUATION_DAYS],
    writes=[
        POLICY_RESULTS,
        POLICY_COMPARISONS,
        POLICY_RESULTS_BY_PRIORITY,
        POLICY_COMPARISONS_BY_PRIORITY,
        SAVING_SENSITIVITIES,
    ],
    settings=Scoring.of,
    is_model=True,
)
def policy_results(run: StageRun, scoring: Scoring) -> Frames:
    """Score each policy on the test days, and compare it with its references."""
    objectives_s, shifts = stored_training_objectives_s(run), run.read(SIMULATED_SHIFTS)
    split = Split.from_days(run.read(EVALUATION_DAYS))
    cards, workloads = {}, {}
    for key in objectives_s:
        calls = stored_calls(run, key)
        cards[key] = stored_scorecard(run, key, calls)
        workloads[key] = _workload(calls, shifts[shifts["policy"] == key[0]], key[1], split)
    board = Scoreboard(cards, objectives_s, scoring)
    rows = (row | workloads[row["policy"], row["fleet_size"]] for row in board.results.to_dict("records"))
    results, comparisons = estimate_rows(POLICY_RESULTS, rows), list(board.comparisons())
    _report(run, results)
    others = {
        POLICY_COMPARISONS: overall(comparisons),
        POLICY_RESULTS_BY_PRIORITY: by_priority(board.levels()),
        POLICY_COMPARISONS_BY_PRIORITY: by_priority(comparisons),
        SAVING_SENSITIVITIES: list(board.sensitivities()),
    }
    return {POLICY_RESULTS: results} | {table: estimate_rows(table, rows) for table, rows in others.items()}


def _workload(
    calls: pd.DataFrame, shifts: pd.DataFrame, fleet_size: int, split: Split
) -> dict[str, float | Estimate]:
    if shifts.empty:
        on_duty = (split.test_end - split.test_start) * fleet_size * calls["replication"].nunique()
    else:
        ends_at = shifts["ends_at"].fillna(split.test_end).clip(upper=split.test_end)
        on_duty = (ends_at - shifts["starts_at"].clip(lower=split.test_start)).sum()
    return workload(calls, on_duty.total_seconds(), shifts["late_finish_s"])


def _report(run: StageRun, results: pd.DataFrame) -> None:
    over_floor_s = (
        (results["mean_response_s"] - results["floor_response_s"]).groupby(results["fleet_size"]).min()
    )
    for size, least_s in over_floor_s[over_floor_s > _OVERLOADED_S].items():
        run.warn(
            f"A fleet of {size} cannot keep up: under every policy, calls wait {least_s / 60:,.0f} minutes "
            "or more on average for a unit. Check [fleet] and the times in [rules]."
        )
    # A recorded roster's shifts are cut from hourly counts, so their overruns say nothing of real crews.
    if len(late := results["late_finish_share"].dropna()) and AS_RECORDED not in set(results["policy"]):
        run.note(
            f"From {late.min():.0%} to {late.max():.0%} of shifts finish over {LATE_FINISH_S // 60} "
            "minutes late, depending on the policy; see simulated_shifts."
        )
