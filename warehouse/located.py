"""The rows of a published table or view, with the place on the map that each is about."""

from dataclasses import dataclass
from typing import NamedTuple

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from warehouse.schema import identifier

# DuckDB prints a double with all its digits, and has no other way to make a point without an extension.
_POINT = "('POINT (' || lon || ' ' || lat || ')')::GEOMETRY"


class GeometrySource(NamedTuple):
    """A table that has the geometry of the rows that name its key."""

    table: str
    key: tuple[str, ...]
    geometry: str


# The first whose key a table has is used, so a call is placed at the call and not at its station.
_GEOMETRY_SOURCES = (
    GeometrySource("gps_fixes", ("vehicle_id", "recorded_at"), _POINT),
    GeometrySource("calls", ("call_id",), _POINT),
    GeometrySource("road_segments", ("segment_id",), "geometry"),
    GeometrySource("roads", ("road_id",), "geometry"),
    GeometrySource("zones", ("zone_id",), "geometry"),
    GeometrySource("stations", ("station_id",), _POINT),
    GeometrySource("hospitals", ("hospital_id",), _POINT),
)


@dataclass(frozen=True)
class LocatedRows:
    """Rows in the order of their table. `source` is the other table that gave their geometry, if any."""

    rows: DuckDBPyRelation
    geometry: str | None = None
    """The column with each row's place, in longitude and latitude; None if they have no places."""
    source: GeometrySource | None = None


def relation_names(connection: DuckDBPyConnection) -> list[str]:
    """The names of the tables and views, sorted."""
    found = connection.execute("SELECT table_name FROM information_schema.tables WHERE table_schema = 'main'")
    return sorted(name for (name,) in found.fetchall())


def as_stored(connection: DuckDBPyConnection, name: str) -> LocatedRows:
    """The rows of a table or view, with no geometry added."""
    return LocatedRows(connection.sql(f"FROM {identifier(name)}"))


def located(connection: DuckDBPyConnection, name: str) -> LocatedRows:
    """The rows with a geometry: their own, else from `lon` and `lat`, else that of the row they refer to."""
    rows = as_stored(connection, name).rows
    types = dict(zip(rows.columns, map(str, rows.types), strict=True))
    if own := [column for column, kind in types.items() if kind.startswith("GEOMETRY")]:
        return LocatedRows(rows, own[0])
    added = "geometry"
    while added in map(str.lower, types):
        added += "_"
    if {"lon", "lat"} <= types.keys():
        return LocatedRows(rows.project(f"*, {_POINT} AS {added}"), added)
    source = next((source for source in _GEOMETRY_SOURCES if set(source.key) <= types.keys()), None)
    if source is None:
        return LocatedRows(rows)
    key = ", ".join(source.key)
    joined = connection.sql(
        f"""SELECT own.* EXCLUDE (row_in_table), places.{added}
        FROM (SELECT *, row_number() OVER () AS row_in_table FROM {identifier(name)}) AS own
        LEFT JOIN (SELECT {key}, {source.geometry} AS {added} FROM {source.table}) AS places USING ({key})
        ORDER BY row_in_table"""
    )
    return LocatedRows(joined, added, source)
