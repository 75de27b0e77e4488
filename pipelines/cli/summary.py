"""What `ems run` prints at its end, read from the warehouse that it published."""

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from pipelines.config import Config
from warehouse import frames
from warehouse.snapshots import LINK_NAME, open_published
from warehouse.tables.bookkeeping import STAGE_NOTES, TABLE_VERSIONS
from warehouse.tables.policies import POLICY_RESULTS


def print_summary(config: Config) -> None:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    with open_published(config.store) as connection:
        results, notes, versions = (
            frames.select(connection, table) for table in (POLICY_RESULTS, STAGE_NOTES, TABLE_VERSIONS)
        )
    stale = versions[versions["is_stale"]]
    console.print()
    if not results.empty and POLICY_RESULTS.name not in set(stale["table_name"]):
        console.print(
            f"{config.name}: simulated mean response, and share on time, on the test days", style="bold"
        )
        console.print(_results_table(results))
        for size, fleet in results.groupby("fleet_size"):
            console.print(f"With {size} units, {_verdict(fleet)}.")
        console.print()
    current = notes[~notes["stage"].isin(stale["stage"])].sort_values(["is_warning", "stage"], kind="stable")
    for note in current.itertuples():
        console.print(
            "Warning: " * note.is_warning + note.message, style="yellow" if note.is_warning else None
        )
    if not stale.empty:
        names = ", ".join(sorted(set(stale["table_name"])))
        console.print(f"Warning: Out of date until they are run again: {names}.", style="yellow")
    console.print(f"Warehouse: {config.store / LINK_NAME}")


def _results_table(results: pd.DataFrame) -> Table:
    cells = results.set_index(["policy", "fleet_size"])
    best = results.groupby("fleet_size")["mean_response_s"].min()
    table = Table("policy", box=box.SIMPLE_HEAD)
    for size in best.index:
        table.add_column(f"{size} units", justify="right")
    for policy in results["policy"].unique():
        row = [cells.loc[policy, size] for size in best.index]
        table.add_row(policy, *(f"{cell.mean_response_s:,.0f} s  {cell.on_time_share:6.1%}" for cell in row))
    return table


def _verdict(fleet: pd.DataFrame) -> str:
    ranked = fleet.sort_values("mean_response_s", kind="stable")
    ours, baselines = ranked[~ranked["is_baseline"]], ranked[ranked["is_baseline"]]
    if ours.empty or baselines.empty:
        return f"the fastest is {ranked['policy'].iloc[0]}"
    challenger, baseline = ours.iloc[0], baselines.iloc[0]
    change_s = challenger.mean_response_s - baseline.mean_response_s
    return (
        f"{challenger.policy} is {abs(change_s):,.0f} s ({abs(change_s) / baseline.mean_response_s:.1%}) "
        f"{'faster' if change_s < 0 else 'slower'} than the best baseline, {baseline.policy}"
    )
