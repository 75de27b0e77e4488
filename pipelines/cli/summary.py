"""What `ems run` prints at its end, read from the warehouse that it published."""

from rich.console import Console

from pipelines.checks.time_zone_rules import differing_rules
from pipelines.cli.savings import print_results
from pipelines.config import Config
from pipelines.plan import Plan, declared_stages
from pipelines.report.snapshot import Snapshot
from pipelines.serving.retention import served_snapshots
from pipelines.stages.results import policy_results
from warehouse import frames
from warehouse.access import access_warnings
from warehouse.leftovers import leftover_warnings
from warehouse.snapshots import LINK_NAME, open_published, surplus_snapshots
from warehouse.tables.bookkeeping import CHECK_RESULTS, STAGE_NOTES, TABLE_VERSIONS
from warehouse.tables.policies import POLICY_RESULTS


def print_summary(config: Config) -> None:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    with open_published(config.store) as connection:
        notes, versions, checks = (
            frames.select(connection, table) for table in (STAGE_NOTES, TABLE_VERSIONS, CHECK_RESULTS)
        )
        stale, published = versions[versions["is_stale"] & ~versions["is_held"]], Snapshot(connection)
        has_results = published.has(POLICY_RESULTS.name)
        is_current = has_results and not published.is_stale([POLICY_RESULTS.name])
        of_clocks = differing_rules(connection, config.timezone)
        console.print()
        if is_current:
            print_results(console, published)
    if not is_current and (missing := Plan(config).missing_sections(policy_results)):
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
    for message in (*access_warnings(config.store, config.storage.group), *leftover_warnings(config.store)):
        console.print(f"Warning: {message}", style="yellow")
    if of_clocks:
        console.print(f"Warning: {of_clocks}", style="yellow")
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
