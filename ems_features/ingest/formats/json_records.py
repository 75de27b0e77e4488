"""JSON, GeoJSON and Esri's JSON to a batch, whether the records are in a list, under a key or one to a line.

GDAL is not used, because it skips a damaged feature silently and reads only UTF-8.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyproj
import shapely
from numpy.typing import NDArray

from ems_features.errors import InputError
from ems_features.ingest.formats.batch import CUT_OFF, GEOMETRY, BadRow, Batch
from ems_features.ingest.formats.files import detect_encoding, encoding_note, open_text
from ems_features.ingest.parsing.columns import plain_name
from ems_features.limits import MAX_CELLS, MAX_COLUMNS, MAX_JSON_BYTES, check_limit

# Keys under which a service wraps the fields of each record.
_WRAPPERS = frozenset({"properties", "attributes", "fields", "_source", "record"})
_LISTS = ("data", "records", "rows", "results", "items", "value")
_COORDINATES = frozenset({"lat", "latitude", "lon", "lng", "long", "longitude", "x", "y"})
_AS_CSV = "Split it into several files, or save it as CSV or Parquet"


def read_json(file: Path, *, encoding: str | None) -> Batch | None:
    """Return a row per record, with nested keys as `outer.inner`; None if there are no records."""
    check_limit(
        file.stat().st_size / 1e6, MAX_JSON_BYTES / 1e6, what=str(file), unit="MB of JSON", remedy=_AS_CSV
    )
    found = detect_encoding(file, encoding)
    with open_text(file, found) as stream:
        text = stream.read().rstrip("\x1a\0")
    malformed: list[BadRow] = []
    try:
        document = json.loads(text, strict=False)
        records = _find_records(document)
        lines = list(range(1, len(records) + 1))
    except ValueError as error:
        document, (records, lines, malformed) = None, _record_per_line(text)
        if len(records) <= len(malformed) or text.lstrip().startswith("["):
            raise InputError(f"{file} is not valid JSON: {error}. Mend it or export it again.") from None
    if not records:
        return None
    note = encoding_note(found, encoding)
    if _member(document, "exceededTransferLimit") is True:
        note = "the server cut this export short at its limit of records; fetch the remaining pages too"
    is_cut_off = bool(malformed) and malformed[-1].line > lines[-1] and _begins_record(malformed[-1].raw)
    if is_cut_off:
        malformed[-1] = malformed[-1]._replace(reason=CUT_OFF)
    table = _to_table(records, file)
    return Batch(table, np.array(lines), None, malformed, _stated_crs(document), note, is_cut_off=is_cut_off)


def _begins_record(line: str) -> bool:
    content = line.strip("\x1e\ufeff \t,")
    return content.startswith("{") and content.count("{") > content.count("}")


def _record_per_line(text: str) -> tuple[list[Any], list[int], list[BadRow]]:
    records, lines, malformed = [], [], []
    for number, line in enumerate(text.split("\n"), start=1):
        if content := line.strip("\x1e\ufeff \t,"):
            try:
                record = json.loads(content, strict=False)
            except ValueError:
                record = None
            if isinstance(record, dict):
                records.append(record)
                lines.append(number)
            else:
                malformed.append(BadRow(number, "the line is not a JSON record", line))
    return records, lines, malformed


def _find_records(document: Any) -> list[Any]:
    if isinstance(document, list):
        is_grid = bool(document) and all(isinstance(row, list) for row in document)
        return _named(document[1:], document[0]) if is_grid else document
    if isinstance(features := _member(document, "features"), list):
        return features
    if _is_feature(document):
        return [document]
    # Socrata's rows.json, CKAN's dump and pandas' "split" name their columns once, above rows of values.
    names = _member(_member(_member(document, "meta"), "view"), "columns")
    names = names or _member(document, "columns") or _member(document, "fields")
    rows = _member(document, "data") or _member(document, "records") or _member(document, "rows")
    if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        return _named(rows, [_member(name, "name") or _member(name, "id") or name for name in names])
    if not (records := _longest_list(document)) and any(_member(document, key) == [] for key in _LISTS):
        return []
    return records or _by_column(document) or [document]


def _named(rows: list[list[Any]], names: list[Any]) -> list[Any]:
    return [dict(zip(map(str, names), row, strict=True)) if len(row) == len(names) else None for row in rows]


def _longest_list(value: Any) -> list[Any]:
    """Return the longest list of objects under any key that does not just describe the columns."""
    if isinstance(value, dict):
        inner = (_longest_list(item) for key, item in value.items() if key not in ("fields", "columns"))
        return max(inner, key=len, default=[])
    return value if isinstance(value, list) and any(isinstance(item, dict) for item in value) else []


def _by_column(document: dict[str, Any]) -> list[Any]:
    """Read an object of equally long columns, or of records under their ids."""
    items = list(document.values())
    if items and all(isinstance(item, list) and len(item) == len(items[0]) for item in items):
        return [dict(zip(document, row, strict=True)) for row in zip(*items, strict=True)]
    if not items or not all(isinstance(item, dict) for item in items):
        return []
    if all(key.isdigit() for key in items[0]):
        return [{name: column.get(row) for name, column in document.items()} for row in items[0]]
    return [{"key": key, **record} for key, record in document.items()]


def _to_table(records: list[Any], file: Path) -> pa.Table:
    has_features = any(map(_is_feature, records))
    rows = [_flatten(_without_shape(record) if has_features else record) for record in records]
    names = list(dict.fromkeys(name for row in rows for name in row))
    check_limit(len(names), MAX_COLUMNS, what=str(file), unit="columns", remedy=_AS_CSV)
    check_limit(len(names) * len(rows), MAX_CELLS, what=str(file), unit="cells", remedy=_AS_CSV)
    columns = {
        short: pa.array([row.get(name) for row in rows], pa.string())
        for name, short in zip(names, _short_names(names), strict=True)
    }
    shapes = _feature_shapes(records) if has_features else np.full(len(rows), None)
    if not columns or not shapely.is_missing(shapes).all():
        columns[GEOMETRY] = pa.array(shapely.to_wkb(shapes), pa.binary())
    return pa.table(columns)


def _without_shape(feature: Any) -> Any:
    fields = _member(feature, "properties") or _member(feature, "attributes")
    return fields if isinstance(fields, dict) else None


def _flatten(record: Any, prefix: str = "") -> dict[str, str | None]:
    row: dict[str, str | None] = {}
    for key, value in record.items() if isinstance(record, dict) else ():
        if isinstance(value, dict) and "coordinates" in value and "type" in value:
            shape = shapely.from_geojson(json.dumps(value), on_invalid="ignore")
            row[prefix + key] = None if shape is None else shapely.to_wkt(shape, rounding_precision=-1)
        elif isinstance(value, dict):
            row |= _flatten(value, prefix if key in _WRAPPERS else f"{prefix}{key}.")
        elif key == "coordinates" and isinstance(value, list) and len(value) == 2:
            row[prefix + key] = "POINT ({} {})".format(*value)  # GeoJSON's key, so GeoJSON's order
        else:
            row[prefix + key] = _as_text(value)
    return row


def _short_names(names: list[str]) -> list[str]:
    """Call `location.latitude` just `latitude`, where no other column could be taken for it."""
    leaves = [name.rpartition(".")[2] for name in names]
    places = {
        name.removesuffix(leaf)
        for name, leaf in zip(names, leaves, strict=True)
        if plain_name(leaf) in _COORDINATES
    }
    return [
        leaf if len(places) == 1 and plain_name(leaf) in _COORDINATES else name
        for name, leaf in zip(names, leaves, strict=True)
    ]


def _as_text(value: Any) -> str | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if value is None or isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _member(value: Any, name: str) -> Any:
    """Return an object's member; None if it has none, or is no object."""
    return value.get(name) if isinstance(value, dict) else None


def _is_feature(record: Any) -> bool:
    """Return whether a record keeps its fields apart from a shape."""
    if _member(record, "type") == "Feature":
        return True
    return (
        isinstance(record, dict) and GEOMETRY in record and bool(record.keys() & {"properties", "attributes"})
    )


def _feature_shapes(features: list[Any]) -> NDArray[Any]:
    """Return each feature's shape, None where it has no readable one."""
    texts = [json.dumps(_as_geojson(_member(feature, GEOMETRY))) for feature in features]
    return np.asarray(shapely.from_geojson(np.array(texts, dtype=object), on_invalid="ignore"))


def _stated_crs(document: Any) -> str | None:
    """Return the system that Esri's JSON or an older GeoJSON file names, if it is a known one."""
    esri = _member(document, "spatialReference")
    code = _member(esri, "latestWkid") or _member(esri, "wkid")
    name = _member(_member(_member(document, "crs"), "properties"), "name")
    for candidate in (f"EPSG:{code}", f"ESRI:{code}") if code else (name or _member(esri, "wkt"),):
        try:
            return pyproj.CRS(candidate).to_wkt()
        except pyproj.exceptions.CRSError:
            continue
    return None


def _as_geojson(shape: Any) -> Any:
    if _member(shape, "x") is not None:
        return {"type": "Point", "coordinates": [shape["x"], shape.get("y")]}
    for key, kind in (("points", "MultiPoint"), ("paths", "MultiLineString")):
        if _member(shape, key):
            return {"type": kind, "coordinates": shape[key]}
    if isinstance(rings := _member(shape, "rings"), list):
        return {"type": "Polygon", "coordinates": rings[:1]}  # an area only stands for a point in it
    return shape
