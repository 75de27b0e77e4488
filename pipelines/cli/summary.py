"""What `ems run` prints at its end: the policies' results and the warnings, from the published warehouse."""

from collections.abc import Iterator

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from models.policies.references import BEST_SIMPLE, REFERENCE_NAMES
from pipelines.checks.time_zone_rules import differing_rules
from pipelines.config.schema import Config
from pipelines.engine.plan import Plan, declared_stages
from pipelines.report.comparison import Comparison, compare_policies
from pipelines.report.fit import fit_verdict
from pipelines.report.snapshot import ReportData
from pipelines.report.wording import estimate_of
from pipelines.serving.retention import served_snapshots
from pipelines.stages.results import policy_results
from warehouse.access import access_warnings
from warehouse.leftovers import leftover_warnings
from warehouse.snapshots import LINK_NAME, open_published, surplus_snapshots
from warehouse.tables.policies import POLICY_RESULTS


def print_summary(config: Config) -> None:
    """Print the results if they are up to date, then the notes, the warnings and where the warehouse is."""
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    with open_published(config.store) as connection:
        published = ReportData(connection)
        notes, checks = published.read("stage_notes"), published.read("check_results")
        stale, held = published.outdated_versions, published.held_versions
        has_results = published.has(POLICY_RESULTS.name)
        is_current = has_results and not published.is_outdated(POLICY_RESULTS.name)
        time_zone_warning = differing_rules(connection, config.timezone)
        console.print()
        if is_current:
            _print_results(console, published)
    if not is_current and (missing := Plan(config).missing_sections(policy_results)):
        console.print(
            f"No policies were evaluated. For those, add {', '.join(f'[{name}]' for name in missing)}."
        )
    if not held.empty:
        console.print("Models and their scores are as last trained; `ems run` trains them on the new data.")
    studies = [stage.name for stage in declared_stages() if stage.is_study]
    current = notes[~notes["stage"].isin([*stale["stage"], *studies])].sort_values(
        ["is_warning", "stage"], kind="stable"
    )
    for note in current.itertuples():
        console.print(
            "Warning: " * note.is_warning + note.message, style="yellow" if note.is_warning else None
        )
    failed = checks.loc[~checks["passed"], "message"]
    store_warnings = [*access_warnings(config.store, config.storage.group), *leftover_warnings(config.store)]
    for message in (*failed, *store_warnings, *filter(None, [time_zone_warning])):
        console.print(f"Warning: {message}", style="yellow")
    surplus = surplus_snapshots(config.store, keep=config.keep_snapshots)
    served = served_snapshots(Plan(config)) if surplus else set()
    for snapshot in surplus:
        if snapshot.name in served:
            console.print(f"{snapshot} is kept, since its models give the answers until a whole `ems run`.")
        else:
            console.print(f"{snapshot} is kept, since it holds a user's tables or is open for writing.")
    if not stale.empty:
        names = ", ".join(sorted(set(stale["table_name"])))
        console.print(f"Warning: Out of date until they are run again: {names}.", style="yellow")
    if has_results:
        console.print("`ems report` writes these results as a web page.")
    console.print(f"Warehouse: {config.store / LINK_NAME}")


def _print_results(console: Console, snapshot: ReportData) -> None:
    title = f"{snapshot.config['name']}: simulated mean response, and share on time, on the test days"
    console.print(title, style="bold")
    console.print(_results_table(snapshot.read("policy_results")))
    comparisons = compare_policies(snapshot)
    for comparison in sorted(comparisons, key=lambda comparison: comparison.fleet_size):
        console.print(_headline(comparison))
        for line in _pooled_lines(comparison):
            console.print(line)
    if comparisons and (table := _priority_table(comparisons[0])).row_count:
        console.print(
            f"\nBy priority: {comparisons[0].best['policy']} with {comparisons[0].fleet_size} units",
            style="bold",
        )
        console.print(table)
    else:
        console.print()


def _results_table(results: pd.DataFrame) -> Table:
    cells = {
        (row.policy, row.fleet_size): "* " * row.is_recommended
        + f"{row.mean_response_s:,.0f} s  {row.on_time_share:6.1%}"
        for row in results.itertuples()
    }
    sizes = results["fleet_size"].unique()
    table = Table("policy (* recommended)", box=box.SIMPLE_HEAD)
    for size in sizes:
        table.add_column(f"{size} units", justify="right")
    for policy in results["policy"].unique():
        table.add_row(policy, *(cells.get((policy, size), "") for size in sizes))
    return table


def _headline(comparison: Comparison) -> str:
    policy, size = comparison.best["policy"], comparison.fleet_size
    claims = [_change(comparison, saving) for saving in comparison.savings]
    if comparison.is_best_simple and claims:
        claims.insert(comparison.is_against_today, f"itself {REFERENCE_NAMES[BEST_SIMPLE]}")
    if comparison.best["is_recommended"]:
        choice = f"{policy} did best on the training days. On the test days it"
    else:
        choice = f"nothing beat {comparison.reference_words} on the training days. "
        choice += f"On the test days {policy}, the next best,"
    outcome = (
        ", and ".join(claims) or f"at {comparison.best['mean_response_s']:,.0f} s, with nothing to compare"
    )
    is_checked = fit_verdict(comparison.snapshot, size).is_checked
    unchecked = "" if is_checked else ", in a simulator that is not checked against records"
    return f"With {size} unit{'s' * (size != 1)}{unchecked}, {choice} is {outcome}."


def _pooled_lines(comparison: Comparison) -> Iterator[str]:
    if not comparison.pooled_savings.empty:
        windows = comparison.windows
        changes = ", and ".join(_change(comparison, row) for _, row in comparison.pooled_savings.iterrows())
        yield (
            f"  Over {len(windows)} windows, {windows['first_day'].min()} to {windows['last_day'].max()}, "
            f"each window's recommended policy is {changes}."
        )


def _change(comparison: Comparison, saving: pd.Series) -> str:
    change_s = saving["mean_response_change_s"]
    # The interval counts in the direction that the words give: seconds faster, or seconds slower.
    _, low_s, high_s = estimate_of(saving, "mean_response_change_s", times=-1 if change_s < 0 else 1)
    if pd.isna(low_s):
        interval = "one test day gives no interval"
    else:
        interval = f"95 %: {low_s:z,.0f} to {high_s:z,.0f} s"
        interval += ", so no clear difference" * (low_s <= 0 <= high_s)
    reference = REFERENCE_NAMES[saving["reference"]]
    if saving["reference_policy"] != saving["reference"]:
        reference += f", {saving['reference_policy']}"
    elif saving["reference_fleet_size"] != comparison.fleet_size:
        reference += f" with its {saving['reference_fleet_size']}"
    words = (
        f"{abs(change_s):,.0f} s ({abs(saving['mean_response_change_share']):.1%}) "
        f"{'faster' if change_s < 0 else 'slower'} than {reference} ({interval})"
    )
    if comparison.snapshot.config["policies"]["objective"] == "on_time_share":
        change, low, high = estimate_of(saving, "on_time_share_change", times=100)
        words += f" with {change:+.1f} points on time" + f" ({low:+.1f} to {high:+.1f})" * pd.notna(low)
    return words


def _priority_table(comparison: Comparison) -> Table:
    """The policy's own figures for each priority, and under them its change from each reference."""
    table = Table("", box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 0, 0, 1))
    for heading in ("mean, s", "90th percentile, s", "on time, %"):
        table.add_column(heading, justify="right")
    changes = [comparison.changes_by_priority(saving) for saving in comparison.savings]
    for row in comparison.by_priority().reset_index().itertuples():
        figures = (
            f"{row.mean_response_s:,.0f}",
            f"{row.p90_response_s:,.0f}",
            f"{100 * row.on_time_share:.1f}",
        )
        table.add_row(f"{row.priority} ({row.calls:,} calls)", *figures)
        for change in (against.loc[row.priority] for against in changes):
            table.add_row(
                f" vs {change['reference']}",
                _with_range(change, "mean_response_change_s"),
                _with_range(change, "p90_response_change_s"),
                _with_range(change, "on_time_share_change", times=100, digits=1),
            )
    return table


def _with_range(saving: pd.Series, name: str, *, times: float = 1, digits: int = 0) -> str:
    change = estimate_of(saving, name, times=times)
    value, low, high = (f"{number:+z,.{digits}f}" for number in change)
    return value if pd.isna(change.low) else f"{value} ({low}, {high})"
