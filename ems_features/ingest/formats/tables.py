"""Any supported file to batches of rows: detecting its format, and calling the reader for that format."""

import contextlib
import functools
import json
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Set
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio

from ems_features.errors import InputError
from ems_features.ingest.formats.archives import UnpackBudget, find_part, read_parts, unpack
from ems_features.ingest.formats.batch import GEOMETRY, Batch, cause_of, raise_unchained
from ems_features.ingest.formats.delimited import read_delimited
from ems_features.ingest.formats.excerpt import EXCERPT_SUFFIX, read_excerpt
from ems_features.ingest.formats.files import DELIMITED_SUFFIXES, file_parts, format_suffix, marked_encoding
from ems_features.ingest.formats.gpx import read_gpx
from ems_features.ingest.formats.graphml import is_graphml, read_graphml
from ems_features.ingest.formats.json_records import read_json
from ems_features.ingest.formats.osm import is_osm, read_osm
from ems_features.ingest.formats.workbooks import read_workbook
from ems_features.ingest.settings import SourceSettings
from ems_features.limits import MAX_ARCHIVE_DEPTH, check_limit


class _FileFormat(Enum):
    DELIMITED = auto()
    JSON = auto()
    GPX = auto()
    WORKBOOK = auto()
    PARQUET = auto()
    ARCHIVE = auto()
    LAYER = auto()
    """Anything that is left to GDAL."""


_SIGNATURES = {
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ": _FileFormat.ARCHIVE,
    rb"\xd0\xcf\x11\xe0": _FileFormat.WORKBOOK,
    rb"PAR1[\x00-\x1f]": _FileFormat.PARQUET,
    rb"SQLite format 3|\x00\x00\x27\x0a|fgb\x03": _FileFormat.LAYER,
}
_NOT_READ = {
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "a 7z, RAR or Zstandard archive. Unpack it first",
    rb"%PDF-": "a PDF document. Export the table as CSV or Excel",
}
_LAYER_MARKS = {b"SQLite format": ".gpkg", b"fgb\x03": ".fgb", b"<kml": ".kml", b"FeatureCollection": ".gml"}
_GIS_SUFFIXES = frozenset({".mif", ".dxf", ".gmt", ".dbf", ".gdb", ".sqlite", ".pbf", ".osm", ".gml", ".kml"})
_BATCH_ROWS = 500_000


class _Request(NamedTuple):
    """What is asked of a file, and so of each file that is packed in it."""

    source: str
    settings: SourceSettings
    known_names: Set[str]
    budget: UnpackBudget
    depth: int = 0


def read_batches(
    file: Path, source: str, settings: SourceSettings, *, known_names: Set[str]
) -> Iterator[Batch]:
    """Yield a file's rows in batches. Raises `InputError` if it cannot be read.

    `source` names the input in messages, and `known_names` are plain column names by which the header is
    found.
    """
    with _as_input_error(file, source):
        yield from _read(file, _Request(source, settings, known_names, UnpackBudget(file)))


@contextlib.contextmanager
def _as_input_error(file: Path, source: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise_unchained(
            f"Cannot read {source} from {file}: {cause_of(error)}. Check that the file is whole and "
            "readable, or export it again."
        )


def _read(file: Path, request: _Request) -> Iterator[Batch]:
    source, settings, known_names, budget, _ = request
    if file.suffix == EXCERPT_SUFFIX:
        yield from read_excerpt(file)
        return
    if is_osm(file) or is_graphml(file):
        yield read_osm(file, source, settings) if is_osm(file) else read_graphml(file, settings)
        return
    match _detect_format(file):
        case _FileFormat.DELIMITED:
            yield from read_delimited(file, known_names=known_names, encoding=settings.encoding)
        case _FileFormat.JSON:
            yield from filter(None, [read_json(file, encoding=settings.encoding)])
        case _FileFormat.GPX:
            yield read_gpx(file, wants_tracks=source == "gps", encoding=settings.encoding)
        case _FileFormat.WORKBOOK:
            yield from read_workbook(
                file, source, layer=settings.layer, known_names=known_names, budget=budget
            )
        case _FileFormat.PARQUET:
            yield from _read_parquet(file)
        case _FileFormat.ARCHIVE:
            yield from _read_archive(file, request)
        case _FileFormat.LAYER:
            with _named_for_gdal(file) as path:
                layer = _read_layer(path, source, settings)
            yield layer


def _read_archive(file: Path, request: _Request) -> Iterator[Batch]:
    depth = request.depth + 1
    check_limit(depth, MAX_ARCHIVE_DEPTH, what=str(file), unit="nested archives", remedy="Unpack it first")
    request = request._replace(depth=depth)
    with tempfile.TemporaryDirectory(prefix="ems-unpacked-") as folder:
        members = unpack(file, Path(folder), request.budget)
        if not members:
            raise InputError(f"{file} holds no CSV, Excel, JSON, Parquet or GIS file.")
        if named := find_part(request.settings.layer, list(members)):
            members = {named: members[named]}
            request = request._replace(settings=request.settings.model_copy(update={"layer": None}))
        parts = {name: functools.partial(_read, path, request) for name, path in members.items()}
        try:
            with _as_input_error(file, request.source):
                yield from read_parts(parts, file, request.source, request.known_names)
        except InputError as error:
            raise InputError(str(error).replace(folder, str(file))) from error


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


def _detect_format(file: Path) -> _FileFormat:
    """Return a file's format, or raise `InputError` for one that is recognised but not supported.

    The content decides, because endings are often wrong, as with a CSV file that is saved as `.xls`.
    """
    if file.is_dir():
        return _FileFormat.LAYER
    with file.open("rb") as stream:
        head = stream.read(4096)
    if re.match(rb"PK(\x03\x04|\x05\x06)", head):
        return _zip_format(file)
    for signature, found in _SIGNATURES.items():
        if re.match(signature, head):
            return found
    for signature, problem in _NOT_READ.items():
        if re.match(signature, head):
            raise InputError(f"{file} is {problem}.")
    text = head.decode(marked_encoding(head) or "latin-1", "ignore").lstrip()
    if re.match(r'\x1e?(\[\s*[\[{\]]|\{\s*["}]|\[\s*$)', text):
        return _FileFormat.JSON
    if "json" in file.suffix.lower() and text.startswith(("/", "#", "`")):
        return _FileFormat.JSON  # below a comment, which its reader will name
    if re.match(r"<[?!]|<(gpx|kml|html|table)\b", text, re.IGNORECASE):
        return _markup_format(file, text)
    return _FileFormat.LAYER if file.suffix.lower() in _GIS_SUFFIXES else _FileFormat.DELIMITED


@contextlib.contextmanager
def _named_for_gdal(file: Path) -> Iterator[Path]:
    """Yield the file, or a link where GDAL would trust a wrong ending or read the path as an address."""
    suffix = file.suffix
    if format_suffix(file) in DELIMITED_SUFFIXES:
        with file.open("rb") as stream:
            head = stream.read(4096)
        suffix = next((ending for mark, ending in _LAYER_MARKS.items() if mark in head), suffix)
    if suffix == file.suffix and not re.search("[;!]", str(file)):
        yield file
        return
    with tempfile.TemporaryDirectory(prefix="ems-layer-") as folder:
        link = Path(folder) / (re.sub("[;!]", "_", file.stem) + suffix)
        link.symlink_to(file.absolute())
        for part in [] if file.is_dir() else file_parts(file)[1:]:
            link.with_suffix(part.suffix).symlink_to(part.absolute())
        yield link


def _zip_format(file: Path) -> _FileFormat:
    with zipfile.ZipFile(file) as archive:
        names = set(archive.namelist())
    is_workbook = names & {"xl/workbook.xml", "xl/workbook.bin"} or names >= {"content.xml", "mimetype"}
    return _FileFormat.WORKBOOK if is_workbook else _FileFormat.ARCHIVE


def _markup_format(file: Path, text: str) -> _FileFormat:
    if re.search(r"<(\w+:)?gpx\b", text):
        return _FileFormat.GPX
    if file.suffix.lower() in _GIS_SUFFIXES or re.search(r"<(\w+:)?(kml|FeatureCollection)\b", text):
        return _FileFormat.LAYER
    raise InputError(
        f"{file} is a web page or XML, not a table. If a spreadsheet program opens it, save it there as "
        "CSV or .xlsx; if it is a failed download, fetch it again."
    )
