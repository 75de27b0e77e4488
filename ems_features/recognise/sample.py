"""Some rows of an input's files, from which its columns are recognised."""

import re
from collections.abc import Set
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from ems_features.errors import InputError
from ems_features.ingest.formats.batch import Batch
from ems_features.ingest.formats.files import find_files
from ems_features.ingest.formats.tables import read_batches
from ems_features.ingest.parsing import values
from ems_features.ingest.parsing.columns import Roles, is_first_row_data, plain_name
from ems_features.ingest.settings import SourceSettings

_MAX_ROWS = 6000
_MAX_FILES = 40
_DATA_CELL = re.compile(r"[-+(]?\d[\d\s.,:/T+)-]{3,}.{0,8}")


@dataclass(frozen=True)
class Sample:
    """Columns of equal length: text, or WKB for shapes."""

    columns: dict[str, pa.Array]
    headers: list[list[str]]
    """Of each file that was looked at."""
    crs: str | None

    def __len__(self) -> int:
        """Return the number of rows."""
        return max(map(len, self.columns.values()), default=0)

    @property
    def texts(self) -> dict[str, pa.Array]:
        """Return the text columns that are not empty."""
        return {
            name: cells
            for name, cells in self.columns.items()
            if pa.types.is_string(cells.type) and cells.null_count < len(cells)
        }

    def series(self, name: str) -> pd.Series:
        """Return a text column."""
        return values.to_series(self.columns[name])

    def categories(self, name: str) -> list[str]:
        """Return those of a text column's values that may be shown, the commonest first."""
        return values.categories(self.series(name))

    def is_in_every_file(self, name: str) -> bool:
        """Return whether the config can name the column, which each file must then have."""
        return all(plain_name(name) in map(plain_name, header) for header in self.headers)


def read_sample(source: str, settings: SourceSettings, roles: Roles) -> Sample:
    """Take the first and last rows of the first batch, in files spread over the input."""
    paths = list(find_files(settings.path, source).values())
    chosen = [paths[n] for n in np.unique(np.linspace(0, len(paths) - 1, _MAX_FILES).round().astype(int))]
    known = {name for names in roles.values() for name in names}
    tables, crs = [], None
    for path in chosen:
        batch = _first_batch(path, source, settings, known)
        # An empty export may have half a header, and would pass for a file that lacks columns.
        if batch and (len(batch.table) or len(chosen) == 1):
            if is_first_row_data(batch.table):
                raise InputError(f"{path} has no header row. Add one that names its columns.")
            tables.append(_ends(batch.table, _MAX_ROWS // len(chosen)))
            crs = crs or batch.crs
    spellings = {plain_name(name) or name: name for table in tables for name in table.column_names if name}
    columns = {name: _joined(name, tables) for name in spellings.values()}
    return Sample(columns, [table.column_names for table in tables], crs)


def _first_batch(path: Path, source: str, settings: SourceSettings, known: Set[str]) -> Batch | None:
    batch = next(iter(read_batches(path, source, settings, known_names=known)), None)
    # Where no name is a usual one, a row that holds a word like "Ambulance" passes for the header.
    if batch and any(map(_DATA_CELL.fullmatch, batch.table.column_names)):
        return next(iter(read_batches(path, source, settings, known_names=frozenset())), None)
    return batch


def _ends(table: pa.Table, rows: int) -> pa.Table:
    if len(table) <= rows:
        return table
    return table.take(np.r_[: rows // 2, len(table) - rows // 2 : len(table)])


def _joined(name: str, tables: list[pa.Table]) -> pa.Array:
    parts = [_cells(name, table) for table in tables]
    is_shapes = any(pa.types.is_binary(part.type) for part in parts)
    return pa.concat_arrays([part.cast(pa.binary() if is_shapes else pa.string()) for part in parts])


def _cells(name: str, table: pa.Table) -> pa.Array:
    for other, column in zip(table.column_names, table.columns, strict=True):
        if (plain_name(other) or other) == (plain_name(name) or name):
            cells = column.combine_chunks()
            return cells.cast(pa.binary()) if values.is_binary(cells) else values.to_text(cells)
    return pa.nulls(len(table), pa.string())
