"""Any supported file to batches of rows: the one place that knows file formats."""

import json
import warnings
import zlib
from collections.abc import Iterator, Set
from pathlib import Path

import geopandas as gpd
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyogrio.errors

from ems_features.errors import InputError
from ems_features.ingest.batch import GEOMETRY, Batch
from ems_features.ingest.delimited import read_delimited
from ems_features.ingest.files import DELIMITED_SUFFIXES, PARQUET_SUFFIXES, format_suffix
from ems_features.ingest.geojson import read_feature_collection
from ems_features.ingest.settings import SourceSettings

_BATCH_ROWS = 500_000
_UNREADABLE = (
    OSError,
    EOFError,
    UnicodeError,
    zlib.error,
    pa.ArrowException,
    pyogrio.errors.DataSourceError,
    pyogrio.errors.DataLayerError,
)


def read_batches(
    file: Path, source: str, settings: SourceSettings, *, known_names: Set[str]
) -> Iterator[Batch]:
    """Yield a file's rows."""
    suffix = format_suffix(file)
    try:
        if suffix in DELIMITED_SUFFIXES or not suffix:
            yield from read_delimited(file, known_names=known_names, encoding=settings.encoding)
        elif suffix in PARQUET_SUFFIXES:
            yield from _read_parquet(file)
        elif suffix in {".geojson", ".json"}:
            features = read_feature_collection(file, encoding=settings.encoding)
            yield features or _read_layer(file, source, settings)
        else:
            yield _read_layer(file, source, settings)
    except _UNREADABLE as error:
        cause = str(error).split(";")[0].rstrip(".")
        raise InputError(
            f"Cannot read {source} from {file}: {cause}. Check that the file is whole and "
            "readable and that its ending fits its format, or export it again."
        ) from error


def _read_parquet(file: Path) -> Iterator[Batch]:
    with pq.ParquetFile(file) as parquet:
        geo = json.loads((parquet.metadata.metadata or {}).get(b"geo", b"{}"))
        if geo:
            shapes = gpd.read_parquet(file, columns=[geo["primary_column"]]).geometry
            names = [name for name in parquet.schema_arrow.names if name not in geo["columns"]]
            table = _with_shapes(parquet.read(names), pa.array(shapes.to_wkb(), pa.binary()))
            crs = None if shapes.crs is None else shapes.crs.to_wkt()
            yield Batch(table, np.arange(len(shapes)) + 1, crs=crs)
            return
        first_row = 1
        for rows in parquet.iter_batches(_BATCH_ROWS):
            yield Batch(pa.Table.from_batches([rows]), np.arange(len(rows)) + first_row)
            first_row += len(rows)


def _read_layer(file: Path, source: str, settings: SourceSettings) -> Batch:
    with warnings.catch_warnings():
        # GDAL warns of each shape it cannot read; those rows come back empty and are rejected.
        warnings.simplefilter("ignore", RuntimeWarning)
        layer = _choose_layer(file, source, settings.layer)
        meta, table = pyogrio.read_arrow(
            file, layer=layer, encoding=settings.encoding, datetime_as_string=True
        )
    table.validate(full=True)
    lines = np.arange(table.num_rows) + 1
    shape_column = meta["geometry_name"] or "wkb_geometry"
    if shape_column in table.column_names:
        shapes = table[shape_column].cast(pa.binary())
        table = table.drop_columns(shape_column)
        if shapes.null_count < len(shapes) or not table.num_columns:
            table = _with_shapes(table, shapes)
    return Batch(table, lines, crs=meta["crs"])


def _with_shapes(table: pa.Table, shapes: pa.Array) -> pa.Table:
    names = [name for name in table.column_names if name != GEOMETRY]
    return pa.table([*table.select(names).columns, shapes], names=[*names, GEOMETRY])


def _choose_layer(file: Path, source: str, wanted: str | None) -> str:
    layers = [str(name) for name, _ in pyogrio.list_layers(file) if name != "layer_styles"]
    if wanted is None and len(layers) == 1:
        return layers[0]
    for layer in layers:
        if layer.casefold() == (wanted or source).casefold():
            return layer
    raise InputError(
        f"{file} has the layers {', '.join(layers) or '(none)'}. "
        f"Set `{source}.layer` to the one that holds the {source}."
    )
