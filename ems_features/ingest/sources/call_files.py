"""Files of calls parsed once each, and kept in a cache from which any of them can be read."""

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
    merge_rows,
    no_mentions,
    parse_file,
    settle,
    total_by_unit,
)
from ems_features.ingest.sources.ledger import Ingested, Ledger
from ems_features.ingest.sources.source import Source
from ems_features.progress import Progress, silent

Keys = NDArray[np.uint64]
_WRITING = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)


class Outline(NamedTuple):
    """What is known of a file without its rows."""

    account: dict[str, Any]
    usable: int
    left_out: list[UnitCount]
    packed_keys: str
    span_us: list[int]
    """The first and last time of a usable row, if there is one."""
    reading: str
    """A digest of the stored rows, which also tells when they are damaged."""
    sizes: list[int]
    """Of the stored usable rows, and of the mentions that follow them."""
    # Other files have a say in the rest, so the rows hold only while these do.
    is_first: bool
    asked_date_order: bool
    day_first: bool | None
    lacked_columns: list[str]
    # And this is its say in theirs.
    votes: tuple[int, int] | None
    named_columns: list[str]

    @property
    def keys(self) -> Keys:
        """The `id_keys` of all its rows."""
        return np.frombuffer(base64.b64decode(self.packed_keys), dtype=np.uint64)


def id_keys(ids: pd.Series) -> Keys:
    """Return a hash of each id that a suffix such as #2 does not change."""
    bare = ids.str.replace(r"(#\d+)+$", "", regex=True)
    return np.asarray(pd.util.hash_array(bare.to_numpy(dtype=object), categorize=False))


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
        """Each of `versions` is a digest of a file's name and content, and of how it is to be read."""
        self.names, self.versions = list(paths), versions
        self._settings, self._timezone, self._roads, self._cache = settings, timezone, roads, cache
        self._source = source = Source("calls", settings, CALL_ROLES, paths)
        self.earlier = {path.stem: found for path in cache.glob("*.json") if (found := _read_outline(path))}
        """By version, what the cache held at first: also of files that are no longer inputs."""
        self._prune()
        cached = [self.earlier.get(version) for version in versions]
        for file, outline in enumerate(cached):
            if outline:
                source.named_columns[file] = set(outline.named_columns)
                source.date_order_votes.update({file: outline.votes} if outline.votes else {})
        self.outlines: list[Outline] = []
        for file, outline in enumerate(cached):
            self.outlines.append(outline if outline and self._holds(file, outline) else self._parse(file))
            progress(file + 1, len(cached))
        for file, votes in source.date_order_votes.items():
            if self.outlines[file].votes is None:
                self._write_outline(file, self.outlines[file]._replace(votes=votes))

    def ledger(self) -> Ledger:
        """Return the account of reading each file."""
        ledger = Ledger("calls", self.names)
        for file, outline in enumerate(self.outlines):
            ledger.restore(file, outline.account)
        return ledger

    def left_out(self) -> pd.DataFrame:
        """Return what `count_left_out` would."""
        return total_by_unit(outline.left_out for outline in self.outlines)

    def read(self, files: Iterable[int]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the usable rows and the mentions of those files, one of which must have usable rows."""
        parts: tuple[list[pa.Table], list[pa.Table]] = [], []
        for file in files:
            stored, start = pa.py_buffer(self._stored_rows(file)), 0
            for tables, size in zip(parts, self.outlines[file].sizes, strict=True):
                if size:
                    table = pa.ipc.open_stream(stored.slice(start, size)).read_all()
                    tables.append(table.append_column("file", pa.array(np.full(len(table), file, np.int32))))
                start += size
        rows = pa.concat_tables(parts[0]).to_pandas()
        return rows, pa.concat_tables(parts[1]).to_pandas() if parts[1] else no_mentions(rows)

    def _prune(self) -> None:
        wanted = {f"{version}.{suffix}" for version in self.versions for suffix in ("json", "rows")}
        for path in self._cache.iterdir():
            if path.name not in wanted:
                path.unlink()

    def _holds(self, file: int, outline: Outline) -> bool:
        if outline.is_first != (file == 0):
            return False
        if outline.lacked_columns and not self._source.columns_of_all_files.issuperset(
            outline.lacked_columns
        ):
            return False
        try:
            return not outline.asked_date_order or outline.day_first == self._source.is_day_first(file)
        except InputError:
            return outline.day_first is None

    @functools.cached_property
    def _reach(self) -> RoadReach | None:
        roads = self._roads()
        return None if roads is None else RoadReach(roads.geometry.to_numpy(), self._settings.max_off_road_m)

    def _parse(self, file: int) -> Outline:
        source = self._source
        found = parse_file(source, file, self._settings, self._timezone, self._reach)
        ids = [given_ids(part) for part in (*found.usable, *found.mentions)]
        keys = np.unique(id_keys(pd.concat(ids).drop_duplicates())) if ids else np.empty(0, np.uint64)
        ends = [
            end.value // 1000
            for part in found.usable
            for end in (part["received_at"].min(), part["received_at"].max())
        ]
        streams = [_as_stream(parts) for parts in (found.usable, found.mentions)]
        stored = b"".join(streams)
        outline = Outline(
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
        self._write_outline(file, outline)
        return outline

    def _rows_path(self, file: int) -> Path:
        return self._cache / f"{self.versions[file]}.rows"

    def _write_outline(self, file: int, outline: Outline) -> None:
        text = json.dumps(outline._asdict()).encode()
        (self._cache / f"{self.versions[file]}.json").write_bytes(b"%d\n%b" % (zlib.crc32(text), text))

    def _stored_rows(self, file: int) -> bytes:
        stored = _read_bytes(self._rows_path(file))
        if _digest(stored) != self.outlines[file].reading:
            # Reading the file a second time would count its rows twice in the source's own ledger.
            self._source.ledger = Ledger("calls", self.names)
            self.outlines[file] = self._parse(file)
            stored = self._rows_path(file).read_bytes()
        return stored


def _read_outline(path: Path) -> Outline | None:
    """None if it is damaged, or of another release's layout."""
    checksum, _, text = path.read_bytes().partition(b"\n")
    fields = json.loads(text) if text and checksum == b"%d" % zlib.crc32(text) else {}
    return Outline(**fields) if tuple(fields) == Outline._fields else None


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


# JOINED: Working out again only those calls that new, changed or removed files can have altered.
#
# Call two files neighbours if they share an id. A changed file alters which rows are one call only for its own
# ids, and so which files correct which only for its neighbours. The calls of those neighbours are replaced, and
# the counts of their neighbours in turn. To judge those, two further rings of neighbours are read.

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
