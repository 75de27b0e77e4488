"""The calls that the user has had erased, remembered so that they stay out when an export is read again.

An id is kept only as a keyed hash, with the span of time in which it means that call, since ids are reused.
"""

import hashlib
import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ems_features.arrays import Bools
from ems_features.errors import InputError
from ems_features.ingest.parsing.times import Instants, Times
from ems_features.ingest.sources.rows import Rows
from pipelines.archive.manifest import read_list, write_list
from pipelines.support.digests import value_digest
from warehouse.errors import StoreError

ERASURES_NAME = "erasures.json"
ANY_TIME = pd.Timestamp("1900-01-01", tz="UTC")

_REUSED_SUFFIX = re.compile(r"#\d+$")
_MADE_PREFIX = "call:"
# A correction may move a call this far. Where ids start afresh each day, it must stay much nearer.
_REACH, _REACH_IF_IDS_RESTART = pd.Timedelta(days=7), pd.Timedelta(hours=6)


@dataclass(frozen=True)
class Erasures:
    """The record of a store's erased calls. It is false if none has been erased."""

    salt: str = field(default_factory=lambda: secrets.token_hex(16))
    before_s: int | None = None
    """All calls before this Unix time are erased."""
    spans_s: dict[str, list[list[int]]] = field(default_factory=dict)
    """By the hash of an id, or of the time and place of a call that has none."""
    has_places: bool = False
    is_applied: bool = True
    """False from when an erasure is recorded until every file of the store has been rewritten."""

    @classmethod
    def read(cls, store_folder: Path) -> "Erasures":
        """The store's record, or an empty one. Raises `StoreError` if it is damaged."""
        path = store_folder / "archive" / ERASURES_NAME
        try:
            return cls(**read_list(store_folder, ERASURES_NAME) or {})
        except (ValueError, TypeError):
            raise StoreError(
                f"{path} is damaged, so erased calls could come back. Run `ems store restore BACKUP`, or "
                "delete it and its spare, and erase them again."
            ) from None

    def write(self, store_folder: Path) -> None:
        """Replace the store's record, without erasing anything yet."""
        write_list(store_folder, ERASURES_NAME, vars(self))

    def __bool__(self) -> bool:
        return self.before_s is not None or bool(self.spans_s)

    @property
    def digest(self) -> str:
        """A digest of which calls are erased; empty if none is."""
        return value_digest(self.before_s, self.spans_s) if self else ""

    def with_before(self, instant: pd.Timestamp) -> "Erasures":
        """A copy that also erases every call before that instant."""
        before_s = int(instant.timestamp())
        return replace(self, before_s=before_s if self.before_s is None else max(self.before_s, before_s))

    def with_ids(self, ids: Iterable[str], start: pd.Timestamp, end: pd.Timestamp) -> "Erasures":
        """A copy that also erases the calls that have these ids between `start` and `end`."""
        return self._with((one, start, end) for one in ids)

    def with_calls(self, call_ids: Iterable[str], calls: pd.DataFrame) -> "Erasures":
        """A copy that also erases these calls. `calls` is the table, which says when each id is valid."""
        own_id = calls["call_id"].str.replace(_REUSED_SUFFIX, "", regex=True)
        is_named = ~own_id.str.startswith(_MADE_PREFIX)
        do_ids_restart = own_id[is_named].duplicated().mean() > 0.01
        reach, step = (_REACH_IF_IDS_RESTART, "h") if do_ids_restart else (_REACH, "D")
        keys, has_places = [], self.has_places
        for row in calls.index[calls["call_id"].isin(list(call_ids))]:
            call_id, at, lon, lat = calls.loc[row, ["call_id", "received_at", "lon", "lat"]]
            start, end = (at - reach).floor(step), (at + reach).ceil(step)
            namesakes = calls.loc[own_id == own_id[row], "received_at"]
            start = max([start, *(other + (at - other) / 2 for other in namesakes[namesakes < at])])
            end = min([end, *(at + (other - at) / 2 for other in namesakes[namesakes > at])])
            keys += [(name, start, end) for name in dict.fromkeys([call_id, own_id[row]])]
            if not is_named[row]:
                keys.append((_place_key(at.asm8, lon, lat), start, end))
                has_places = True
        return replace(self._with(keys), has_places=has_places)

    def knows(self, call_id: str) -> bool:
        """Whether a call with this id has been erased, at any time."""
        return self._hash(call_id) in self.spans_s

    def in_table(self, call_ids: pd.Series, times: Instants) -> Bools:
        """Which rows of a table of the warehouse are erased."""
        own_ids = call_ids.str.replace(_REUSED_SUFFIX, "", regex=True)
        return self._are_early(times) | self._match(call_ids, times) | self._match(own_ids, times)

    def in_export(self, rows: Rows, times: Times) -> Bools:
        """Which rows of an export are erased, whether or not they could be used."""
        is_erased = self._are_early(times.earlier)
        if is_erased.any():
            # In an export that has such early calls, a row with no time may be just as old.
            is_erased |= np.isnat(times.earlier)
        is_erased |= self._match(rows.series("id"), times.earlier)
        if self.has_places:
            try:
                lon, lat = rows.place(by_other_rows=False)
            except InputError:
                return is_erased
            for reading in (times.earlier, times.later):
                is_erased |= self._match(pd.Series(map(_place_key, reading, lon, lat)), reading)
        return is_erased

    def _are_early(self, times: Instants) -> Bools:
        if self.before_s is None:
            return np.zeros(len(times), dtype=bool)
        return np.asarray(times < np.datetime64(self.before_s, "s"))

    def _match(self, keys: pd.Series, times: Instants) -> Bools:
        is_erased = np.zeros(len(keys), dtype=bool)
        numbers, distinct = pd.factorize(keys if self.spans_s else keys[:0])
        for number, key in enumerate(distinct.tolist()):
            for start, end in np.array(self.spans_s.get(self._hash(key), []), dtype="datetime64[s]"):
                is_erased |= (numbers == number) & ~(times < start) & ~(times > end)
        return is_erased

    def _with(self, keys: Iterable[tuple[str, pd.Timestamp, pd.Timestamp]]) -> "Erasures":
        spans_s = dict(self.spans_s)
        for key, start, end in keys:
            span_s = [int(start.timestamp()), int(end.timestamp()) + 1]
            known = spans_s.get(self._hash(key), [])
            spans_s[self._hash(key)] = known + [span_s] * (span_s not in known)
        return replace(self, spans_s=spans_s)

    def _hash(self, key: str) -> str:
        return hashlib.blake2b(key.encode(), key=self.salt.encode(), digest_size=16).hexdigest()


def _place_key(time: np.datetime64, lon: float, lat: float) -> str:
    return f"{time.astype('datetime64[s]')} {lon:.6f} {lat:.6f}"
