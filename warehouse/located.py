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


# The first that fits wins: a matched fix is at its fix, not along its segment, and a call not at its station.
_LENDERS = (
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
    """Rows in the order of their table."""

    rows: DuckDBPyRelation
    geometry: str | None = None
    """The column with each row's place, in longitude and latitude; None if they have no places."""
    lender: GeometrySource | None = None


def relation_names(connection: DuckDBPyConnection) -> list[str]:
    found = connection.execute("SELECT table_name FROM information_schema.tables WHERE table_schema = 'main'")
    return sorted(name for (name,) in found.fetchall())


def as_stored(connection: DuckDBPyConnection, name: str) -> LocatedRows:
    return LocatedRows(connection.sql(f"FROM {identifier(name)}"))


def located(connection: DuckDBPyConnection, name: str) -> LocatedRows:
    """By their own geometry, else by their `lon` and `lat`, else by that of what they name."""
    rows = as_stored(connection, name).rows
    types = dict(zip(rows.columns, map(str, rows.types), strict=True))
    if own := [column for column, kind in types.items() if kind.startswith("GEOMETRY")]:
        return LocatedRows(rows, own[0])
    added = "geometry"
    while added in map(str.lower, types):
        added += "_"
    if {"lon", "lat"} <= types.keys():
        return LocatedRows(rows.project(f"*, {_POINT} AS {added}"), added)
    lender = next((lender for lender in _LENDERS if set(lender.key) <= types.keys()), None)
    if lender is None:
        return LocatedRows(rows)
    key = ", ".join(lender.key)
    joined = connection.sql(
        f"""SELECT own.* EXCLUDE (row_in_table), places.{added}
        FROM (SELECT *, row_number() OVER () AS row_in_table FROM {identifier(name)}) AS own
        LEFT JOIN (SELECT {key}, {lender.geometry} AS {added} FROM {lender.table}) AS places USING ({key})
        ORDER BY row_in_table"""
    )
    return LocatedRows(joined, added, lender)
