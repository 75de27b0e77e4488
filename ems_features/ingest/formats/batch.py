"""What the readers of all formats share: the batch of rows that they yield, and how they report failure."""

import lzma
import os
import re
import tarfile
import traceback
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.etree import ElementTree
from xml.parsers import expat

import pyarrow as pa

from ems_features.arrays import Ints
from ems_features.errors import InputError

GEOMETRY = "geometry"
CUT_OFF = "the file ends in the middle of the row"

_OF_PACKING = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)
# Only these words of a message are passed on.
_KNOWN_CAUSES = re.compile(
    r"(?i)Parquet magic bytes not found in footer|Parquet file size is \d+ bytes|Invalid UTF-?8"
    r"|not recognized as (being in )?a supported file format|database disk image is malformed"
    r"|Unable to open \S+\.shx|Cannot detect file format|Could not detect file format|Permission denied"
    r"|No such file or directory|unexpected EOF|truncated data|no element found"
    r"|not well-formed|mismatched tag"
)


class BadRow(NamedTuple):
    """A row that cannot be used."""

    line: int
    reason: str
    raw: str
    """In a batch, the row as written, which may hold anything. In a ledger, only its used columns."""


@dataclass(frozen=True)
class Batch:
    """Some rows of one file, with their line numbers. Reading by batches bounds the memory that is needed."""

    table: pa.Table
    """The file's columns; a GIS layer's shapes are WKB in the column `GEOMETRY`."""

    lines: Ints
    """The line on which each row starts, or its number from 1 in a file without lines."""

    texts: Sequence[str] | None = None
    """Each row as written, for a text file."""

    malformed: Sequence[BadRow] = ()
    """Rows that could not be split into the columns; they are not in `table`."""

    crs: str | None = None
    """The coordinate system that the file states."""

    note: str | None = None
    """An assumption made in decoding the file."""

    part: str | None = None
    """The sheet or archived file that the rows are from, where the file has several."""

    is_one_vehicle: bool = False
    """Whether rows that name no vehicle belong to the one that the file is named for."""

    erased: int = 0
    """How many of its rows the user has had erased; they are not in `table`."""

    is_cut_off: bool = False
    """Whether the file ends in the middle of its last row, which is then the last of `malformed`."""


def cause_of(error: Exception) -> str:
    """Return a clause that says why a library could not read a file.

    Libraries' own messages often quote the file, and so a patient's record. This one never does.
    """
    if isinstance(error, ElementTree.ParseError) and hasattr(error, "position"):
        return f"{expat.ErrorString(error.code)} at line {error.position[0]}"
    if isinstance(error, OSError) and error.errno and type(error).__module__ == "builtins":
        return os.strerror(error.errno)
    if isinstance(error, _OF_PACKING):
        return re.split(r";| \(?b['\"]", str(error))[0].rstrip(".")
    if isinstance(error, UnicodeError):
        return "its text is not in the encoding that was expected"
    if isinstance(error, RecursionError):
        return "it is nested too deeply"
    known, line = _KNOWN_CAUSES.search(str(error)), re.search(r"\bat line \d+", str(error))
    cause = known[0] if known else f"it is damaged, or not in the format that it seems ({_origin(error)})"
    return f"{cause} {line[0]}" if line else cause


def raise_unchained(message: str) -> NoReturn:
    """Raise `InputError` with no link to the error in hand, which Dagster would record even `from None`."""
    try:
        raise InputError(message) from None
    except InputError as error:
        error.__context__ = None
        raise


def _origin(error: Exception) -> str:
    """Return the error's type and where it was raised, for a bug report."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} in {Path(last.filename).name}:{last.lineno}"
