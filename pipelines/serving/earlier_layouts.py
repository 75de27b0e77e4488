"""Showing a snapshot of an earlier release in today's layout, through views that last for one connection.

A change to a table that is served needs a step here, unless it only adds a column that may be NULL.
"""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from models.service.fitted import LIKELIEST, ServiceFit
from models.simulator.drives import DriveModel
from pipelines.stages.shared.stored_policies import weight_rows
from warehouse import frames
from warehouse.schema import Table, identifier
from warehouse.tables.policies import POLICY_RESULTS
from warehouse.tables.service import DRIVE_CALIBRATION, SERVICE_FITS

FIRST_SERVED_FORMAT = 2
FALLBACK_TABLES = {SERVICE_FITS: DRIVE_CALIBRATION}
"""Tables that an earlier release did not build, each with the one from which it can be made."""

# Before there were training scores, the best on the test days was recommended.
_RANK_ON_TEST_DAYS = """row_number() OVER (PARTITION BY fleet_size ORDER BY policy = 'random',
    CASE (SELECT arg_max(config, snapshot) ->> '$.policies.objective' FROM runs)
        WHEN 'on_time_share' THEN -on_time_share END,
    mean_response_s, rowid)::INTEGER"""
_ADDED = {
    (POLICY_RESULTS.name, "training_rank"): _RANK_ON_TEST_DAYS,
    (POLICY_RESULTS.name, "is_recommended"): f"{_RANK_ON_TEST_DAYS} = 1",
    (POLICY_RESULTS.name, "training_objective_s"): "NULL::DOUBLE",
    (POLICY_RESULTS.name, "objective_s"): "NULL::DOUBLE",
    (POLICY_RESULTS.name, "kind"): "NULL::VARCHAR",
}


def adapt_layout(connection: DuckDBPyConnection, tables: Collection[Table]) -> None:
    """Give these tables today's columns, through temporary views, where the snapshot predates them."""
    listed = connection.execute(
        """SELECT table_name, list(column_name) FROM duckdb_columns()
        WHERE database_name = current_database() AND schema_name = 'main' GROUP BY ALL"""
    )
    stored = dict(listed.fetchall())
    for table in tables:
        if table.name in stored:
            _add_columns(connection, table, stored[table.name])
        elif table == SERVICE_FITS:
            _add_service_fits(connection)


def _add_columns(connection: DuckDBPyConnection, table: Table, stored: Collection[str]) -> None:
    added = [
        f"{_ADDED.get((table.name, column.name), f'NULL::{column.type}')} AS {identifier(column.name)}"
        for column in table.columns
        if column.name not in stored and (column.nullable or (table.name, column.name) in _ADDED)
    ]
    if added:
        [(database,)] = connection.execute("SELECT current_database()").fetchall()
        source = f"{identifier(database)}.main.{table.name}"
        connection.execute(f"CREATE TEMP VIEW {table.name} AS SELECT *, {', '.join(added)} FROM {source}")


def _add_service_fits(connection: DuckDBPyConnection) -> None:
    """Build `service_fits` for a release that fitted only a factor on each priority's drives to calls."""
    factor = frames.select(connection, DRIVE_CALIBRATION, ["factor"])["factor"].to_numpy()
    [(priorities,)] = connection.execute("SELECT count(DISTINCT priority) FROM service_times").fetchall()
    drives = DriveModel.as_routed(priorities)._replace(factor=factor if len(factor) else np.ones(priorities))
    rows = weight_rows(SERVICE_FITS, {(LIKELIEST,): ServiceFit(drives).to_arrays()})
    connection.register(SERVICE_FITS.name, pa.Table.from_pandas(rows))
