"""A GeoJSON feature collection to a batch.

GDAL skips a damaged feature without a word, and reads only UTF-8; here every feature is a row.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyproj
import shapely

from ems_features.errors import InputError
from ems_features.ingest.batch import GEOMETRY, Batch
from ems_features.ingest.files import detect_encoding, encoding_note, open_text


def read_feature_collection(file: Path, *, encoding: str | None) -> Batch | None:
    """Return the features, or None if the file is some other kind of JSON."""
    found = detect_encoding(file, encoding)
    with open_text(file, found) as stream:
        try:
            document = json.load(stream)
        except json.JSONDecodeError as error:
            if error.msg == "Extra data":  # a feature per line
                return None
            raise InputError(
                f"{file} is not valid JSON at line {error.lineno}: {error.msg}. Mend it or export it again."
            ) from None
    features = _member(document, "features")
    if not isinstance(features, list) or "geometryType" in document:  # the latter is Esri's JSON
        return None
    properties = [_member(feature, "properties") for feature in features]
    names = dict.fromkeys(name for row in properties if isinstance(row, dict) for name in row)
    columns = {
        name: pa.array([_as_text(_member(row, name)) for row in properties], pa.string()) for name in names
    }
    texts = np.array([json.dumps(_member(feature, "geometry")) for feature in features], dtype=object)
    shapes = shapely.from_geojson(texts, on_invalid="ignore")
    if not shapely.is_missing(shapes).all():
        columns[GEOMETRY] = pa.array(shapely.to_wkb(shapes), pa.binary())
    elif not columns:
        columns[GEOMETRY] = pa.nulls(len(features), pa.binary())
    lines = np.arange(len(features)) + 1
    return Batch(pa.table(columns), lines, crs=_crs(document), note=encoding_note(found, encoding))


def _member(value: Any, name: str) -> Any:
    return value.get(name) if isinstance(value, dict) else None


def _as_text(value: Any) -> str | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if value is None or isinstance(value, str) else json.dumps(value)


def _crs(document: Any) -> str | None:
    """Return the system that an older file names, if it is a known one."""
    name = _member(_member(_member(document, "crs"), "properties"), "name")
    try:
        return pyproj.CRS(name).to_wkt()
    except pyproj.exceptions.CRSError:
        return None
