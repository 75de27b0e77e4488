"""Opening DuckDB files, always with the same options."""

from pathlib import Path

import duckdb

# Nothing may reach the network unasked; and files in the default format would not open in DuckDB 1.5.
_OPTIONS: dict[str, str | bool | int | float | list[str]] = {
    "autoinstall_known_extensions": False,
    "storage_compatibility_version": "v1.5.0",
}


def connect(path: Path | None = None, *, read_only: bool = False) -> duckdb.DuckDBPyConnection:
    """A connection to the file, or to memory, that gives times in UTC whatever the machine's zone."""
    connection = duckdb.connect(str(path or ":memory:"), read_only=read_only, config=_OPTIONS)
    connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
    return connection
