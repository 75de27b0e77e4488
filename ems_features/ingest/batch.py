"""A batch: some rows of one file as it has them, and where in the file each came from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from ems_features.arrays import Ints

GEOMETRY = "geometry"
CUT_OFF = "the file ends in the middle of the row"


class BadRow(NamedTuple):
    """A row that cannot be used."""

    line: int
    reason: str
    raw: str
    """In a batch, the row as written, which may hold anything. In a ledger, only its used columns."""


@dataclass(frozen=True)
class Batch:
    """Files are read a batch at a time, so memory follows the output and not the input."""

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
