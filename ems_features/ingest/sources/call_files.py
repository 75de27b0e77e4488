"""Incremental reading of calls: a cache of parsed files, and updating only the affected calls."""

import base64
import functools
import hashlib
import json
import zlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ems_features.arrays import Bools
from ems_features.errors import InputError
from ems_features.ingest.parsing.columns import CALL_ROLES
from ems_features.ingest.parsing.places import RoadReach
from ems_features.ingest.settings import CallSettings
from ems_features.ingest.sources.call_identity import IdUse, do_ids_restart, given_ids
from ems_features.ingest.sources.calls import (
    CallTables,
    UnitCount,
    close_ledger,
    merge_rows,
    no_excluded_rows,
    parse_file,
    total_by_unit,
)
from ems_features.ingest.sources.ledger import Ingested, Ledger
from ems_features.ingest.sources.source import Source
from ems_features.progress import Progress, silent

Keys = NDArray[np.uint64]
_WRITING = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)

_COUNTS = ["calls", "rows_withdrawn", "ids", "recurring_ids"]


class FileSummary(NamedTuple):
    """What the cache records about a parsed file, besides its rows."""

    account: dict[str, Any]
    usable: int
    left_out: list[UnitCount]
    packed_keys: str
    span_us: list[int]
    """The first and last time of a usable row, if there is one."""
    reading: str
    """A digest of the stored rows, which also tells when they are damaged."""
    sizes: list[int]
    """The bytes of the stored usable rows, and of the excluded rows that follow them."""
    # These depend on the other files. If one changes, this file is parsed again.
    is_first: bool
    asked_date_order: bool
    day_first: bool | None
    lacked_columns: list[str]
    # These affect how the other files are parsed.
    votes: tuple[int, int] | None
    named_columns: list[str]

    @property
    def keys(self) -> Keys:
        """The `id_keys` of all the file's rows."""
        return np.frombuffer(base64.b64decode(self.packed_keys), dtype=np.uint64)


class CallUpdate(NamedTuple):
    """The calls that take the place of some or all of the stored ones."""

    tables: CallTables
    files: pd.DataFrame
    """All the rows of the table `call_files`."""
    keys: Keys | None = None
    """The `id_keys` of the calls that are replaced; None for all."""
    spans_us: Collection[list[int]] = ()
    """Periods within which lie all the stored rows of those calls."""


class CallFiles:
    """The files of calls, of which only those that `cache` lacks are parsed."""

    def __init__(
        self,
        settings: CallSettings,
        paths: Mapping[str, Path],
        versions: Sequence[str],
        *,
        timezone: str,
        roads: Callable[[], gpd.GeoDataFrame | None],
        cache: Path,
        progress: Progress = silent,
    ) -> None:
        """Parse the files that are not cached. `versions` digest each one's name, content and settings."""
        self.names, self.versions = list(paths), versions
        self._settings, self._timezone, self._roads, self._cache = settings, timezone, roads, cache
        self._source = source = Source("calls", settings, CALL_ROLES, paths)
        self.earlier = {path.stem: found for path in cache.glob("*.json") if (found := _read_summary(path))}
        """The summaries that were cached before this run, by version, also of files since removed."""
        self._prune()
        cached = [self.earlier.get(version) for version in versions]
        for file, summary in enumerate(cached):
            if summary:
                source.named_columns[file] = set(summary.named_columns)
                source.date_order_votes.update({file: summary.votes} if summary.votes else {})
        self.summaries: list[FileSummary] = []
        for file, summary in enumerate(cached):
            self.summaries.append(
                summary if summary and self._is_current(file, summary) else self._parse(file)
            )
            progress(file + 1, len(cached))
        for file, votes in source.date_order_votes.items():
            if self.summaries[file].votes is None:
                self._write_summary(file, self.summaries[file]._replace(votes=votes))

    def ledger(self) -> Ledger:
        """Return a ledger with the row counts, notes and rejected rows of every file."""
        ledger = Ledger("calls", self.names)
        for file, summary in enumerate(self.summaries):
            ledger.restore(file, summary.account)
        return ledger

    def left_out(self) -> pd.DataFrame:
        """Return the frame of `count_left_out`, without reading the files again."""
        return total_by_unit(summary.left_out for summary in self.summaries)

    def read(self, files: Iterable[int]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the usable and the excluded rows of those files, one of which must have usable rows."""
        parts: tuple[list[pa.Table], list[pa.Table]] = [], []
        for file in files:
            stored, start = pa.py_buffer(self._stored_rows(file)), 0
            for tables, size in zip(parts, self.summaries[file].sizes, strict=True):
                if size:
                    table = pa.ipc.open_stream(stored.slice(start, size)).read_all()
                    tables.append(table.append_column("file", pa.array(np.full(len(table), file, np.int32))))
                start += size
        rows = pa.concat_tables(parts[0]).to_pandas()
        return rows, pa.concat_tables(parts[1]).to_pandas() if parts[1] else no_excluded_rows(rows)

    def _prune(self) -> None:
        wanted = {f"{version}.{suffix}" for version in self.versions for suffix in ("json", "rows")}
        for path in self._cache.iterdir():
            if path.name not in wanted:
                path.unlink()

    def _is_current(self, file: int, summary: FileSummary) -> bool:
        if summary.is_first != (file == 0):
            return False
        if summary.lacked_columns and not self._source.columns_of_all_files.issuperset(
            summary.lacked_columns
        ):
            return False
        try:
            return not summary.asked_date_order or summary.day_first == self._source.is_day_first(file)
        except InputError:
            return summary.day_first is None

    @functools.cached_property
    def _reach(self) -> RoadReach | None:
        roads = self._roads()
        return None if roads is None else RoadReach(roads.geometry.to_numpy(), self._settings.max_off_road_m)

    def _parse(self, file: int) -> FileSummary:
        source = self._source
        found = parse_file(source, file, self._settings, self._timezone, self._reach)
        ids = [given_ids(part) for part in (*found.usable, *found.excluded)]
        keys = np.unique(id_keys(pd.concat(ids).drop_duplicates())) if ids else np.empty(0, np.uint64)
        ends = [
            end.value // 1000
            for part in found.usable
            for end in (part["received_at"].min(), part["received_at"].max())
        ]
        streams = [_as_stream(parts) for parts in (found.usable, found.excluded)]
        stored = b"".join(streams)
        summary = FileSummary(
            account=source.ledger.account(file),
            usable=sum(map(len, found.usable)),
            left_out=found.left_out,
            packed_keys=base64.b64encode(keys.tobytes()).decode(),
            span_us=[min(ends), max(ends)] if ends else [],
            reading=_digest(stored),
            sizes=list(map(len, streams)),
            is_first=file == 0,
            asked_date_order=file in source.asked_date_order,
            day_first=source.day_first_decisions.get(file),
            lacked_columns=sorted(source.lacked_columns[file]),
            votes=source.date_order_votes.get(file),
            named_columns=sorted(source.named_columns[file]),
        )
        self._rows_path(file).write_bytes(stored)
        self._write_summary(file, summary)
        return summary

    def _rows_path(self, file: int) -> Path:
        return self._cache / f"{self.versions[file]}.rows"

    def _write_summary(self, file: int, summary: FileSummary) -> None:
        text = json.dumps(summary._asdict()).encode()
        (self._cache / f"{self.versions[file]}.json").write_bytes(b"%d\n%b" % (zlib.crc32(text), text))

    def _stored_rows(self, file: int) -> bytes:
        stored = _read_bytes(self._rows_path(file))
        if _digest(stored) != self.summaries[file].reading:
            # Reading the file a second time would count its rows twice in the source's own ledger.
            self._source.ledger = Ledger("calls", self.names)
            self.summaries[file] = self._parse(file)
            stored = self._rows_path(file).read_bytes()
        return stored


def update_calls(files: CallFiles, earlier: pd.DataFrame, settings: CallSettings) -> Ingested[CallUpdate]:
    """Return what has changed since the table `call_files` was `earlier`, and the account of every file."""
    ledger = files.ledger()
    usable = np.array([summary.usable for summary in files.summaries])
    if not usable.any():
        raise ledger.refusal()
    update = _update_some(files, earlier, settings) or _update_all(files, settings)
    for file, notes in enumerate(update.files["notes"].tolist()):
        for message, rows in json.loads(notes).items():
            ledger.note(file, message, rows)
    kept, withdrawn = (update.files[name].to_numpy() for name in ("calls", "rows_withdrawn"))
    return close_ledger(ledger, update, usable=usable, kept=kept, withdrawn=withdrawn)


def id_keys(ids: pd.Series) -> Keys:
    """Return a hash of each id that a suffix such as #2 does not change."""
    bare = ids.str.replace(r"(#\d+)+$", "", regex=True)
    return np.asarray(pd.util.hash_array(bare.to_numpy(dtype=object), categorize=False))


def _read_summary(path: Path) -> FileSummary | None:
    """Return a cached summary; None if it is damaged, or has the fields of another release."""
    checksum, _, text = path.read_bytes().partition(b"\n")
    fields = json.loads(text) if text and checksum == b"%d" % zlib.crc32(text) else {}
    return FileSummary(**fields) if tuple(fields) == FileSummary._fields else None


def _as_stream(parts: list[pd.DataFrame]) -> bytes:
    if not parts:
        return b""
    table = pa.Table.from_pandas(pd.concat(parts), preserve_index=False, nthreads=1).drop_columns("file")
    table, sink = table.replace_schema_metadata(), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=_WRITING) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""


def _update_all(files: CallFiles, settings: CallSettings) -> CallUpdate:
    rows, excluded = files.read(range(len(files.names)))
    ids = IdUse(rows.drop_duplicates())
    return _merge(files, ids, excluded, settings, ids_restart=do_ids_restart(*ids.count(len(files.names))))


def _update_some(files: CallFiles, earlier: pd.DataFrame, settings: CallSettings) -> CallUpdate | None:
    """Recompute only the affected calls; None if all must be, or if that is hardly more work.

    Call two files neighbours if they share an id. A changed file alters which rows are one call only for its
    own ids, and so which files correct which only for its neighbours. The calls of those neighbours are
    replaced, and the counts of their neighbours in turn. To judge those, two further rings of neighbours are
    read.
    """
    now = list(zip(files.versions, (summary.reading for summary in files.summaries), strict=True))
    before = set(zip(earlier["version"].tolist(), earlier["reading"].tolist(), strict=True))
    is_new = np.array([file not in before for file in now])
    removed: list[FileSummary] = []
    for version, reading in before.difference(now):
        if not (summary := files.earlier.get(version)) or summary.reading != reading:
            return None
        removed.append(summary)
    if is_new.all():
        return None

    index = _KeyIndex(files.summaries)
    changed = np.concatenate([index.keys_of(is_new), *(summary.keys for summary in removed)])
    keys = np.concatenate([changed, index.keys_of(index.files_with(changed))])
    recounted = index.files_with(keys) | is_new
    needed = index.files_with(index.keys_of(index.files_with(index.keys_of(recounted))))
    if needed.all():
        return None
    # However little has changed, some rows are needed to give the tables their columns.
    if not any(files.summaries[file].usable for file in np.flatnonzero(needed)):
        needed[max(file for file, summary in enumerate(files.summaries) if summary.usable)] = True

    rows, excluded = files.read(np.flatnonzero(needed).tolist())
    ids_restart = do_ids_restart(earlier["ids"].to_numpy(), earlier["recurring_ids"].to_numpy())
    tables, counts, *_ = _merge(
        files, IdUse(rows.drop_duplicates()), excluded, settings, ids_restart=ids_restart
    )
    standing = earlier.set_index("version").loc[counts["version"][~recounted]]
    for name in (*_COUNTS, "notes"):
        counts.loc[~recounted, name] = standing[name].to_numpy()
    if ids_restart != do_ids_restart(counts["ids"].to_numpy(), counts["recurring_ids"].to_numpy()):
        return None
    summaries = [*removed, *(files.summaries[file] for file in np.flatnonzero(recounted))]
    return CallUpdate(
        CallTables(*(table[np.isin(id_keys(table["call_id"]), keys)] for table in tables)),
        counts,
        keys,
        [summary.span_us for summary in summaries if summary.span_us],
    )


def _merge(
    files: CallFiles, ids: IdUse, excluded: pd.DataFrame, settings: CallSettings, *, ids_restart: bool
) -> CallUpdate:
    ledger = Ledger("calls", files.names)
    rows = ids.identify_calls(ledger, ids_restart=ids_restart)
    tables, kept, withdrawn = merge_rows(rows, excluded, settings, ledger)
    counts = {
        "file": files.names,
        "version": files.versions,
        "reading": [summary.reading for summary in files.summaries],
        **dict(zip(_COUNTS, (kept, withdrawn, *ids.count(len(files.names))), strict=True)),
        "notes": [json.dumps(ledger.account(file)["notes"]) for file in range(len(files.names))],
    }
    return CallUpdate(tables, pd.DataFrame(counts))


class _KeyIndex:
    """Which ids are in which files. Sets of files are masks."""

    def __init__(self, summaries: list[FileSummary]) -> None:
        by_file = [summary.keys for summary in summaries]
        self._keys, self._count = pd.Index(np.concatenate(by_file)), len(summaries)
        self._files = np.repeat(np.arange(len(summaries)), list(map(len, by_file)))

    def keys_of(self, files: Bools) -> Keys:
        return np.asarray(self._keys[files[self._files]])

    def files_with(self, keys: Keys) -> Bools:
        return np.bincount(self._files[self._keys.isin(keys)], minlength=self._count) > 0
