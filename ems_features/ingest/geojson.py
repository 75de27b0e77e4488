"""The shapes and coordinate system of features in GeoJSON, and in Esri's JSON.

GDAL skips a damaged feature without a word, and reads only UTF-8; here every feature is a row.
"""

import json
from typing import Any

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray

from ems_features.ingest.batch import GEOMETRY


def member(value: Any, name: str) -> Any:
    """Return an object's member; None if it has none, or is no object."""
    return value.get(name) if isinstance(value, dict) else None


def is_feature(record: Any) -> bool:
    """Return whether a record keeps its fields apart from a shape."""
    if member(record, "type") == "Feature":
        return True
    return (
        isinstance(record, dict) and GEOMETRY in record and bool(record.keys() & {"properties", "attributes"})
    )


def feature_shapes(features: list[Any]) -> NDArray[Any]:
    """Return each feature's shape, None where it has no readable one."""
    texts = [json.dumps(_as_geojson(member(feature, GEOMETRY))) for feature in features]
    return np.asarray(shapely.from_geojson(np.array(texts, dtype=object), on_invalid="ignore"))


def stated_crs(document: Any) -> str | None:
    """Return the system that Esri's JSON or an older GeoJSON file names, if it is a known one."""
    esri = member(document, "spatialReference")
    code = member(esri, "latestWkid") or member(esri, "wkid")
    name = member(member(member(document, "crs"), "properties"), "name")
    for candidate in (f"EPSG:{code}", f"ESRI:{code}") if code else (name or member(esri, "wkt"),):
        try:
            return pyproj.CRS(candidate).to_wkt()
        except pyproj.exceptions.CRSError:
            continue
    return None


def _as_geojson(shape: Any) -> Any:
    if member(shape, "x") is not None:
        return {"type": "Point", "coordinates": [shape["x"], shape.get("y")]}
    for key, kind in (("points", "MultiPoint"), ("paths", "MultiLineString")):
        if member(shape, key):
            return {"type": kind, "coordinates": shape[key]}
    if isinstance(rings := member(shape, "rings"), list):
        return {"type": "Polygon", "coordinates": rings[:1]}  # an area only stands for a point in it
    return shape
