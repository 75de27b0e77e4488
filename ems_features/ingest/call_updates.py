"""Working out again only those calls that new, changed or removed files can have altered.

Call two files neighbours if they share an id. A changed file alters which rows are one call only for its own
ids, and so which files correct which only for its neighbours. The calls of those neighbours are replaced, and
the counts of their neighbours in turn. To judge those, two further rings of neighbours are read.
"""

import json
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Bools
from ems_features.ingest.call_files import CallFiles, Keys, Outline, id_keys
from ems_features.ingest.call_identity import IdUse, do_ids_restart
from ems_features.ingest.calls import CallTables, merge_rows, settle
from ems_features.ingest.ledger import Ingested, Ledger
from ems_features.ingest.settings import CallSettings

_COUNTS = ["calls", "rows_withdrawn", "ids", "recurring_ids"]


class CallUpdate(NamedTuple):
    """The calls that take the place of some or all of the stored ones."""

    tables: CallTables
    files: pd.DataFrame
    """All the rows of the table `call_files`."""
    keys: Keys | None = None
    """The `id_keys` of the calls that are replaced; None for all."""
    spans_us: Collection[list[int]] = ()
    """Periods within which lie all the stored rows of those calls."""


def update_calls(files: CallFiles, earlier: pd.DataFrame, settings: CallSettings) -> Ingested[CallUpdate]:
    """Return what has changed since the table `call_files` was `earlier`, and the account of every file."""
    ledger = files.ledger()
    usable = np.array([outline.usable for outline in files.outlines])
    if not usable.any():
        raise ledger.refusal()
    update = _update_some(files, earlier, settings) or _update_all(files, settings)
    for file, notes in enumerate(update.files["notes"].tolist()):
        for message, rows in json.loads(notes).items():
            ledger.note(file, message, rows)
    kept, withdrawn = (update.files[name].to_numpy() for name in ("calls", "rows_withdrawn"))
    return settle(ledger, update, usable=usable, kept=kept, withdrawn=withdrawn)


def _update_all(files: CallFiles, settings: CallSettings) -> CallUpdate:
    rows, mentions = files.read(range(len(files.names)))
    ids = IdUse(rows.drop_duplicates())
    return _merge(files, ids, mentions, settings, ids_restart=do_ids_restart(*ids.count(len(files.names))))


def _update_some(files: CallFiles, earlier: pd.DataFrame, settings: CallSettings) -> CallUpdate | None:
    """None if all must be worked out, or if that is hardly more work."""
    now = list(zip(files.versions, (outline.reading for outline in files.outlines), strict=True))
    before = set(zip(earlier["version"].tolist(), earlier["reading"].tolist(), strict=True))
    is_new = np.array([file not in before for file in now])
    removed: list[Outline] = []
    for version, reading in before.difference(now):
        if not (outline := files.earlier.get(version)) or outline.reading != reading:
            return None
        removed.append(outline)
    if is_new.all():
        return None

    index = _KeyIndex(files.outlines)
    changed = np.concatenate([index.keys_of(is_new), *(outline.keys for outline in removed)])
    keys = np.concatenate([changed, index.keys_of(index.holding(changed))])
    recounted = index.holding(keys) | is_new
    needed = index.holding(index.keys_of(index.holding(index.keys_of(recounted))))
    if needed.all():
        return None
    # However little has changed, some rows are needed to give the tables their columns.
    if not any(files.outlines[file].usable for file in np.flatnonzero(needed)):
        needed[max(file for file, outline in enumerate(files.outlines) if outline.usable)] = True

    rows, mentions = files.read(np.flatnonzero(needed).tolist())
    ids_restart = do_ids_restart(earlier["ids"].to_numpy(), earlier["recurring_ids"].to_numpy())
    tables, counts, *_ = _merge(
        files, IdUse(rows.drop_duplicates()), mentions, settings, ids_restart=ids_restart
    )
    standing = earlier.set_index("version").loc[counts["version"][~recounted]]
    for name in (*_COUNTS, "notes"):
        counts.loc[~recounted, name] = standing[name].to_numpy()
    if ids_restart != do_ids_restart(counts["ids"].to_numpy(), counts["recurring_ids"].to_numpy()):
        return None
    outlines = [*removed, *(files.outlines[file] for file in np.flatnonzero(recounted))]
    return CallUpdate(
        CallTables(*(table[np.isin(id_keys(table["call_id"]), keys)] for table in tables)),
        counts,
        keys,
        [outline.span_us for outline in outlines if outline.span_us],
    )


def _merge(
    files: CallFiles, ids: IdUse, mentions: pd.DataFrame, settings: CallSettings, *, ids_restart: bool
) -> CallUpdate:
    ledger = Ledger("calls", files.names)
    rows = ids.identify_calls(ledger, ids_restart=ids_restart)
    tables, kept, withdrawn = merge_rows(rows, mentions, settings, ledger)
    counts = {
        "file": files.names,
        "version": files.versions,
        "reading": [outline.reading for outline in files.outlines],
        **dict(zip(_COUNTS, (kept, withdrawn, *ids.count(len(files.names))), strict=True)),
        "notes": [json.dumps(ledger.account(file)["notes"]) for file in range(len(files.names))],
    }
    return CallUpdate(tables, pd.DataFrame(counts))


class _KeyIndex:
    """Which ids are in which files. Sets of files are masks."""

    def __init__(self, outlines: list[Outline]) -> None:
        by_file = [outline.keys for outline in outlines]
        self._keys, self._count = pd.Index(np.concatenate(by_file)), len(outlines)
        self._files = np.repeat(np.arange(len(outlines)), list(map(len, by_file)))

    def keys_of(self, files: Bools) -> Keys:
        return np.asarray(self._keys[files[self._files]])

    def holding(self, keys: Keys) -> Bools:
        return np.bincount(self._files[self._keys.isin(keys)], minlength=self._count) > 0
