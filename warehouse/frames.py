"""Frames into and out of declared tables, by column name."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
from duckdb import DuckDBPyConnection

from warehouse.schema import Column, Table, identifier


def insert(connection: DuckDBPyConnection, table: Table, frame: pd.DataFrame) -> None:
    """Append the frame's rows. It must have exactly the declared columns, in any order."""
    if mismatched := set(frame.columns) ^ set(table.column_names):
        raise ValueError(f"The frame for {table.name} differs from its declaration in {sorted(mismatched)}")
    if frame.empty:
        return
    rows = pa.table({column.name: _to_arrow(table, column, frame[column.name]) for column in table.columns})
    selected = _select_list(table.columns, geometry_through="ST_GeomFromWKB")
    connection.register("incoming_rows", rows)
    connection.execute(f"INSERT INTO {identifier(table.name)} BY NAME SELECT {selected} FROM incoming_rows")
    connection.unregister("incoming_rows")


def select(
    connection: DuckDBPyConnection,
    table: Table,
    columns: Sequence[str] | None = None,
    *,
    where: str = "",
    values: Sequence[Any] = (),
) -> pd.DataFrame:
    """Rows in the order written; a GeoDataFrame if geometry is among the columns."""
    chosen = [table.column(name) for name in columns or table.column_names]
    selected = _select_list(chosen, geometry_through="ST_AsWKB")
    sql = f"SELECT {selected} FROM {identifier(table.name)} WHERE {where or 'true'}"
    frame = fetch(connection, sql, values)
    for column in chosen:
        if column.type == "GEOMETRY":
            import geopandas as gpd

            frame[column.name] = gpd.GeoSeries.from_wkb(frame[column.name], crs="EPSG:4326")
            frame = gpd.GeoDataFrame(frame, geometry=column.name)
    return frame


def fetch(connection: DuckDBPyConnection, sql: str, values: Sequence[Any] = ()) -> pd.DataFrame:
    """A query's result. Through Arrow, text stays compact; integers with a NULL among them become floats."""
    return connection.sql(sql, params=list(values)).to_arrow_table().to_pandas()


def _select_list(columns: Sequence[Column], *, geometry_through: str) -> str:
    names = [identifier(column.name) for column in columns]
    return ", ".join(
        f"{geometry_through}({name}) AS {name}" if column.type == "GEOMETRY" else name
        for column, name in zip(columns, names, strict=True)
    )


def _to_arrow(table: Table, column: Column, values: pd.Series) -> pa.Array:
    if column.type == "GEOMETRY":
        import shapely

        return pa.array(shapely.to_wkb(values.to_numpy(), output_dimension=2), pa.binary())
    if (
        column.type == "TIMESTAMPTZ"
        and values.notna().any()
        and not isinstance(values.dtype, pd.DatetimeTZDtype)
    ):
        raise ValueError(f"{table.name}.{column.name} needs times with a zone, not {values.dtype}")
    return pa.array(values, from_pandas=True) if values.notna().any() else pa.nulls(len(values))
