"""A file's format, told by its content: endings are often wrong, as with a CSV that is saved as `.xls`."""

import contextlib
import re
import tempfile
import zipfile
from collections.abc import Iterator
from enum import Enum, auto
from pathlib import Path

from ems_features.errors import InputError
from ems_features.ingest.files import DELIMITED_SUFFIXES, file_parts, format_suffix, marked_encoding


class Format(Enum):
    DELIMITED = auto()
    JSON = auto()
    GPX = auto()
    WORKBOOK = auto()
    PARQUET = auto()
    ARCHIVE = auto()
    LAYER = auto()
    """Anything that is left to GDAL."""


_SIGNATURES = {
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ": Format.ARCHIVE,
    rb"\xd0\xcf\x11\xe0": Format.WORKBOOK,
    rb"PAR1[\x00-\x1f]": Format.PARQUET,
    rb"SQLite format 3|\x00\x00\x27\x0a|fgb\x03": Format.LAYER,
}
_NOT_READ = {
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "a 7z, RAR or Zstandard archive. Unpack it first",
    rb"%PDF-": "a PDF document. Export the table as CSV or Excel",
}
_LAYER_MARKS = {b"SQLite format": ".gpkg", b"fgb\x03": ".fgb", b"<kml": ".kml", b"FeatureCollection": ".gml"}
_GIS_SUFFIXES = frozenset({".mif", ".dxf", ".gmt", ".dbf", ".gdb", ".sqlite", ".pbf", ".osm", ".gml", ".kml"})


def detect_format(file: Path) -> Format:
    """Return the format, or refuse one that is known and cannot be read."""
    if file.is_dir():
        return Format.LAYER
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
        return Format.JSON
    if "json" in file.suffix.lower() and text.startswith(("/", "#", "`")):
        return Format.JSON  # below a comment, which its reader will name
    if re.match(r"<[?!]|<(gpx|kml|html|table)\b", text, re.IGNORECASE):
        return _markup_format(file, text)
    return Format.LAYER if file.suffix.lower() in _GIS_SUFFIXES else Format.DELIMITED


@contextlib.contextmanager
def named_for_gdal(file: Path) -> Iterator[Path]:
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


def _zip_format(file: Path) -> Format:
    with zipfile.ZipFile(file) as archive:
        names = set(archive.namelist())
    is_workbook = names & {"xl/workbook.xml", "xl/workbook.bin"} or names >= {"content.xml", "mimetype"}
    return Format.WORKBOOK if is_workbook else Format.ARCHIVE


def _markup_format(file: Path, text: str) -> Format:
    if re.search(r"<(\w+:)?gpx\b", text):
        return Format.GPX
    if file.suffix.lower() in _GIS_SUFFIXES or re.search(r"<(\w+:)?(kml|FeatureCollection)\b", text):
        return Format.LAYER
    raise InputError(
        f"{file} is a web page or XML, not a table. If a spreadsheet program opens it, save it there as "
        "CSV or .xlsx; if it is a failed download, fetch it again."
    )
