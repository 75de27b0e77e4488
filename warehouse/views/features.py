"""The macros that give point-in-time features to any DuckDB client."""

from warehouse.features.declared import ENTITIES, views_of
from warehouse.features.demand import counts_known_by
from warehouse.features.query import features_query
from warehouse.features.view import HOUR_US, Entity
from warehouse.schema import literal

_ENDS_IN_A_ZONE = r"\d:\d\d(\.\d*)? *([+-]\d|[A-Za-z])"


def statements(timezone: str) -> list[str]:
    """SQL that creates or replaces the macros, for a region in that time zone."""
    return [
        *(statement for entity in ENTITIES for statement in _features_macro(entity, timezone)),
        *_macro(
            "demand_known_by(moment)",
            counts_known_by(f"make_timestamptz({_instant('moment', timezone)})"),
            "Calls per zone or station and half hour, zeros included, as they were known at that moment.",
        ),
    ]


def _features_macro(entity: Entity, timezone: str) -> list[str]:
    # The names are odd so that they are not those of the user's table or columns.
    return _macro(
        f"{entity}_features(rows_table, time_column)",
        f"""WITH ems_rows AS MATERIALIZED (
            SELECT *, row_number() OVER () AS ems_position, time_column AS ems_time
            FROM query_table(rows_table)),
        ems_given AS MATERIALIZED (
            SELECT ems_position AS position, {entity}_id AS id, {_instant("ems_time", timezone)} AS instant
            FROM ems_rows)
        SELECT ems_rows.* EXCLUDE (ems_position, ems_time), found.* EXCLUDE (position)
        FROM ems_rows JOIN ({features_query(views_of(entity), "ems_given", timezone)}) AS found
            ON ems_rows.ems_position = found.position
        ORDER BY ems_rows.ems_position""",
        f"The rows of a table with a {entity}_id, each with the features known at its time: "
        f"FROM {entity}_features('my_rows', my_time).",
    )


def _macro(signature: str, query: str, comment: str) -> list[str]:
    return [
        f"CREATE OR REPLACE MACRO {signature} AS TABLE {query}",
        f"COMMENT ON MACRO TABLE {signature.partition('(')[0]} IS {literal(comment)}",
    ]


def _instant(time: str, timezone: str) -> str:
    """SQL for a time in microseconds. One without a zone is local; in a repeated hour it is the earlier."""
    zone, clock = literal(timezone), f"({time})::TIMESTAMP"
    by_earlier_offset = f"epoch_us(timezone({zone}, {clock} - INTERVAL 3 HOURS)) + {3 * HOUR_US}"
    return f"""CASE
        WHEN typeof({time}) = 'TIMESTAMP WITH TIME ZONE' THEN epoch_us(({time})::TIMESTAMPTZ)
        WHEN regexp_matches(({time})::VARCHAR, '{_ENDS_IN_A_ZONE}') THEN epoch_us(({time})::TIMESTAMPTZ)
        WHEN timezone({zone}, make_timestamptz({by_earlier_offset})) = {clock} THEN {by_earlier_offset}
        ELSE epoch_us(timezone({zone}, {clock})) END"""
