"""Deleting calls from every table of one database."""

from collections.abc import Callable, Collection

import numpy as np
import pandas as pd
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from warehouse import frames, migrations
from warehouse.build import content_summary
from warehouse.schema import Table, identifier

ERASED = "(erased)"
_NO_CALLS = "SELECT '' AS call_id, now() AS received_at WHERE false"


def delete_calls(
    connection: DuckDBPyConnection,
    declared: Collection[Table],
    are_erased: Callable[[pd.Series, NDArray[np.datetime64]], NDArray[np.bool_]],
) -> None:
    """Delete calls from each table with a `call_id`, even a user's. `are_erased` takes ids and UTC times."""
    tables = connection.execute(
        """SELECT schema_name, table_name FROM duckdb_columns() SEMI JOIN duckdb_tables() USING (table_oid)
        WHERE lower(column_name) = 'call_id' AND database_name = current_database()"""
    ).fetchall()
    ours = {table.name: table for table in declared if ("main", table.name) in tables}
    # A table that was built from earlier calls may hold one that `calls` no longer does.
    timed = [
        f"SELECT call_id, received_at FROM {identifier(name)}"
        for name, table in ours.items()
        if "received_at" in table.column_names
    ]
    calls = frames.fetch(connection, " UNION ".join([*timed, _NO_CALLS]))
    ids = calls.loc[
        are_erased(calls["call_id"].astype("str"), calls["received_at"].to_numpy("datetime64[us]")), "call_id"
    ]
    for schema, name in tables:
        table = f"{identifier(schema)}.{identifier(name)}"
        own = frames.fetch(connection, f"SELECT DISTINCT call_id::VARCHAR AS id FROM {table}")["id"].dropna()
        # A user's table may name a call that only a later snapshot has.
        others = own[~own.isin(calls["call_id"])].astype("str")
        others = others[are_erased(others, np.full(len(others), np.datetime64("NaT", "us")))]
        delete = f"DELETE FROM {table} WHERE call_id::VARCHAR IN (SELECT unnest(?::VARCHAR[]))"
        connection.execute(delete, [list({*ids, *others})])
    existing = migrations.existing_tables(connection)
    if "rejected_rows" in existing:
        # Nothing says which call a rejected row was. The next run shows again those that stay.
        connection.execute("UPDATE rejected_rows SET raw = ? WHERE source = 'calls'", [ERASED])
    if "table_versions" in existing:
        for name in ours:
            connection.execute(
                f"""UPDATE table_versions SET row_count = now.row_count, content_hash = now.content_hash
                FROM ({content_summary(name)}) AS now WHERE table_name = ?""",
                [name],
            )
        connection.execute("UPDATE table_versions SET fingerprint = '' WHERE stage = 'calls'")
