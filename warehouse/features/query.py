"""The point-in-time join as one query: for rows of entity and time, the values as they were known then."""

from collections.abc import Sequence

from warehouse.features.view import SEGMENT_KEYS, Entity, FeatureView, local_slots, quarter_of


def features_query(views: Sequence[FeatureView], rows: str, timezone: str) -> str:
    """The `position` and the features of `rows`, which have `position, id, instant`, in no order.

    The views must all be of one entity.
    """
    asked = f"""asked AS MATERIALIZED (
        SELECT position, key, instant, slot, week_slot FROM ({with_keys(views[0].entity, rows)})
        LEFT JOIN ({local_slots(rows, timezone)}) ON quarter = {quarter_of("instant")})"""
    return f"""
        WITH {", ".join([asked, *(subquery for view in views for subquery in view.subqueries)])}
        SELECT position, {select_list(views)}
        FROM asked {" ".join(lookup.join for view in views for lookup in view.lookups)}"""


def with_keys(entity: Entity, rows: str) -> str:
    """Those rows, each with the `key` under which the histories have its `id`."""
    if entity != "segment":
        return f"SELECT *, trim(id::VARCHAR) AS key FROM {rows}"
    return f"""SELECT {rows}.*, segment_key AS key
        FROM {rows} LEFT JOIN ({SEGMENT_KEYS}) ON try_cast(id::VARCHAR AS DOUBLE) = segment_id"""


def select_list(views: Sequence[FeatureView]) -> str:
    """The SQL of all the views' columns."""
    return ", ".join(f"{sql} AS {name}" for view in views for name, sql in view.columns.items())
