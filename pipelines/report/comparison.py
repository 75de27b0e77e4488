"""Which policies the report and the summary set side by side, and their simulated calls."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from models.evaluation.scores import ALL
from models.intervals import Estimate
from models.policies.references import (
    BEST_BASELINE,
    BEST_SIMPLE,
    RECOMMENDED,
    REFERENCE_NAMES,
    TODAYS_POLICIES,
    references,
    todays_policy,
)
from pipelines.report.policy_names import policy_name
from pipelines.report.snapshot import ReportData
from pipelines.report.wording import counted, figure


@dataclass(frozen=True)
class Comparison:
    """At one fleet size, the policy chosen on the training days against its references."""

    snapshot: ReportData
    best: pd.Series
    """The recommended policy's row of policy_results, or the runner-up's if today's practice came first."""
    savings: list[pd.Series]
    """Its rows of policy_comparisons, the headline's first. None compares it with itself."""
    is_best_simple: bool

    @property
    def comparison(self) -> pd.Series | None:
        return self.savings[0] if self.savings else None

    @cached_property
    def reference(self) -> pd.Series | None:
        """The row of policy_results that the headline compares with."""
        if self.comparison is None:
            return None
        policy, size = self.comparison["reference_policy"], int(self.comparison["reference_fleet_size"])
        return self.snapshot.query(
            "FROM policy_results WHERE policy = ? AND fleet_size = ?", policy, size
        ).iloc[0]

    @property
    def is_against_today(self) -> bool:
        return self.sides[0]["policy"] in TODAYS_POLICIES

    @property
    def fleet_words(self) -> str:
        return "up to " * self.snapshot.has("simulated_shifts") + counted(self.fleet_size, "ambulance")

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
        return "" if self.comparison is None else REFERENCE_NAMES[self.comparison["reference"]]

    def changes_by_priority(self, saving: pd.Series) -> pd.DataFrame:
        """One of `savings` for each priority, most urgent first."""
        return self.snapshot.query(
            "FROM policy_comparisons_by_priority WHERE policy = ? AND fleet_size = ? AND reference = ?",
            saving["policy"],
            self.fleet_size,
            saving["reference"],
        ).set_index("priority")

    @cached_property
    def pooled_savings(self) -> pd.DataFrame:
        """The rows of pooled_comparisons for each window's recommended policy; none with one window."""
        if not self.snapshot.has("pooled_comparisons") or self.snapshot.is_stale(["pooled_comparisons"]):
            return pd.DataFrame()
        rows = self.snapshot.query(
            "FROM pooled_comparisons WHERE policy = ? AND fleet_size = ? AND priority = ?",
            RECOMMENDED,
            self.fleet_size,
            ALL,
        )
        chosen = set(self.windows["policy"])
        rivals = [row.reference for row in rows.itertuples() if chosen != {row.reference_policy}]
        return rows[rows["reference"].isin(_worth_showing(rivals))]

    @cached_property
    def windows(self) -> pd.DataFrame:
        """The recommended policy's row of window_results in each window, at the nearest fleet size."""
        return self.snapshot.query(
            """
            FROM window_results WHERE is_recommended
            QUALIFY row_number() OVER (PARTITION BY window_number ORDER BY abs(fleet_size - ?)) = 1
            ORDER BY window_number
            """,
            self.fleet_size,
        )

    def response_change(self) -> Estimate:
        return figure(self.comparison, "mean_response_change_s")

    def late_change(self, calls: float) -> Estimate:
        """The change in late calls, among so many."""
        return figure(self.comparison, "on_time_share_change", times=-calls)

    @cached_property
    def calls(self) -> list[pd.DataFrame]:
        """Each side's, in one order. A call that was generated or has since gone has no zone."""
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
            SELECT simulated_calls.*, zone_id
            FROM simulated_calls LEFT JOIN calls USING (call_id)
            WHERE policy = ? AND fleet_size = ? ORDER BY replication, simulated_calls.received_at, call_id
            """,
            side["policy"],
            int(side["fleet_size"]),
        )
        wall_clock = self.snapshot.local(calls["received_at"]).dt.tz_localize(None)
        dates = wall_clock.dt.normalize()
        return calls.assign(date=dates, day=(dates - dates.min()).dt.days, hour=wall_clock.dt.hour)


def ranked_results(snapshot: ReportData) -> pd.DataFrame:
    """Best on the test days first, by the objective that the policies were trained for."""
    return snapshot.read("policy_results").sort_values(["objective_s", "mean_response_s"], kind="stable")


def contests(snapshot: ReportData) -> list[Comparison]:
    """One for each fleet size. The first is of today's fleet, or else the largest."""
    if not snapshot.has("policy_results", "simulated_calls"):
        return []
    results = snapshot.read("policy_results")
    # An earlier release chose no policy on the training days.
    if "training_rank" not in results:
        return []
    today = results.loc[results["policy"] == todays_policy(results["policy"]), "fleet_size"]
    first = results["fleet_size"].max() if today.empty else today.item()
    return [
        _contest(snapshot, results, size) for size in (first, *sorted(set(results["fleet_size"]) - {first}))
    ]


def _contest(snapshot: ReportData, results: pd.DataFrame, size: int) -> Comparison:
    fleet = results[results["fleet_size"] == size].sort_values("training_rank")
    best = fleet.sort_values("policy", key=lambda names: names.isin(TODAYS_POLICIES), kind="stable").iloc[0]
    named, own = references(results, size), (best["policy"], size)
    rivals = [reference for reference, key in named.items() if key != own]
    rows = snapshot.query("FROM policy_comparisons WHERE policy = ? AND fleet_size = ?", own[0], int(size))
    savings = [rows[rows["reference"] == reference].iloc[0] for reference in _worth_showing(rivals)]
    return Comparison(snapshot, best, savings, named.get(BEST_SIMPLE) == own)


def _worth_showing(rivals: list[str]) -> list[str]:
    """The best baseline is shown only where there is no stronger reference to show."""
    return [reference for reference in rivals if reference != BEST_BASELINE] or rivals
