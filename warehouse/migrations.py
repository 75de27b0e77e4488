"""The store's format version, and bringing a store up to it."""

from collections.abc import Callable
from pathlib import Path

from duckdb import DuckDBPyConnection

from warehouse.errors import StoreError
from warehouse.schema import Table
from warehouse.tables.bookkeeping import (
    BOOKKEEPING,
    CHECK_RESULTS,
    RUNS,
    SOURCE_FILES,
    STORE_FORMAT,
    TABLE_VERSIONS,
)


def _add_columns(connection: DuckDBPyConnection, table: Table, added: str) -> None:
    """Give a table its declared layout, with the new columns as the select list `added` has them."""
    connection.execute(f"CREATE TEMPORARY TABLE migrated AS SELECT *, {added} FROM {table.name}")
    connection.execute(table.create_sql)
    connection.execute(f"INSERT INTO {table.name} BY NAME FROM migrated; DROP TABLE migrated")


def _to_format_2(connection: DuckDBPyConnection) -> None:
    _add_columns(connection, TABLE_VERSIONS, "false AS is_held, '' AS basis")
    for table in (RUNS, SOURCE_FILES, CHECK_RESULTS):
        connection.execute(table.create_sql)


def _to_format_3(connection: DuckDBPyConnection) -> None:
    """No table changes. The archive gains versions and erasures, which an earlier release would destroy."""


MIGRATIONS: list[Callable[[DuckDBPyConnection], None]] = [_to_format_2, _to_format_3]
"""The first takes format 1 to format 2, and so on."""


def current_format() -> int:
    """The format that this release writes."""
    return len(MIGRATIONS) + 1


def existing_tables(connection: DuckDBPyConnection) -> set[str]:
    """The names of the tables in the main schema, without views."""
    found = connection.execute("SELECT table_name FROM duckdb_tables() WHERE schema_name = 'main'")
    return {name for (name,) in found.fetchall()}


def stored_format(connection: DuckDBPyConnection, path: Path) -> int | None:
    """The database's format; None if it is empty. Raises `StoreError` if it is newer, or not a store."""
    tables = existing_tables(connection)
    if not tables:
        return None
    if STORE_FORMAT.name not in tables:
        raise StoreError(f"{path} is not an ems warehouse. Set `store` to another folder.")
    [(version,)] = connection.execute("SELECT max(version) FROM store_format").fetchall()
    if version > current_format():
        raise StoreError(
            f"{path} has store format {version}, and this release reads up to {current_format()}. "
            "Upgrade ems-features, or set `store` to another folder."
        )
    return int(version)


def bring_up_to_date(connection: DuckDBPyConnection, path: Path) -> None:
    """Set up an empty database, or migrate an older one. The caller holds a transaction."""
    version = stored_format(connection, path)
    if version == current_format():
        return
    if version is None:
        for table in BOOKKEEPING:
            connection.execute(table.create_sql)
    else:
        for migrate in MIGRATIONS[version - 1 :]:
            migrate(connection)
    connection.execute("DELETE FROM store_format")
    connection.execute("INSERT INTO store_format VALUES (?)", [current_format()])
