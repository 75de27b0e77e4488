"""Checking that DuckDB's built-in time zone rules agree with Python's for the region."""

import numpy as np
import pandas as pd
from duckdb import DuckDBPyConnection

from ems_features.local_time import wall_clock

# Forecasts and live features reach past the latest record.
_DAYS_AHEAD = 14
_DAYS = """
    SELECT epoch(received_at)::BIGINT // 86400 AS day FROM calls
    UNION SELECT day - DATE '1970-01-01' FROM fix_days"""


def differing_rules(published: DuckDBPyConnection, timezone: str) -> str | None:
    """A warning if the rules differ on a day that has calls or fixes, or in the two weeks after one."""
    days = published.sql(_DAYS).fetchnumpy()["day"]
    days = np.unique(days[:, None] + np.arange(-1, _DAYS_AHEAD + 1))
    hours = pd.to_datetime((days[:, None] * 24 + np.arange(24)).ravel() * 3600, unit="s", utc=True)
    clocks = pd.DataFrame({"hour": hours, "clock": wall_clock(hours, timezone)})
    with published.cursor() as connection:
        connection.register("clocks", clocks)
        [(first, last)] = connection.execute(
            "SELECT min(clock)::DATE, max(clock)::DATE FROM clocks WHERE timezone(?, hour) != clock",
            [timezone],
        ).fetchall()
    if first is None:
        return None
    return (
        f"DuckDB and the tzdata package have different rules for {timezone} between {first} and {last}. "
        "Stored times follow tzdata, while local hours and days in SQL and in calendar features follow "
        "DuckDB. Upgrade both: pip install --upgrade tzdata duckdb"
    )
