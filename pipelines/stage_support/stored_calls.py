"""Putting new and changed calls among the stored ones, so that both tables stay in order of time."""

import numpy as np
import pandas as pd

from ems_features.ingest.call_files import id_keys
from ems_features.ingest.call_updates import CallUpdate
from ems_features.ingest.calls import CallTables
from pipelines.stage import Frames, StageRun
from warehouse.build import Patch
from warehouse.schema import Table
from warehouse.tables.inputs import CALL_FILES, CALLS, UNIT_RESPONSES


def stored_files(run: StageRun) -> pd.DataFrame:
    """The table `call_files`; empty if calls have been deleted since it was written."""
    return run.read(CALL_FILES, where="(SELECT sum(calls) FROM call_files) = (SELECT count(*) FROM calls)")


def patch_calls(run: StageRun, update: CallUpdate) -> tuple[Frames, CallTables]:
    """The changes to write, and the whole tables as they will then be."""
    if update.keys is None:
        return {CALLS: update.tables.calls, UNIT_RESPONSES: update.tables.unit_responses}, update.tables
    calls_patch, calls = _patch(run, CALLS, update.tables.calls, update)
    units_patch, units = _patch(run, UNIT_RESPONSES, update.tables.unit_responses, update)
    return {CALLS: calls_patch, UNIT_RESPONSES: units_patch}, CallTables(calls, units)


def _patch(run: StageRun, table: Table, new: pd.DataFrame, update: CallUpdate) -> tuple[Patch, pd.DataFrame]:
    """Rows are read in the order written, so all from the first that changes are written again."""
    stored = run.read(table)
    new = new[table.column_names].astype(stored.dtypes)
    times = stored["received_at"].to_numpy("datetime64[us]").view(np.int64)
    is_replaced = np.zeros(len(stored), dtype=np.bool_)
    for first, last in update.spans_us:
        is_replaced[times.searchsorted(first) : times.searchsorted(last, side="right")] = True
    assert update.keys is not None
    is_replaced[is_replaced.copy()] = np.isin(id_keys(stored["call_id"][is_replaced]), update.keys)
    changed = pd.concat([stored[is_replaced], new]).drop_duplicates(keep=False)
    if changed.empty:
        return Patch(changed), stored
    since = changed["received_at"].min()
    start = stored["received_at"].searchsorted(since)
    rest = pd.concat([stored.iloc[start:][~is_replaced[start:]], new[new["received_at"] >= since]])
    rest = rest.sort_values(["received_at", *table.key])
    return Patch(rest, "received_at >= ?", [since]), pd.concat([stored.iloc[:start], rest], ignore_index=True)
