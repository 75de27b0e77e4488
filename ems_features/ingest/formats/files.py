"""Finding an input's files, and opening a text file in the encoding it was saved in."""

import codecs
import glob
import math
import re
from pathlib import Path
from typing import TextIO

from ems_features.errors import InputError

DELIMITED_SUFFIXES = frozenset({".csv", ".tsv", ".tab", ".txt", ".psv", ".dat"})
PARQUET_SUFFIXES = frozenset({".parquet", ".geoparquet", ".pq"})
_LAYER_SUFFIXES = frozenset({".gpkg", ".shp", ".fgb", ".kml", ".kmz", ".gml", ".gpx"})
_JSON_SUFFIXES = frozenset({".json", ".jsonl", ".ndjson", ".geojson", ".geojsonl", ".geojsons"})
_WORKBOOK_SUFFIXES = frozenset({".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"})
_ARCHIVE_SUFFIXES = frozenset({".zip", ".gz", ".tgz", ".bz2", ".xz"})
_UNFINISHED_SUFFIXES = frozenset({".part", ".partial", ".filepart", ".tmp", ".crdownload"})
_EARLIER_VERSION = re.compile(r" \(version (\d+)\)(?=/|$)")
FALLBACK_ENCODING = "cp1252"
_DAMAGED_UTF8 = "utf8"  # the same codec under another name, by which `encoding_note` knows it

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def format_suffix(file: Path) -> str:
    """Return the ending that tells a file's format: ".csv" for `Calls.CSV.gz`."""
    return Path(file.name.lower().removesuffix(".gz")).suffix


def find_files(path: Path, source: str) -> dict[str, Path]:
    """Return the files that a path, folder or glob names, in order, each under its short name.

    Short names are relative to the folder, so that tables do not depend on where the data lies.
    """
    if path.is_file() or (path.is_dir() and path.suffix.lower() == ".gdb"):
        return {path.name: path}
    if path.is_dir():
        root, found = (
            path,
            [file for file in path.rglob("*") if is_data_name(file.relative_to(path)) and file.is_file()],
        )
        problem = f"the folder {path} holds no CSV, Excel, JSON, Parquet or GIS file"
    else:
        root = next(folder for folder in path.parents if folder.is_dir())
        # Before Python 3.13, a final ** matches only folders.
        pattern = str(path.relative_to(root) / ("*" if path.name == "**" else ""))
        matches = [file for file in root.glob(pattern) if not file.name.startswith((".", "~$"))]
        finished = [file for file in matches if file.suffix.lower() not in _UNFINISHED_SUFFIXES]
        found = [file for file in finished if file.is_file() and not _is_sidecar(file)]
        problem = f"no file matches {path}" if glob.has_magic(pattern) else f"{path} does not exist"
    if not found:
        raise InputError(
            f"Cannot read {source}: {problem}. Correct `{source}.path`; "
            "a relative path starts from the config file's folder."
        )
    named = {file.relative_to(root).as_posix(): file for file in found}
    return {name: named[name] for name in sorted(named, key=file_order)}


def file_order(name: str) -> tuple[list[str | int], str, float]:
    """Return a key by which `day2.csv` comes before `day2_fixed.csv`, and that before `day10.csv`.

    A file's earlier versions come just before it.
    """
    version = int(found[1]) if (found := _EARLIER_VERSION.search(name)) else math.inf
    name = delivered_name(name)
    stem = name.lower().removesuffix(".gz").removesuffix(format_suffix(Path(name)))
    parts = [int(part) if odd % 2 else part for odd, part in enumerate(re.split(r"([0-9]+)", stem))]
    return parts, name, version


def version_name(name: str, version: int) -> str:
    """Return what an overwritten file is called from then on, such as `mon.csv (version 1)`."""
    return f"{name} (version {version})"


def delivered_name(name: str) -> str:
    """Return the name under which a file came, undoing `version_name`."""
    return _EARLIER_VERSION.sub("", name)


def file_parts(file: Path) -> list[Path]:
    """Return every file that holds some of its content, such as a shapefile's `.dbf`."""
    if file.is_dir():
        return sorted(part for part in file.iterdir() if part.is_file())
    if file.suffix.lower() == ".shp":
        return [file, *sorted(filter(_is_sidecar, file.parent.glob(f"{glob.escape(file.stem)}.*")))]
    return [file]


def files_read(path: Path, source: str) -> list[Path]:
    """Return every file whose content the input depends on."""
    return [part for file in find_files(path, source).values() for part in file_parts(file)]


def is_data_name(name: Path) -> bool:
    """Tell data from the notes and system files beside it, by its path within a folder or an archive."""
    hidden = any(part.startswith((".", "_", "~$")) for part in name.parts)
    tables = DELIMITED_SUFFIXES | PARQUET_SUFFIXES | _JSON_SUFFIXES | _WORKBOOK_SUFFIXES
    known = name.suffix.lower() in tables | _LAYER_SUFFIXES | _ARCHIVE_SUFFIXES
    return known and not hidden and name.stem.lower() not in {"readme", "license", "licence"}


def _is_sidecar(file: Path) -> bool:
    return file.suffix.lower() in {".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx"}


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes show: by a mark, or by UTF-16's zeros."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even_zeros, odd_zeros = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even_zeros, odd_zeros) > len(head[:400]) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def detect_encoding(file: Path, declared: str | None) -> str:
    """Return the encoding that the file marks, else the declared one, else the first that fits."""
    with file.open("rb") as stream:
        block = stream.read(1 << 20)
        if found := marked_encoding(block) or declared:
            return found
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = stream.read(1 << 20)
        except UnicodeDecodeError as error:
            # One damaged byte does not make a file that is otherwise UTF-8 a legacy one.
            intact = error.object.decode("utf-8", "ignore")
            damaged = error.object.decode("utf-8", "replace").count("\ufffd")
            if sum(not character.isascii() for character in intact) <= damaged:
                return FALLBACK_ENCODING
            return _DAMAGED_UTF8
    return "utf-8"


def encoding_note(found: str, declared: str | None) -> str | None:
    """Return what to tell the user if the encoding was a guess."""
    if found == FALLBACK_ENCODING and declared is None:
        return "the text is not UTF-8, so it was read as Windows-1252; if names look wrong, set `encoding`"
    if found == _DAMAGED_UTF8 and declared is None:
        return "some bytes are not UTF-8, and were replaced; if names look wrong, set `encoding`"
    return None


def open_text(file: Path, encoding: str) -> TextIO:
    """Open a file as text, with every kind of line ending read as a newline."""
    return file.open(encoding=encoding, errors="replace")
