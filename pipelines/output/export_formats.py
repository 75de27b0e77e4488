"""Writing rows as CSV, GeoParquet, GeoPackage or GeoJSON, a batch at a time so that any table fits."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet
from duckdb import DuckDBPyRelation

from pipelines.output.csv_text import defused, defused_sql
from warehouse.located import Located
from warehouse.schema import identifier

_CRS = "EPSG:4326"
_BATCH_ROWS = 100_000
_NESTED = {"list", "array", "struct", "map"}
_INTEGERS = {"tinyint", "smallint", "integer", "bigint", "utinyint", "usmallint", "uinteger"}
_WIDE_NUMBERS = {"decimal", "hugeint", "ubigint", "uhugeint"}
_INSTANT = "timestamp with time zone"
_PLAIN = {*_INTEGERS, "boolean", "float", "double", "date", "timestamp", _INSTANT, "varchar"}
# GDAL does not report a write that fails as it closes the file, so we look at what it left.
_CUT_SHORT = "the file was cut short, probably by a full disk"
_GEOJSON_END = b"\n]\n}\n"
_GEOMETRY_TYPES = {
    name.upper(): name
    for name in ("Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon")
}


class Format(NamedTuple):
    write: Callable[[Located, Path, str], None]
    """Takes the rows, the file and the table's name."""
    is_geographic: bool = True
    needs_geometry: bool = False


def _write_csv(table: Located, path: Path, name: str) -> None:
    rows = table.rows
    cells = (
        f"{_csv_cell(identifier(column), kind.id)} AS {identifier(defused(column))}"
        for column, kind in zip(rows.columns, rows.types, strict=True)
    )
    rows.project(", ".join(cells)).write_csv(str(path), header=True)


def _csv_cell(column: str, kind: str) -> str:
    if kind == _INSTANT:
        # One width for all, as pandas takes the format from the first row.
        return f"strftime({column} AT TIME ZONE 'UTC', '%Y-%m-%dT%H:%M:%S.%fZ')"
    if kind in _NESTED:
        return f"to_json({column})"
    is_text = kind == "varchar" or kind not in _PLAIN | _WIDE_NUMBERS
    return defused_sql(f"{column}::VARCHAR") if is_text else column


def _write_parquet(table: Located, path: Path, name: str) -> None:
    metadata = {"geo": json.dumps(_geoparquet_metadata(table))} if table.geometry else {}
    batches = _batches(table, lambda column, kind: column if kind in _NESTED else _plain_cell(column, kind))
    with pyarrow.parquet.ParquetWriter(path, batches.schema.with_metadata(metadata)) as writer:
        for batch in batches:
            writer.write_batch(batch)


def _geoparquet_metadata(table: Located) -> dict[str, Any]:
    """GeoParquet puts longitude first whatever the CRS says of its axes."""
    from pyproj import CRS

    column = {"encoding": "WKB", "geometry_types": _geometry_types(table), "crs": CRS(_CRS).to_json_dict()}
    return {"version": "1.0.0", "primary_column": table.geometry, "columns": {table.geometry: column}}


def _write_geopackage(table: Located, path: Path, name: str) -> None:
    import pyogrio

    _write_layer(table, path, name, "GPKG", {})
    # The spatial index is the last thing written.
    if table.geometry and not pyogrio.read_info(path)["capabilities"]["fast_spatial_filter"]:
        raise OSError(_CUT_SHORT)


def _write_geojson(table: Located, path: Path, name: str) -> None:
    # GDAL would otherwise round to 7 decimals, and a point would differ from its `lon` and `lat`.
    _write_layer(table, path, name, "GeoJSON", {"RFC7946": "YES", "COORDINATE_PRECISION": "15"})
    with path.open("rb") as file:
        file.seek(-len(_GEOJSON_END), os.SEEK_END)
        if file.read() != _GEOJSON_END:
            raise OSError(_CUT_SHORT)


def _write_layer(table: Located, path: Path, name: str, driver: str, options: dict[str, str]) -> None:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    place = {}
    if table.geometry:
        types = _geometry_types(table)
        only_type = types[0] if len(types) == 1 else "Unknown"
        place = {"geometry_name": table.geometry, "geometry_type": only_type, "crs": _CRS}
    try:
        rows = _batches(table, _plain_cell)
        pyogrio.write_arrow(rows, path, layer=name, driver=driver, layer_options=options, **place)
    except (DataLayerError, DataSourceError) as error:
        raise OSError(str(error)) from None


def _plain_cell(column: str, kind: str) -> str:
    """As one of the types that every GIS knows."""
    if kind in _PLAIN:
        return column
    if kind in _WIDE_NUMBERS:
        return f"{column}::DOUBLE"
    return f"to_json({column})::VARCHAR" if kind in _NESTED else f"{column}::VARCHAR"


def _batches(table: Located, cell: Callable[[str, str], str]) -> pa.RecordBatchReader:
    def selected(column: str, kind: str) -> str:
        name = identifier(column)
        return f"{f'ST_AsWKB({name})' if column == table.geometry else cell(name, kind)} AS {name}"

    rows = table.rows
    cells = map(selected, rows.columns, [kind.id for kind in rows.types])
    return rows.project(", ".join(cells)).to_arrow_reader(_BATCH_ROWS)


def _geometry_types(table: Located) -> Sequence[str]:
    """Empty if any is of a kind that we do not name."""
    column = identifier(str(table.geometry))
    kinds: DuckDBPyRelation = table.rows.filter(f"{column} IS NOT NULL").project(
        f"split_part(ST_AsText({column}), ' (', 1)"
    )
    found = sorted(kind for (kind,) in kinds.distinct().fetchall())
    return [_GEOMETRY_TYPES[kind] for kind in found] if set(found) <= _GEOMETRY_TYPES.keys() else []


FORMATS = {
    ".csv": Format(_write_csv, is_geographic=False),
    ".parquet": Format(_write_parquet),
    ".geoparquet": Format(_write_parquet, needs_geometry=True),
    ".gpkg": Format(_write_geopackage),
    ".geojson": Format(_write_geojson, needs_geometry=True),
}
"""By the file's ending."""
