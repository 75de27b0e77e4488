"""The point-in-time join: for rows of entity and time, each view's values as they were known then."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from warehouse.features.view import SEGMENT_KEYS, FeatureView, local_slots, quarter_of


def features_query(views: Sequence[FeatureView], rows: str, timezone: str) -> str:
    """The `position` and the features of `rows`, which have `position, id, instant`, in no order.

    The views must all be of one entity.
    """
    key, key_join = "trim(id::VARCHAR)", ""
    if views[0].entity == "segment":
        key = "segment_key"
        key_join = f"LEFT JOIN ({SEGMENT_KEYS}) ON try_cast(id::VARCHAR AS DOUBLE) = segment_id"
    asked = f"""asked AS MATERIALIZED (
        SELECT position, {key} AS key, instant, slot, week_slot FROM {rows}
        LEFT JOIN ({local_slots(rows, timezone)}) ON quarter = {quarter_of("instant")} {key_join})"""
    columns = ", ".join(f"{sql} AS {name}" for view in views for name, sql in view.columns.items())
    return f"""
        WITH {", ".join([asked, *(subquery for view in views for subquery in view.subqueries)])}
        SELECT position, {columns} FROM asked {" ".join(view.joins for view in views)}"""


def retrieve(
    connection: DuckDBPyConnection,
    views: Sequence[FeatureView],
    ids: pa.Array,
    times: pa.Array,
    timezone: str,
) -> pa.Table:
    """A row of features for each id and time, in their order. The views must all be of one entity."""
    instants = times.cast(pa.timestamp("us", times.type.tz)).cast(pa.int64())
    connection.register("given", pa.table({"position": np.arange(len(ids)), "id": ids, "instant": instants}))
    try:
        found = connection.sql(features_query(views, "given", timezone)).to_arrow_table()
    finally:
        connection.unregister("given")
    # Positions are a permutation, so inverting it is quicker than a sort.
    order = np.empty(len(found), dtype=np.int64)
    order[found["position"].to_numpy()] = np.arange(len(found))
    return found.drop_columns("position").take(order)
