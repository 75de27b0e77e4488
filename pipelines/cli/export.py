"""`ems export`: a published table or view as CSV, GeoParquet, GeoPackage or GeoJSON.

Rows are written a batch at a time, so that a table of any size fits in memory.
"""

import json
import os
from collections.abc import Callable, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import pyarrow as pa
import pyarrow.parquet
from duckdb import DuckDBPyRelation

from ems_features.errors import InputError
from ems_features.ingest.settings import SourceSettings
from pipelines.cli.output import escape_formula, escape_formula_sql, tell
from pipelines.config.schema import Config, suggestion
from pipelines.support.atomic import cannot_write, replacing
from warehouse.located import LocatedRows, as_stored, located, relation_names
from warehouse.relations_read import relations_behind
from warehouse.schema import identifier
from warehouse.snapshots import open_published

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


class _ExportFormat(NamedTuple):
    write: Callable[[LocatedRows, Path, str], None]
    """Takes the rows, the file and the table's name."""
    is_geographic: bool = True
    needs_geometry: bool = False


def export_table(config: Config, name: str, path: Path) -> None:
    """Write the table in the format that the file's suffix names. Counts and warnings go to stderr."""
    file_format = _checked_format(config, path)
    with open_published(config.store) as connection:
        name = _known_name(connection, name)
        try:
            table = (located if file_format.is_geographic else as_stored)(connection, name)
            if file_format.needs_geometry and not table.geometry:
                raise InputError(
                    f"The rows of {name} have no place on a map. Export them as .csv, .parquet or .gpkg."
                )
            with replacing(path) as partial:
                file_format.write(table, partial, name)
        except duckdb.IOException as error:
            raise cannot_write(path, error) from None
        except duckdb.Error as error:
            raise InputError(f"Cannot read {name}. {error}") from None
        _tell_counts(table, name, path, file_format)
        _tell_staleness(connection, table, name)


def _write_csv(table: LocatedRows, path: Path, name: str) -> None:
    rows = table.rows
    cells = (
        f"{_csv_cell(identifier(column), kind.id)} AS {identifier(escape_formula(column))}"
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
    return escape_formula_sql(f"{column}::VARCHAR") if is_text else column


def _write_parquet(table: LocatedRows, path: Path, name: str) -> None:
    metadata = {"geo": json.dumps(_geoparquet_metadata(table))} if table.geometry else {}
    batches = _batches(table, lambda column, kind: column if kind in _NESTED else _plain_cell(column, kind))
    with pyarrow.parquet.ParquetWriter(path, batches.schema.with_metadata(metadata)) as writer:
        for batch in batches:
            writer.write_batch(batch)


def _geoparquet_metadata(table: LocatedRows) -> dict[str, Any]:
    """GeoParquet puts longitude first whatever the CRS says of its axes."""
    from pyproj import CRS

    column = {"encoding": "WKB", "geometry_types": _geometry_types(table), "crs": CRS(_CRS).to_json_dict()}
    return {"version": "1.0.0", "primary_column": table.geometry, "columns": {table.geometry: column}}


def _write_geopackage(table: LocatedRows, path: Path, name: str) -> None:
    import pyogrio

    _write_layer(table, path, name, "GPKG", {})
    # The spatial index is the last thing written.
    if table.geometry and not pyogrio.read_info(path)["capabilities"]["fast_spatial_filter"]:
        raise OSError(_CUT_SHORT)


def _write_geojson(table: LocatedRows, path: Path, name: str) -> None:
    # GDAL would otherwise round to 7 decimals, and a point would differ from its `lon` and `lat`.
    _write_layer(table, path, name, "GeoJSON", {"RFC7946": "YES", "COORDINATE_PRECISION": "15"})
    with path.open("rb") as file:
        file.seek(-len(_GEOJSON_END), os.SEEK_END)
        if file.read() != _GEOJSON_END:
            raise OSError(_CUT_SHORT)


def _write_layer(table: LocatedRows, path: Path, name: str, driver: str, options: dict[str, str]) -> None:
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
    """SQL that casts the column to a type that every GIS can read."""
    if kind in _PLAIN:
        return column
    if kind in _WIDE_NUMBERS:
        return f"{column}::DOUBLE"
    return f"to_json({column})::VARCHAR" if kind in _NESTED else f"{column}::VARCHAR"


def _batches(table: LocatedRows, cell: Callable[[str, str], str]) -> pa.RecordBatchReader:
    def selected(column: str, kind: str) -> str:
        name = identifier(column)
        return f"{f'ST_AsWKB({name})' if column == table.geometry else cell(name, kind)} AS {name}"

    rows = table.rows
    cells = map(selected, rows.columns, [kind.id for kind in rows.types])
    return rows.project(", ".join(cells)).to_arrow_reader(_BATCH_ROWS)


def _geometry_types(table: LocatedRows) -> Sequence[str]:
    """The geometry types among the rows, or an empty list if any is not in `_GEOMETRY_TYPES`."""
    column = identifier(str(table.geometry))
    kinds: DuckDBPyRelation = table.rows.filter(f"{column} IS NOT NULL").project(
        f"split_part(ST_AsText({column}), ' (', 1)"
    )
    found = sorted(kind for (kind,) in kinds.distinct().fetchall())
    return [_GEOMETRY_TYPES[kind] for kind in found] if set(found) <= _GEOMETRY_TYPES.keys() else []


_FORMATS = {
    ".csv": _ExportFormat(_write_csv, is_geographic=False),
    ".parquet": _ExportFormat(_write_parquet),
    ".geoparquet": _ExportFormat(_write_parquet, needs_geometry=True),
    ".gpkg": _ExportFormat(_write_geopackage),
    ".geojson": _ExportFormat(_write_geojson, needs_geometry=True),
}
"""By the file's ending."""


def _checked_format(config: Config, path: Path) -> _ExportFormat:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot tell the format of {path}. End its name in one of {', '.join(_FORMATS)}.")
    if path.is_dir():
        raise cannot_write(path, "it is a folder")
    if Path(f"{path}-wal").exists():
        # SQLite would play that log into the new file.
        raise InputError(f"Cannot replace {path}: a program has it open. Close that, or choose another file.")
    for section, source in config:
        if isinstance(source, SourceSettings) and _is_read_as(path, source.path):
            raise InputError(
                f"Cannot write {path}: `{section}.path` names it as an input. Choose another name or folder."
            )
    return _FORMATS[path.suffix.lower()]


def _is_read_as(path: Path, source: Path) -> bool:
    """The source may be a file, a folder or a glob."""
    path, source = path.resolve(), source.resolve()
    is_deep_match = "**" in str(source) and fnmatch(str(path), str(source).replace("**/", "*"))
    return path.is_relative_to(source) or path.match(str(source)) or is_deep_match


def _known_name(connection: duckdb.DuckDBPyConnection, name: str) -> str:
    known = {other.lower(): other for other in relation_names(connection)}
    if name.lower() not in known:
        hint = suggestion(name, list(known.values()), kind="tables and views")
        raise InputError(f"There is no table or view `{name}`. {hint}")
    return known[name.lower()]


def _tell_counts(table: LocatedRows, name: str, path: Path, file_format: _ExportFormat) -> None:
    placed = identifier(table.geometry) if table.geometry else "*"
    [(count, placed_count)] = table.rows.aggregate(f"count(*), count({placed})").fetchall()
    geometry = f", with the geometry of {table.source.table}" if table.source else ""
    if file_format.is_geographic and not table.geometry:
        geometry = ", with no geometry"
    tell(f"Wrote {count:,} rows of {name} to {path}{geometry}.")
    if not count:
        tell(f"Warning: {name} is empty. It has not been built, or the config has no input for it.")
    if placed_count < count:
        tell(f"Warning: {count - placed_count:,} rows have no known place, and an empty geometry.")


def _tell_staleness(connection: duckdb.DuckDBPyConnection, table: LocatedRows, name: str) -> None:
    behind = relations_behind(connection, name) | ({table.source.table} if table.source else set())
    stale = connection.execute(
        "SELECT DISTINCT table_name, is_held FROM table_versions "
        "WHERE is_stale AND list_contains(?, table_name) ORDER BY ALL",
        [sorted(behind)],
    ).fetchall()
    for stale_name, is_held in stale:
        if is_held:
            tell(f"Note: {stale_name} is as of the last retraining; calls or fixes have come since.")
            continue
        warning = f"Warning: {stale_name} is out of date; `ems run --select {stale_name}` rebuilds it."
        if "road_segments" in behind and stale_name != "road_segments":
            warning += " If the roads have changed, its rows are now joined to the wrong segments."
        tell(warning)
