"""Which two policies the report sets side by side, and their simulated calls."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from models.intervals import Estimate
from pipelines.report.policy_names import policy_name
from pipelines.report.snapshot import Snapshot
from pipelines.report.wording import figure

CURRENT_PLAN = "current_plan"


@dataclass(frozen=True)
class Contest:
    """At one fleet size, the best policy against the current plan or else the best baseline."""

    snapshot: Snapshot
    best: pd.Series
    reference: pd.Series | None
    """Like `best`, a row of policy_results. None if there is nothing to compare with."""
    comparison: pd.Series | None

    @property
    def fleet_size(self) -> int:
        return int(self.best["fleet_size"])

    @property
    def sides(self) -> list[pd.Series]:
        """The reference first."""
        return [self.best] if self.reference is None else [self.reference, self.best]

    @property
    def names(self) -> list[str]:
        return [policy_name(side["policy"]) for side in self.sides]

    @property
    def reference_words(self) -> str:
        is_today = self.sides[0]["policy"] == CURRENT_PLAN
        return "the current plan" if is_today else "the best standard method"

    def response_change(self) -> Estimate:
        return figure(self.comparison, "mean_response_change_s")

    def late_change(self, calls: float) -> Estimate:
        """The change in late calls, among so many."""
        return figure(self.comparison, "on_time_share_change", times=-calls)

    @cached_property
    def calls(self) -> list[pd.DataFrame]:
        """Each side's, in one order. A call that was generated or has since gone has no zone or priority."""
        return [self._calls_of(side) for side in self.sides]

    @property
    def call_count(self) -> int:
        return int((self.calls[0]["replication"] == 0).sum())

    @property
    def day_count(self) -> int:
        return int(self.calls[0]["day"].max()) + 1

    @property
    def calls_per_day(self) -> float:
        return self.call_count / self.day_count

    def _calls_of(self, side: pd.Series) -> pd.DataFrame:
        calls = self.snapshot.query(
            """
            SELECT simulated_calls.*, zone_id, priority, priority_rank
            FROM simulated_calls LEFT JOIN calls USING (call_id)
            WHERE policy = ? AND fleet_size = ? ORDER BY replication, simulated_calls.received_at, call_id
            """,
            side["policy"],
            int(side["fleet_size"]),
        )
        wall_clock = self.snapshot.local(calls["received_at"]).dt.tz_localize(None)
        dates = wall_clock.dt.normalize()
        return calls.assign(date=dates, day=(dates - dates.min()).dt.days, hour=wall_clock.dt.hour)


def ranked_results(snapshot: Snapshot) -> pd.DataFrame:
    """Best first, by the objective that the policies were trained for."""
    by_share = snapshot.config["policies"]["objective"] == "on_time_share"
    return snapshot.read("policy_results").sort_values(
        "on_time_share" if by_share else "mean_response_s", ascending=not by_share, kind="stable"
    )


def contests(snapshot: Snapshot) -> list[Contest]:
    """One for each fleet size. The first is of today's fleet: the current plan's, or else the largest."""
    if not snapshot.has("policy_results", "simulated_calls"):
        return []
    results, comparisons = ranked_results(snapshot), snapshot.read("policy_comparisons")
    today = results.loc[results["policy"] == CURRENT_PLAN, "fleet_size"]
    first = results["fleet_size"].max() if today.empty else today.item()
    sizes = [first, *sorted(set(results["fleet_size"]) - {first})]
    reference = "best_baseline" if today.empty else CURRENT_PLAN
    return [
        _contest(snapshot, results, comparisons[comparisons["reference"] == reference], size)
        for size in sizes
    ]


def _contest(snapshot: Snapshot, results: pd.DataFrame, comparisons: pd.DataFrame, size: int) -> Contest:
    fleet = results[results["fleet_size"] == size]
    is_against_plan = (comparisons["reference"] == CURRENT_PLAN).any()
    challengers = fleet[fleet["policy"] != CURRENT_PLAN if is_against_plan else ~fleet["is_baseline"]]
    against = challengers.head(1)[["policy", "fleet_size"]].merge(comparisons)
    if against.empty:
        return Contest(snapshot, fleet.iloc[0], None, None)
    comparison = against.iloc[0]
    reference = results[
        (results["policy"] == comparison["reference_policy"])
        & (results["fleet_size"] == comparison["reference_fleet_size"])
    ]
    return Contest(snapshot, challengers.iloc[0], reference.iloc[0], comparison)
