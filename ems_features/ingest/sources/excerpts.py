"""Copies of an export of calls or fixes without some of its rows, or without the columns that go unread."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from itertools import compress
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from ems_features.arrays import Bools
from ems_features.ingest.formats.batch import Batch
from ems_features.ingest.formats.excerpt import write_excerpt
from ems_features.ingest.kinds import TIME_ROLES
from ems_features.ingest.parsing.columns import CALL_ROLES, GPS_ROLES, find_column
from ems_features.ingest.parsing.times import NO_TIME, Instants, Times
from ems_features.ingest.settings import SourceSettings
from ems_features.ingest.sources.rows import Rows
from ems_features.ingest.sources.source import Source

RowChoice: TypeAlias = Callable[[Rows, Times], Bools]
"""Picks some of a batch's rows, given their times."""

_ROLES = {"calls": CALL_ROLES, "gps": GPS_ROLES}


class TimeSpan(NamedTuple):
    """The times of a file's rows, whether or not they pass `keep`, and whether the file is truncated."""

    times: Instants
    is_cut_off: bool


class ExcerptCounts(NamedTuple):
    """How many rows were removed from an excerpt, and how many were emptied."""

    rows_taken: int
    rows_blanked: int
    """The rows that could not be split into columns, of which only the line and fault are kept."""


class Exports:
    """The files of `calls` or of `gps`, by name. They are read together, as they share one date order."""

    def __init__(
        self, source: str, settings: SourceSettings, timezone: str, files: Mapping[str, Path]
    ) -> None:
        roles, self._time_role = _ROLES[source], TIME_ROLES[source]
        self._source = Source(source, settings.model_copy(update={"keep": {}}), roles, files)
        self._numbers = {name: number for number, name in enumerate(files)}
        self._keep, self._timezone = settings.keep, timezone

    def rows(self, name: str) -> Iterator[tuple[Batch, Rows, Times]]:
        """Yield each batch of a file, with all its rows and their times."""
        for batch, rows in self._source.batches(self._numbers[name]):
            if len(rows):
                rows.require(self._time_role, "the time")
            yield batch, rows, rows.times(self._time_role, self._timezone, required=False)

    def coverage(self, name: str) -> TimeSpan:
        """Read a file, and return the sorted times of its rows."""
        found: list[Instants] = [np.full(0, NO_TIME)]
        is_cut_off = False
        for batch, _, times in self.rows(name):
            found.append(times.earlier[~np.isnat(times.earlier)])
            is_cut_off |= batch.is_cut_off
        return TimeSpan(np.sort(np.concatenate(found)), is_cut_off)

    def write(
        self,
        name: str,
        path: Path,
        *,
        erased: RowChoice | None = None,
        replaced: RowChoice | None = None,
        used_columns_only: bool = False,
    ) -> ExcerptCounts:
        """Write an excerpt of a file. Erased rows stay in its count, and replaced ones do not.

        A row that could not be split into columns may be any call, so it keeps only its line and its fault.
        """
        rows_taken = rows_blanked = 0

        def batches() -> Iterator[Batch]:
            nonlocal rows_taken, rows_blanked
            for batch, rows, times in self.rows(name):
                is_erased, is_replaced = (
                    choice(rows, times) if choice and len(rows) else np.zeros(len(rows), dtype=bool)
                    for choice in (erased, replaced)
                )
                rows_taken += int((is_erased | is_replaced).sum())
                rows_blanked += sum(bool(row.raw) for row in batch.malformed)
                malformed = [] if replaced else [row._replace(raw="") for row in batch.malformed]
                narrowed = self._with_used_columns(batch, rows) if used_columns_only and len(rows) else batch
                yield dataclasses.replace(
                    _with_rows(narrowed, ~(is_erased | is_replaced)),
                    malformed=malformed,
                    is_cut_off=batch.is_cut_off and not replaced,
                    erased=batch.erased + int((is_erased & ~is_replaced).sum()),
                )

        write_excerpt(path, batches())
        return ExcerptCounts(rows_taken, rows_blanked)

    def _with_used_columns(self, batch: Batch, rows: Rows) -> Batch:
        setting = f"{rows.source}.keep"
        kept = {find_column(name, rows.header, file=rows.file_name, setting=setting) for name in self._keep}
        used = rows.used_columns | kept
        table = batch.table.select([number for number, name in enumerate(rows.header) if name in used])
        if rows.source == "calls" and table.num_columns < len(rows.header) and table.num_rows:
            # Two calls with no id may differ only in what is left out, and must not become one.
            versions = np.unique(rows.fingerprints(), return_inverse=True)[1]
            table = table.append_column("other columns, numbered", pa.array(versions))
        texts = None if batch.texts is None else [""] * table.num_rows
        return dataclasses.replace(batch, table=table, texts=texts)


def _with_rows(batch: Batch, stays: Bools) -> Batch:
    # A dictionary or a view would go on holding the values of the rows that go.
    columns = [_plain(column).filter(pa.array(stays)) for column in batch.table.columns]
    texts = None if batch.texts is None else list(compress(batch.texts, stays))
    table = pa.table(columns, names=batch.table.column_names)
    return dataclasses.replace(batch, table=table, lines=batch.lines[stays], texts=texts)


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_dictionary(column.type):
        return _plain(column.cast(column.type.value_type))
    return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column
