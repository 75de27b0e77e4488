"""The point-in-time join for rows in memory.

It follows the same declarations as `features_query`, but makes each lookup by binary search: DuckDB's ASOF
join sorts all the rows again for every one.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from warehouse.features.query import select_list, with_keys
from warehouse.features.view import QUARTER_US, FeatureView, Lookup, local_slots

_NO_TIME = np.iinfo(np.int64).min


class _Cells(NamedTuple):
    """A column of the rows asked, as few values and each row's position among them, null for none."""

    values: pa.ChunkedArray
    positions: pa.Array


def retrieve(
    connection: DuckDBPyConnection,
    views: Sequence[FeatureView],
    ids: pa.Array,
    times: pa.Array,
    timezone: str,
) -> pa.Table:
    """A row of features for each id and time, in their order. The views must all be of one entity."""
    stamps = times.cast(pa.timestamp("us", times.type.tz)).cast(pa.int64())
    instants = stamps.fill_null(_NO_TIME).to_numpy()
    distinct_ids = ids.dictionary_encode()
    quarters = pa.array(instants // QUARTER_US * QUARTER_US, mask=instants == _NO_TIME).dictionary_encode()
    keys = _query(
        connection,
        f"{with_keys(views[0].entity, 'ids')} ORDER BY n",
        ids=_numbered(id=distinct_ids.dictionary),
    )
    slots = _query(
        connection,
        f"FROM quarters JOIN ({local_slots('quarters', timezone)}) ON quarter = instant ORDER BY n",
        quarters=_numbered(instant=quarters.dictionary),
    )
    cells = {"asked.key": _Cells(keys["key"], distinct_ids.indices)}
    cells |= {f"asked.{name}": _Cells(slots[name], quarters.indices) for name in ("slot", "week_slot")}

    asked = pa.table({"key": keys["key"], "instant": np.full(len(keys), instants.max(initial=0))})
    for view in views:
        subqueries = f"WITH {', '.join(view.subqueries)}" if view.subqueries else ""
        for lookup in view.lookups:
            found = _query(connection, f"{subqueries} FROM ({lookup.query})", asked=asked)
            positions = _latest_matches(lookup, found, cells, instants)
            cells |= {f"{lookup.name}.{name}": _Cells(found[name], positions) for name in found.column_names}

    selected = select_list(views)
    named = set(re.findall(r"\w+\.\w+", selected)) & cells.keys()
    columns = {name: cells[name].values.take(cells[name].positions) for name in named}
    columns["asked.instant"] = stamps
    quoted = re.sub(r"\w+\.\w+", lambda name: f'"{name[0]}"' if name[0] in columns else name[0], selected)
    return _query(connection, f"SELECT {quoted} FROM joined", joined=pa.table(columns))


def _latest_matches(
    lookup: Lookup, found: pa.Table, cells: dict[str, _Cells], instants: NDArray[np.int64]
) -> pa.Array:
    """The position in `found` of each row's match. A key and the rank of a time make one number to search."""
    if not len(found):
        return pa.nulls(len(instants), pa.int64())
    their_key, our_key = np.zeros(len(found), np.int64), np.zeros(len(instants), np.int64)
    for name, other in lookup.on.items():
        distinct = pc.unique(found[name])
        codes = pc.index_in(cells[other].values.cast(distinct.type), distinct).take(cells[other].positions)
        # One code more than they have, for what matches none.
        their_key = their_key * (len(distinct) + 1) + pc.index_in(found[name], distinct).to_numpy()
        our_key = our_key * (len(distinct) + 1) + codes.fill_null(len(distinct)).to_numpy()

    moments, rank = np.unique(found["since"].to_numpy(), return_inverse=True)
    theirs = their_key * len(moments) + rank
    order = np.argsort(theirs)
    ours = our_key * len(moments) + np.searchsorted(moments, instants, side="right")
    before = np.searchsorted(theirs[order], ours) - 1
    match = order[before]
    return pa.array(match, mask=(before < 0) | (their_key[match] != our_key))


def _numbered(**columns: pa.Array) -> pa.Table:
    table = pa.table(columns)
    return table.append_column("n", pa.array(np.arange(len(table))))


def _query(connection: DuckDBPyConnection, sql: str, **tables: pa.Table) -> pa.Table:
    for name, table in tables.items():
        connection.register(name, table)
    try:
        return connection.sql(sql).to_arrow_table()
    finally:
        for name in tables:
            connection.unregister(name)
