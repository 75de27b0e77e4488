"""What a snapshot says of itself: the run that made it, its files and checks, and what is out of date."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime

import pandas as pd
from duckdb import DuckDBPyConnection

from warehouse import frames, migrations
from warehouse.schema import Table, identifier
from warehouse.tables.bookkeeping import CHECK_RESULTS, RUNS
from warehouse.tables.features import FOLLOWS_SNAPSHOT
from warehouse.views import view_statements


@dataclass(frozen=True)
class Publication:
    """What a run records in the snapshot that it publishes."""

    timezone: str = "UTC"
    stale_stages: Collection[str] = ()
    held_stages: Collection[str] = ()
    run: dict[str, object] | None = None
    """A row of `runs`, but for the snapshot and its time."""
    files: pd.DataFrame | None = None
    """The `source`, `file`, `sha256` and `is_removed` of every file behind the tables."""
    checks: pd.DataFrame | None = None
    """The rows of `check_results`."""
    study_tables: Collection[Table] = ()
    """These are not created empty, or a study that was never run would look like one that found nothing."""


def record_publication(
    connection: DuckDBPyConnection, publication: Publication, snapshot: str, declared: Collection[Table]
) -> None:
    """Ready the working database to be copied to `snapshot`."""
    connection.execute(
        "UPDATE table_versions SET is_stale = list_contains(?::VARCHAR[], stage), "
        "is_held = list_contains(?::VARCHAR[], stage)",
        [list(publication.stale_stages), list(publication.held_stages)],
    )
    # A query on a table that this region does not fill should find no rows, not fail.
    existing = migrations.existing_tables(connection)
    for table in declared:
        if table.name not in existing and table not in publication.study_tables:
            connection.execute(table.create_sql)
    connection.execute(";".join(view_statements(publication.timezone)) or "SELECT 1")
    if publication.run is not None:
        row = publication.run | {"snapshot": snapshot, "published_at": datetime.now(UTC)}
        frames.insert(connection, RUNS, pd.DataFrame([row]))
    if publication.files is not None:
        _record_files(connection, publication.files, snapshot)
    if publication.checks is not None:
        connection.execute("DELETE FROM check_results")
        frames.insert(connection, CHECK_RESULTS, publication.checks)


def forget_unpublished(
    connection: DuckDBPyConnection, latest: str | None, declared: Collection[Table]
) -> None:
    """Delete the history that failed runs wrote after the `latest` snapshot, since no reader saw it."""
    if latest is None:
        # A store restored from a backup has no link.
        [(latest,)] = connection.execute("SELECT coalesce(max(snapshot), '') FROM runs").fetchall()
    existing = migrations.existing_tables(connection)
    for table in declared:
        if table.name in existing and FOLLOWS_SNAPSHOT in table.columns:
            deleted = connection.execute(
                f"DELETE FROM {identifier(table.name)} WHERE follows_snapshot >= ?", [latest]
            )
            if deleted.fetchall() != [(0,)]:
                connection.execute(
                    "UPDATE table_versions SET fingerprint = '', basis = '' WHERE table_name = ?",
                    [table.name],
                )
    for statement in (
        "DELETE FROM runs WHERE snapshot > ?",
        "DELETE FROM source_files WHERE first_snapshot > ?",
        "UPDATE source_files SET replaced_in = NULL WHERE replaced_in > ?",
    ):
        connection.execute(statement, [latest])


def _record_files(connection: DuckDBPyConnection, files: pd.DataFrame, snapshot: str) -> None:
    types = {"source": "string", "file": "string", "sha256": "string", "is_removed": "bool"}
    connection.register("files_now", files.astype(types))
    same = " AND ".join(f"files_now.{name} = source_files.{name}" for name in types)
    connection.execute(
        f"""UPDATE source_files SET replaced_in = ?
        WHERE replaced_in IS NULL AND NOT EXISTS (FROM files_now WHERE {same})""",
        [snapshot],
    )
    connection.execute(
        f"""INSERT INTO source_files BY NAME SELECT *, ? AS first_snapshot FROM files_now
        WHERE NOT EXISTS (FROM source_files WHERE replaced_in IS NULL AND {same}) ORDER BY source, file""",
        [snapshot],
    )
    connection.unregister("files_now")
