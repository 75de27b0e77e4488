"""The stage that sums up the simulated calls: each policy's figures, and its differences from the others."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ems_features.local_time import wall_clock
from models.evaluation import LATE_FINISH_S, compare, summarise, workload
from models.policies.registry import METHODS
from models.split import Split
from pipelines.stage import Frames, StageRun, stage
from pipelines.stage_support.estimates import interval_cells
from warehouse.tables.demand import EVALUATION_DAYS
from warehouse.tables.policies import POLICY_COMPARISONS, POLICY_RESULTS, SIMULATED_CALLS, SIMULATED_SHIFTS

_COLUMNS = "policy fleet_size replication received_at response_s is_on_time floor_s busy_s driven_m moves"
# So far above the floor, calls are in a backlog that grows with the length of the replay.
_OVERLOADED_S = 1800

Replays = dict[tuple[str, int], pd.DataFrame]


@stage(
    group="policies",
    reads=[SIMULATED_CALLS, SIMULATED_SHIFTS, EVALUATION_DAYS],
    writes=[POLICY_RESULTS, POLICY_COMPARISONS],
    is_model=True,
)
def policy_results(run: StageRun, _: object) -> Frames:
    calls, shifts = run.read(SIMULATED_CALLS, _COLUMNS.split()), run.read(SIMULATED_SHIFTS)
    calls["day"] = pd.factorize(wall_clock(calls["received_at"], run.timezone).normalize())[0]
    replays: Replays = dict(iter(calls.groupby(["policy", "fleet_size"], sort=False)))
    split = Split.from_days(run.read(EVALUATION_DAYS))
    rows = [
        {"policy": name, "fleet_size": size, "is_baseline": METHODS[name].is_baseline}
        | interval_cells(summarise(own))
        | _workload(own, shifts[shifts["policy"] == name], size, split)
        for (name, size), own in replays.items()
    ]
    results = pd.DataFrame(rows).sort_values("fleet_size", kind="stable")
    _report(run, results)
    comparisons = pd.DataFrame(_comparisons(replays, results), columns=POLICY_COMPARISONS.column_names)
    return {POLICY_RESULTS: results, POLICY_COMPARISONS: comparisons}


def _workload(calls: pd.DataFrame, shifts: pd.DataFrame, fleet_size: int, split: Split) -> dict[str, float]:
    if shifts.empty:
        on_duty = (split.test_end - split.test_start) * fleet_size * calls["replication"].nunique()
    else:
        ends_at = shifts["ends_at"].fillna(split.test_end).clip(upper=split.test_end)
        on_duty = (ends_at - shifts["starts_at"].clip(lower=split.test_start)).sum()
    return workload(calls, on_duty.total_seconds(), shifts["late_finish_s"])


def _comparisons(replays: Replays, results: pd.DataFrame) -> Iterator[dict[str, Any]]:
    baselines = results[results["is_baseline"]].sort_values("mean_response_s", kind="stable")
    best = baselines.drop_duplicates("fleet_size").set_index("fleet_size")["policy"]
    current = next((key for key in replays if key[0] == "current_plan"), None)
    for name, size in zip(results["policy"], results["fleet_size"], strict=True):
        references = {"best_baseline": (best[size], size) if size in best else None, "current_plan": current}
        for reference, key in references.items():
            if key is not None:
                changes, reference_s = (
                    compare(replays[name, size], replays[key]),
                    replays[key]["response_s"].mean(),
                )
                share = changes["mean_response_change_s"].value / reference_s if reference_s else None
                yield interval_cells(changes) | {
                    "policy": name,
                    "fleet_size": size,
                    "reference": reference,
                    "reference_policy": key[0],
                    "reference_fleet_size": key[1],
                    "mean_response_change_share": share,
                }


def _report(run: StageRun, results: pd.DataFrame) -> None:
    over_floor_s = (
        (results["mean_response_s"] - results["floor_response_s"]).groupby(results["fleet_size"]).min()
    )
    for size, least_s in over_floor_s[over_floor_s > _OVERLOADED_S].items():
        run.warn(
            f"A fleet of {size} cannot keep up: under every policy, calls wait {least_s / 60:,.0f} minutes "
            "or more on average for a unit. Check [fleet] and the times in [rules]."
        )
    if len(late := results["late_finish_share"].dropna()):
        run.note(
            f"From {late.min():.0%} to {late.max():.0%} of shifts finish over {LATE_FINISH_S // 60} "
            "minutes late, depending on the policy; see simulated_shifts."
        )
