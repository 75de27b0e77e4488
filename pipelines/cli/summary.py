"""What `ems run` prints at its end, read from the warehouse that it published."""

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from pipelines.config import Config
from pipelines.plan import Plan, declared_stages
from pipelines.stages.results import policy_results
from warehouse import frames
from warehouse.snapshots import LINK_NAME, open_published, surplus_snapshots
from warehouse.tables.bookkeeping import CHECK_RESULTS, STAGE_NOTES, TABLE_VERSIONS
from warehouse.tables.policies import POLICY_COMPARISONS, POLICY_RESULTS, interval_names


def print_summary(config: Config) -> None:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    with open_published(config.store) as connection:
        results, comparisons, notes, versions, checks = (
            frames.select(connection, table)
            for table in (POLICY_RESULTS, POLICY_COMPARISONS, STAGE_NOTES, TABLE_VERSIONS, CHECK_RESULTS)
        )
    stale = versions[versions["is_stale"] & ~versions["is_held"]]
    console.print()
    if not results.empty and POLICY_RESULTS.name not in set(stale["table_name"]):
        console.print(
            f"{config.name}: simulated mean response, and share on time, on the test days", style="bold"
        )
        console.print(_results_table(results))
        for size, fleet in results.groupby("fleet_size"):
            console.print(f"With {size} units, {_verdict(fleet, comparisons, config.policies.objective)}.")
        console.print()
    elif missing := Plan(config).missing_sections(policy_results):
        console.print(
            f"No policies were evaluated. For those, add {', '.join(f'[{name}]' for name in missing)}."
        )
    if versions["is_held"].any():
        console.print("Models and their scores are as last trained; `ems run` trains them on the new data.")
    studies = [stage.name for stage in declared_stages() if stage.is_study]
    current = notes[~notes["stage"].isin([*stale["stage"], *studies])].sort_values(
        ["is_warning", "stage"], kind="stable"
    )
    for note in current.itertuples():
        console.print(
            "Warning: " * note.is_warning + note.message, style="yellow" if note.is_warning else None
        )
    for message in checks.loc[~checks["passed"], "message"]:
        console.print(f"Warning: {message}", style="yellow")
    for snapshot in surplus_snapshots(config.store, keep=config.keep_snapshots):
        console.print(f"{snapshot} is kept, since it holds a user's tables or is open for writing.")
    if not stale.empty:
        names = ", ".join(sorted(set(stale["table_name"])))
        console.print(f"Warning: Out of date until they are run again: {names}.", style="yellow")
    if not results.empty:
        console.print("`ems report` writes these results as a web page.")
    console.print(f"Warehouse: {config.store / LINK_NAME}")


def _results_table(results: pd.DataFrame) -> Table:
    cells = {
        (row.policy, row.fleet_size): f"{row.mean_response_s:,.0f} s  {row.on_time_share:6.1%}"
        for row in results.itertuples()
    }
    sizes = results["fleet_size"].unique()
    table = Table("policy", box=box.SIMPLE_HEAD)
    for size in sizes:
        table.add_column(f"{size} units", justify="right")
    for policy in results["policy"].unique():
        table.add_row(policy, *(cells.get((policy, size), "") for size in sizes))
    return table


def _verdict(fleet: pd.DataFrame, comparisons: pd.DataFrame, objective: str) -> str:
    by_share = objective == "on_time_share"
    ranked = fleet.sort_values(
        "on_time_share" if by_share else "mean_response_s", ascending=not by_share, kind="stable"
    )
    challenger = ranked[~ranked["is_baseline"] & (ranked["policy"] != "current_plan")].head(1)
    against = challenger[["policy", "fleet_size"]].merge(comparisons)
    if against.empty:
        return f"the best is {ranked['policy'].iloc[0]}"
    changes = (_change(row) + _on_time_change(row) * by_share for _, row in against.iterrows())
    return f"{challenger['policy'].item()} is {', and '.join(changes)}"


def _change(comparison: pd.Series) -> str:
    change_s, low_s, high_s = (comparison[name] for name in interval_names("mean_response_change_s"))
    if pd.isna(low_s):
        doubt = "one test day gives no interval"
    else:
        doubt = f"± {high_s - change_s:,.0f} s" + ", so no clear difference" * bool(low_s <= 0 <= high_s)
    if comparison["reference"] == "best_baseline":
        reference = f"the best baseline, {comparison['reference_policy']}"
    else:
        reference = f"the current plan with its {comparison['reference_fleet_size']}"
    return (
        f"{abs(change_s):,.0f} s ({abs(comparison['mean_response_change_share']):.1%}) "
        f"{'faster' if change_s < 0 else 'slower'} than {reference} ({doubt})"
    )


def _on_time_change(comparison: pd.Series) -> str:
    change, low, high = (100 * comparison[name] for name in interval_names("on_time_share_change"))
    return f" with {change:+.1f} points on time" + ("" if pd.isna(low) else f" ({low:+.1f} to {high:+.1f})")
