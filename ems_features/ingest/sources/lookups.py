"""Rows of entity and time at which to look features up: finding their columns, and reading them."""

import functools
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ems_features.errors import InputError
from ems_features.ingest.formats.batch import cause_of, raise_unchained
from ems_features.ingest.formats.files import PARQUET_SUFFIXES, format_suffix
from ems_features.ingest.formats.tables import read_batches
from ems_features.ingest.parsing import values
from ems_features.ingest.parsing.columns import list_columns, names, plain_name, time_names
from ems_features.ingest.parsing.times import date_order_votes, parse_times
from ems_features.ingest.settings import SourceSettings

_TIME_NAMES = (
    *names("at as_of as_of_time"),
    *time_names("event"),
    *names("time timestamp datetime ts when"),
    *time_names("received recorded depart"),
    *names("slot_start date day t"),
)
_TIME_ENDINGS = ("_at", "time", "timestamp")


def read_rows(settings: SourceSettings, id_names: Sequence[str]) -> tuple[pa.Table, str | None]:
    """Every row and column of the file, and any assumption made in decoding it."""
    file = settings.path
    if not file.is_file():
        raise InputError(f"There is no file of rows at {file}. Correct --at.")
    if format_suffix(file) in PARQUET_SUFFIXES:
        return _read_parquet(file), None
    known = {*_TIME_NAMES, *map(plain_name, id_names)}
    batches = list(read_batches(file, "the rows", settings, known_names=known))
    if not batches:
        raise InputError(f"{file} is empty. It needs a header with a time and one of {', '.join(id_names)}.")
    if len({(batch.part, *batch.table.column_names) for batch in batches}) > 1:
        raise InputError(f"{file} holds several tables. Save the rows as a file of their own.")
    for row in (row for batch in batches for row in batch.malformed):
        raise InputError(f"{file}, line {row.line}: {row.reason}. Correct or remove that row.")
    table = pa.concat_tables(batch.table for batch in batches)
    find_ids(table.column_names, id_names, table)
    return table, batches[0].note


def find_ids(header: Sequence[str], id_names: Sequence[str], table: pa.Table | None = None) -> dict[str, int]:
    """The position of each of those columns that the header has."""
    found = {name: position for name in id_names if (position := _position(header, name)) is not None}
    if not found:
        raise InputError(
            f"The rows have none of the columns {', '.join(id_names)}. Add or rename one; "
            f"the columns are: {list_columns(header, table)}."
        )
    return found


def find_time(header: Sequence[str], wanted: str | None, *, option: str) -> int:
    """The position of the column wanted, else of the likeliest name, else of the only one like a time's."""
    for name in [wanted] if wanted else _TIME_NAMES:
        if (position := _position(header, name)) is not None:
            return position
    likely = [position for position, name in enumerate(header) if name.lower().endswith(_TIME_ENDINGS)]
    if len(likely) == 1 and not wanted:
        return likely[0]
    problem = (
        f"The rows have no column {wanted!r}" if wanted else "It is unclear which column has the rows' time"
    )
    raise InputError(f"{problem}. Name it with {option}; the columns are: {list_columns(header)}.")


def to_cells(column: pd.Series) -> pa.Array:
    """Return a pandas column as Arrow. Objects become text, which keeps each time's own zone, if any."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    return pa.array(column.astype("str") if column.dtype == object else column, from_pandas=True)


def read_ids(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return ids normalised as those of the inputs are. Each distinct id is converted only once."""
    encoded = _plain(cells).dictionary_encode()
    return values.to_ids(values.to_text(encoded.dictionary)).take(encoded.indices)


def read_times(
    cells: pa.Array | pa.ChunkedArray, *, timezone: str, day_first: bool | None
) -> tuple[pa.Array, int]:
    """The instants, and how many filled cells gave none.

    A time without a zone is local, and in a repeated hour is the earlier. A date is its first instant.
    """
    cells = _plain(cells)
    if not (pa.types.is_timestamp(cells.type) or pa.types.is_integer(cells.type)):
        cells = pc.replace_substring_regex(values.to_text(cells), r"^(\d{4}-\d\d-\d\d)$", r"\1 00:00")
    is_day_first = functools.cache(lambda: _is_day_first(cells) if day_first is None else day_first)
    instants = parse_times(cells, timezone=timezone, is_day_first=is_day_first).earlier
    times = pa.array(instants, pa.timestamp("us", "UTC"), from_pandas=True)
    return times, times.null_count - cells.null_count


def _position(header: Sequence[str], name: str) -> int | None:
    found = [position for position, other in enumerate(header) if other == name] or [
        position for position, other in enumerate(header) if plain_name(other) == plain_name(name)
    ]
    if len(found) > 1:
        raise InputError(f"The rows have several columns named {name!r}. Keep only one.")
    return found[0] if found else None


def _plain(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    whole = values.decoded(cells)
    return whole.cast(pa.string()) if pa.types.is_null(whole.type) else whole


def _is_day_first(cells: pa.Array) -> bool:
    day_first, month_first = date_order_votes(cells)
    if bool(day_first) == bool(month_first):
        raise InputError(
            "The rows' dates do not show whether 04/07 is 4 July or April 7. Write them year first, "
            "or give `ems features` --day-first or --month-first."
        )
    return bool(day_first)


def _read_parquet(file: Path) -> pa.Table:
    """Whole, so that a file with no rows keeps its columns, and GeoParquet its CRS."""
    try:
        with pq.ParquetFile(file) as parquet:
            return parquet.read()
    except (OSError, pa.ArrowException) as error:
        raise_unchained(f"Cannot read {file}: {cause_of(error)}. Check that it is a whole Parquet file.")
