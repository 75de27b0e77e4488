"""A file of origins, destinations and times of departure. No row is dropped: a bad one is given a reason."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ems_features.errors import InputError
from ems_features.ingest.formats.batch import Batch
from ems_features.ingest.formats.tables import read_batches
from ems_features.ingest.parsing import values
from ems_features.ingest.parsing.clocks import join_date_and_clock
from ems_features.ingest.parsing.columns import (
    Roles,
    assign_roles,
    column_names,
    list_columns,
    names,
    plain_name,
    time_names,
)
from ems_features.ingest.parsing.places import parse_shapes, place_faults
from ems_features.ingest.parsing.times import date_order_votes, parse_times, to_utc
from ems_features.ingest.settings import SourceSettings


def _coordinate_names(ends: str, axes: str) -> tuple[str, ...]:
    return tuple(name for end in names(ends) for axis in names(axes) for name in (end + axis, axis + end))


_ORIGIN, _DESTINATION = "from origin start", "to destination dest end"
PAIR_ROLES: Roles = {
    "from_lon": _coordinate_names(_ORIGIN, "lon longitude lng long"),
    "from_lat": _coordinate_names(_ORIGIN, "lat latitude"),
    "to_lon": _coordinate_names(_DESTINATION, "lon longitude lng long"),
    "to_lat": _coordinate_names(_DESTINATION, "lat latitude"),
    "depart_at": time_names("depart departed departure start"),
}
_MALFORMED = "the row does not have the header's number of fields"


class PairFile(NamedTuple):
    """A file of pairs, both as written and as parsed, with the rows in the file's order."""

    cells: pa.Table
    """Every column, as text. A row that cannot be split into them stands whole in the first."""
    pairs: pd.DataFrame
    """The columns of `PAIR_ROLES`, the row's `line`, and a `reason` where it cannot be used."""
    note: str | None
    """An assumption made in decoding the file."""


def read_pairs(settings: SourceSettings, *, timezone: str) -> PairFile:
    """Read the pairs. A time without a zone is local, and in a repeated hour is the earlier."""
    file = settings.path
    if not file.is_file():
        raise InputError(f"There is no file of pairs at {file}. Correct --pairs.")
    known = {name for candidates in PAIR_ROLES.values() for name in candidates}
    batches = list(read_batches(file, "pairs", settings, known_names=known))
    if not batches:
        raise InputError(f"{file} is empty. It needs the columns {', '.join(PAIR_ROLES)}.")
    if len({(batch.part, *batch.table.column_names) for batch in batches}) > 1:
        raise InputError(f"{file} holds several tables. Save the pairs as a file of their own.")
    table = pa.concat_tables(batch.table for batch in batches)
    columns = _role_columns(table, str(file))

    pairs = pd.DataFrame({"line": np.concatenate([batch.lines for batch in batches])})
    reason = np.full(len(pairs), None, dtype=object)
    for end, meaning in (("from", "origin"), ("to", "destination")):
        lon, lat = (values.to_numbers(columns[f"{end}_{axis}"]) for axis in ("lon", "lat"))
        pairs[f"{end}_lon"], pairs[f"{end}_lat"] = lon, lat
        for has_fault, fault in place_faults(lon, lat, lon, lat):
            # The remedies that follow name keys of the config, which a file of pairs does not have.
            cause = fault.partition(", so check")[0].partition("; if it")[0]
            reason[has_fault & pd.isna(reason)] = cause.replace("the ", f"the {meaning}'s ", 1)
    is_day_first = functools.cache(lambda: _is_day_first(columns["depart_at"], settings))
    instants = parse_times(columns["depart_at"], timezone=timezone, is_day_first=is_day_first).earlier
    reason[np.isnat(instants) & pd.isna(reason)] = (
        "the departure is not a date with a time of day, such as 2024-03-25 14:30:00"
    )
    pairs = pairs.assign(depart_at=to_utc(instants), reason=pd.Series(reason, dtype="str"))
    cells = pa.table([_as_text(column.combine_chunks()) for column in table.columns], table.column_names)
    return PairFile(*_with_malformed_rows(cells, pairs, batches), batches[0].note)


def _role_columns(table: pa.Table, file: str) -> dict[str, pa.Array]:
    header = table.column_names
    assigned = assign_roles(header, PAIR_ROLES, {}, source="pairs", file=file)
    if missing := [role for role in PAIR_ROLES if role not in assigned]:
        raise InputError(
            f"{file} has no column {', '.join(missing)}. Add or rename them; "
            f"the columns are: {list_columns(header, table)}."
        )
    columns = {}
    for role, column in assigned.items():
        cells = [_only_column(table, name, file) for name in column_names(column)]
        columns[role] = join_date_and_clock(*cells) if len(cells) == 2 else cells[0]
    return columns


def _only_column(table: pa.Table, name: str, file: str) -> pa.Array:
    header = table.column_names
    first, *twins = (table[i] for i, other in enumerate(header) if plain_name(other) == plain_name(name))
    if not all(first.equals(twin) for twin in twins):
        raise InputError(f"{file} has several columns named {name!r}, and they differ. Keep only one.")
    return values.decoded(first)


def _is_day_first(cells: pa.Array, settings: SourceSettings) -> bool:
    if settings.day_first is not None:
        return settings.day_first
    day_first, month_first = date_order_votes(cells)
    if bool(day_first) != bool(month_first):
        return bool(day_first)
    problem = "come both day first and month first" if day_first else "fit either order"
    raise InputError(
        f"The dates in {settings.path} {problem}, so 04/07 could be 4 July or April 7. "
        "Say which with --day-first or --month-first."
    )


def _as_text(cells: pa.Array) -> pa.Array:
    if values.is_binary(cells):
        pairs = zip(parse_shapes(cells), cells.to_pylist(), strict=True)
        return pa.array(
            [(raw or b"").hex() if shape is None else shape.wkt for shape, raw in pairs], "string"
        )
    try:
        return cells.cast(pa.string())
    except pa.ArrowNotImplementedError:
        return values.to_text(cells)


def _with_malformed_rows(
    cells: pa.Table, pairs: pd.DataFrame, batches: Sequence[Batch]
) -> tuple[pa.Table, pd.DataFrame]:
    malformed = [row for batch in batches for row in batch.malformed]
    if not malformed:
        return cells, pairs
    blanks = [pa.nulls(len(malformed), pa.string())] * (cells.num_columns - 1)
    whole_rows = pa.table([pa.array([row.raw for row in malformed]), *blanks], cells.column_names)
    reasons = pd.DataFrame({"line": [row.line for row in malformed], "reason": _MALFORMED})
    pairs = pd.concat([pairs, reasons], ignore_index=True).sort_values("line")
    return pa.concat_tables([cells, whole_rows]).take(pairs.index.to_numpy()), pairs.reset_index(drop=True)
