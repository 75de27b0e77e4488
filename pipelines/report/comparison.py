"""Which policies the report and the summary set side by side, and their simulated calls."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from models.evaluation.scores import ALL
from models.intervals import Estimate, estimate
from models.policies.references import (
    BEST_BASELINE,
    BEST_SIMPLE,
    RECOMMENDED,
    REFERENCE_NAMES,
    TODAYS_POLICIES,
    references,
    todays_policy,
)
from pipelines.report.areas import LEAST_CALLS
from pipelines.report.snapshot import ReportData
from pipelines.report.wording import counted, estimate_of, policy_name


@dataclass(frozen=True)
class Comparison:
    """At one fleet size, the policy chosen on the training days against its references."""

    snapshot: ReportData
    best: pd.Series
    """The recommended policy's row of policy_results, or the runner-up's if today's practice came first."""
    savings: list[pd.Series]
    """Its rows of policy_comparisons: one for each reference that is another policy, the main one first."""
    is_best_simple: bool
    """Whether `best` is itself the strongest simple method on the test days."""

    @property
    def main_saving(self) -> pd.Series | None:
        """The row of `savings` that the headline reports, or None if there is no reference."""
        return self.savings[0] if self.savings else None

    @cached_property
    def reference(self) -> pd.Series | None:
        """The row of policy_results that the headline compares with."""
        if self.main_saving is None:
            return None
        policy, size = self.main_saving["reference_policy"], int(self.main_saving["reference_fleet_size"])
        return self.snapshot.query(
            "FROM policy_results WHERE policy = ? AND fleet_size = ?", policy, size
        ).iloc[0]

    @property
    def is_against_today(self) -> bool:
        """Whether the main reference is today's practice."""
        return self.sides[0]["policy"] in TODAYS_POLICIES

    @property
    def fleet_words(self) -> str:
        """The fleet as a phrase, such as 'up to 12 ambulances' where there are shifts."""
        return "up to " * self.snapshot.has("simulated_shifts") + counted(self.fleet_size, "ambulance")

    @property
    def fleet_size(self) -> int:
        """The chosen policy's number of units; with shifts, the most that are on duty at once."""
        return int(self.best["fleet_size"])

    @property
    def sides(self) -> list[pd.Series]:
        """The rows of policy_results for the main reference, if there is one, and then the chosen policy."""
        return [self.best] if self.reference is None else [self.reference, self.best]

    @property
    def names(self) -> list[str]:
        """The policy's label for each of `sides`."""
        return [policy_name(side["policy"]) for side in self.sides]

    @property
    def reference_words(self) -> str:
        """The main reference as a phrase, or '' if there is none."""
        return "" if self.main_saving is None else REFERENCE_NAMES[self.main_saving["reference"]]

    def by_priority(self, reference_of: pd.Series | None = None) -> pd.DataFrame:
        """The chosen policy's results by priority, or those of a saving's reference, less rare priorities."""
        policy, size = self.best["policy"], self.fleet_size
        if reference_of is not None:
            policy, size = reference_of["reference_policy"], int(reference_of["reference_fleet_size"])
        sql = "FROM policy_results_by_priority WHERE policy = ? AND fleet_size = ? AND calls >= ?"
        return self.snapshot.query(sql, policy, size, LEAST_CALLS).set_index("priority")

    def changes_by_priority(self, saving: pd.Series) -> pd.DataFrame:
        """One row of `savings` broken down by priority, most urgent first."""
        return self.snapshot.query(
            "FROM policy_comparisons_by_priority WHERE policy = ? AND fleet_size = ? AND reference = ?",
            saving["policy"],
            self.fleet_size,
            saving["reference"],
        ).set_index("priority")

    @cached_property
    def pooled_savings(self) -> pd.DataFrame:
        """The rows of pooled_comparisons for each window's recommended policy; none with one window."""
        if not self.snapshot.has("pooled_comparisons") or self.snapshot.is_outdated("pooled_comparisons"):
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
        """The change in mean response from the main reference, in seconds; negative is faster."""
        return estimate_of(self.main_saving, "mean_response_change_s")

    def late_change(self, calls: float) -> Estimate:
        """The change from the main reference in how many of `calls` calls are late."""
        return estimate_of(self.main_saving, "on_time_share_change", times=-calls)

    def paired_change(self, rows: pd.Index) -> Estimate:
        """The change in mean response over these rows of `calls`, in seconds. Needs a reference."""
        before, after = (calls.loc[rows] for calls in self.calls)
        return estimate((after["response_s"] - before["response_s"]).to_numpy(), before["day"].to_numpy())

    @cached_property
    def calls(self) -> list[pd.DataFrame]:
        """The simulated calls of each of `sides`, in the same order, with local `date`, `day` and `hour`.

        `zone_id` is missing for a call that was generated or has since left the records.
        """
        return [self._calls_of(side) for side in self.sides]

    @property
    def call_count(self) -> int:
        """The number of test calls in one replication."""
        return int((self.calls[0]["replication"] == 0).sum())

    @property
    def day_count(self) -> int:
        """The number of days from the first test call to the last, both included."""
        return int(self.calls[0]["day"].max()) + 1

    @property
    def calls_per_day(self) -> float:
        """The mean number of calls on a test day."""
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


def compare_policies(snapshot: ReportData) -> list[Comparison]:
    """A comparison for each fleet size, starting with today's or else the largest. Empty without results."""
    if not snapshot.has("policy_results", "simulated_calls"):
        return []
    results = snapshot.read("policy_results")
    # An earlier release chose no policy on the training days.
    if "training_rank" not in results:
        return []
    today = results.loc[results["policy"] == todays_policy(results["policy"]), "fleet_size"]
    first = results["fleet_size"].max() if today.empty else today.item()
    return [
        _compare_at(snapshot, results, size)
        for size in (first, *sorted(set(results["fleet_size"]) - {first}))
    ]


def _compare_at(snapshot: ReportData, results: pd.DataFrame, size: int) -> Comparison:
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
