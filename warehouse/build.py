"""What one run of a stage leaves in the store, and writing it there. The caller holds a transaction."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from duckdb import DuckDBPyConnection

from warehouse import frames, migrations
from warehouse.errors import StoreError
from warehouse.schema import Table, identifier
from warehouse.tables.bookkeeping import BOOKKEEPING, STAGE_NOTES, TABLE_VERSIONS


@dataclass(frozen=True)
class Patch:
    """A change to part of a table. Its rows then have no order, so readers must sort."""

    rows: pd.DataFrame
    replacing: str = "false"
    """The SQL condition of the rows that go. By default none does."""
    values: Sequence[Any] = ()
    """For each `?` in that condition."""


@dataclass(frozen=True)
class Build:
    """All that one run of a stage writes."""

    stage: str
    fingerprint: str
    tables: Mapping[Table, pd.DataFrame | Patch]
    """A frame replaces its table whole."""
    contributions: Mapping[Table, pd.DataFrame]
    """Replace the rows whose `source` is the stage."""
    notes: Sequence[tuple[str, bool]] = ()
    """Messages, each with whether it is a warning."""
    basis: str = ""


def write_build(connection: DuckDBPyConnection, build: Build) -> None:
    """Write a stage's tables and notes, and record their versions."""
    _forget(connection, build.stage)
    for table, change in build.tables.items():
        _apply(connection, table, change)
        _record_version(connection, table, build, shared=False)
    for table, frame in build.contributions.items():
        _apply(connection, table, Patch(frame, "source = ?", [build.stage]))
        _record_version(connection, table, build, shared=True)
    notes = pd.DataFrame(build.notes, columns=["message", "is_warning"]).assign(stage=build.stage)
    frames.insert(connection, STAGE_NOTES, notes)


def write_part(
    connection: DuckDBPyConnection, stage: str, changes: Mapping[Table, pd.DataFrame | Patch]
) -> None:
    """Keep part of a stage's work. The stage is out of date until its build is written."""
    connection.execute("UPDATE table_versions SET fingerprint = '', basis = '' WHERE stage = ?", [stage])
    for table, change in changes.items():
        _apply(connection, table, change)


def open_tables(connection: DuckDBPyConnection, tables: Collection[Table]) -> None:
    """Create an incremental stage's tables if needed. If one has another layout, all are emptied."""
    found = {table: _columns(connection, table) for table in tables}
    misfits = {table for table, columns in found.items() if columns != table.column_names}
    for table in tables if misfits else ():
        if not (table.is_history and found[table]):
            connection.execute(table.create_sql)
            # Otherwise a stage that then fails would leave an empty table that passes for the published one.
            connection.execute(
                "UPDATE table_versions SET fingerprint = '' WHERE table_name = ?", [table.name]
            )
        elif table in misfits:
            raise StoreError(f"The store's {table.name} has a layout that this release cannot migrate.")


def remove_stages(
    connection: DuckDBPyConnection,
    stages: Collection[str],
    shared: Collection[Table],
    declared: Collection[Table],
) -> None:
    """Empty what those stages wrote, history aside, and take their rows out of the shared tables."""
    shared_names = {table.name for table in shared}
    history = {table.name for table in declared if table.is_history}
    written = connection.execute("SELECT table_name, stage FROM table_versions").fetchall()
    for name, stage in written:
        if stage not in stages:
            continue
        if name in shared_names:
            connection.execute(f"DELETE FROM {identifier(name)} WHERE source = ?", [stage])
        elif name not in history and all(other in stages for table, other in written if table == name):
            connection.execute(f"DELETE FROM {identifier(name)}")
        _forget(connection, stage)


def keep_only_history(connection: DuckDBPyConnection, declared: Collection[Table]) -> None:
    """Leave every stage to be built again, and nothing that a user has made."""
    drop_other_tables(connection, [table for table in declared if table.is_history or table in BOOKKEEPING])
    connection.execute("DELETE FROM table_versions; DELETE FROM stage_notes")


def drop_other_tables(connection: DuckDBPyConnection, declared: Collection[Table]) -> None:
    """Drop every table but these."""
    for name in migrations.existing_tables(connection) - {table.name for table in declared}:
        connection.execute(f"DROP TABLE {identifier(name)}")


def content_summary(table_name: str, where: str = "true") -> str:
    """The query of the `row_count` and `content_hash` of some of a table's rows."""
    return f"""SELECT count(*) AS row_count,
            md5(coalesce(sum(hash(hash(written))), 0)::VARCHAR) AS content_hash
        FROM {identifier(table_name)} AS written WHERE {where}"""


def _columns(connection: DuckDBPyConnection, table: Table) -> list[str]:
    found = connection.execute(
        "SELECT column_name FROM duckdb_columns() WHERE table_name = ? ORDER BY column_index", [table.name]
    )
    return [name for (name,) in found.fetchall()]


def _apply(connection: DuckDBPyConnection, table: Table, change: pd.DataFrame | Patch) -> None:
    if isinstance(change, Patch) and table.name in migrations.existing_tables(connection):
        connection.execute(f"DELETE FROM {identifier(table.name)} WHERE {change.replacing}", change.values)
    else:
        connection.execute(table.create_sql)
    frames.insert(connection, table, change.rows if isinstance(change, Patch) else change)


def _forget(connection: DuckDBPyConnection, stage: str) -> None:
    for table in (TABLE_VERSIONS, STAGE_NOTES):
        connection.execute(f"DELETE FROM {table.name} WHERE stage = ?", [stage])


def _record_version(connection: DuckDBPyConnection, table: Table, build: Build, *, shared: bool) -> None:
    connection.execute(
        f"""
        INSERT INTO table_versions BY NAME
        SELECT $table AS table_name, $stage AS stage, $fingerprint AS fingerprint, $basis AS basis,
               false AS is_stale, false AS is_held, *
        FROM ({content_summary(table.name, "source = $stage" if shared else "true")})
        """,
        {"table": table.name, "stage": build.stage, "fingerprint": build.fingerprint, "basis": build.basis},
    )
