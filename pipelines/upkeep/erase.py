"""Erasing calls from every file of a store, and forgetting an input file that was removed."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path

import duckdb
import pandas as pd

from ems_features.errors import InputError
from ems_features.ingest.formats.files import delivered_name
from ems_features.ingest.settings import CallSettings
from ems_features.local_time import day_start
from pipelines.archive.erasures import ANY_TIME, Erasures
from pipelines.archive.manifest import Delivery, PublishedInput, write_manifest
from pipelines.archive.source_files import SourceFiles
from pipelines.config.schema import Config
from pipelines.support.discovery import all_tables
from warehouse import frames, migrations, snapshots
from warehouse.connection import connect, rewrite
from warehouse.erasing import delete_calls
from warehouse.errors import StoreError, StoreInUseError
from warehouse.store import Store

_LEFT_BY_KILLED_RUNS = ("snapshots/partial", "working.new*", "*.rewritten*", "snapshots/*.rewritten*")


def erase_calls(
    config: Config,
    call_ids: Sequence[str],
    before: date | None,
    clear_history: Callable[[Path], None],
    *,
    reused_ids: bool = False,
) -> int:
    """Erase the calls with those ids or before that day, and return how many published calls went.

    An unknown id, a damaged copy, an open client and a running UI are refused before anything has changed.
    `clear_history` is given the store's folder, and deletes the run history, which may mention the calls.
    """
    store = Store(config.store, tables=all_tables())
    erasures, settings = Erasures.read(config.store), _call_settings(config)
    store.prepare()
    files = SourceFiles(config, may_write=True)
    for one in files.manifest.get("calls", PublishedInput()).deliveries:
        if one.copy and one.is_removed:
            files.copies.require_sound("calls", one)
    unseen = set(call_ids)
    for database in _databases(store):
        calls = _calls_in(database)
        if seen := unseen.intersection(calls["call_id"]):
            if not reused_ids:
                _refuse_reused(Erasures.read(config.store), calls[calls["call_id"].isin(seen)])
            erasures, unseen = erasures.with_calls(seen, calls), unseen - seen
    if unseen := {one for one in unseen if not erasures.knows(one)}:
        _require_in_archive(config, settings, unseen)
        erasures = erasures.with_ids(unseen, ANY_TIME, pd.Timestamp.now("UTC").ceil("D"))
    if before:
        erasures = erasures.with_before(day_start(before, config.timezone))
    clear_history(store.folder)
    link = store.folder / snapshots.LINK_NAME
    published = len(_calls_in(link)) if link.exists() else 0
    replace(erasures, is_applied=False).write(store.folder)
    finish_erasing(config)
    return published - (len(_calls_in(link)) if link.exists() else 0)


def finish_erasing(config: Config) -> None:
    """Carry out the erasures on record, unless that has been done."""
    store, erasures = Store(config.store), Erasures.read(config.store)
    if erasures.is_applied:
        return
    for database in _databases(store):
        try:
            rewrite(database, lambda opened: delete_calls(opened, all_tables().values(), erasures.in_table))
        except duckdb.Error as error:
            raise StoreError(
                f"Calls cannot be erased from {database} ({type(error).__name__}). If a table of your own "
                "there has a foreign key, drop it; else run `ems store verify`. The next run finishes the "
                "erasing."
            ) from None
    for folder in [store.folder / "working.duckdb.tmp", *store.folder.glob("cache/*")]:
        # The traces' cache holds no call, and takes long to fill.
        if folder.is_dir() and folder.name != "gps":
            shutil.rmtree(folder)
    for file in [file for pattern in _LEFT_BY_KILLED_RUNS for file in store.folder.glob(pattern)]:
        file.unlink()
    files, settings = SourceFiles(config, may_write=True), _call_settings(config)
    listed = files.manifest.get("calls", PublishedInput())
    folders = {folder: _without_erased(files, settings, own) for folder, own in listed.folders.items()}
    files.replace_manifest(files.manifest | {"calls": replace(listed, folders=folders)})
    replace(erasures, is_applied=True).write(store.folder)


def forget_file(config: Config, source: str, name: str) -> None:
    """Delete the store's copy of a file, with its earlier versions. Raises `InputError` if it has none."""
    files = SourceFiles(config, may_write=True)
    listed = files.manifest.get(source, PublishedInput())
    folders = {
        folder: [one for one in own if name not in (one.name, delivered_name(one.name))]
        for folder, own in listed.folders.items()
    }
    if folders == listed.folders:
        raise InputError(f"The store has no file {name!r} of {source}. The table source_files names them.")
    Store(config.store, tables=all_tables()).prepare()
    left = replace(listed, folders=folders, has_forgotten=True)
    write_manifest(config.store, files.manifest | {source: left})
    still_used = {"", *(one.copy_digest for one in left.deliveries)}
    for digest in {one.copy_digest for one in listed.deliveries} - still_used:
        shutil.rmtree(files.copies.archive / source / digest, ignore_errors=True)


def _refuse_reused(erasures: Erasures, calls: pd.DataFrame) -> None:
    """Once `17` is erased, the call `17#2` is named `17`. Repeating the command must not take that too."""
    others = calls[~erasures.in_table(calls["call_id"], calls["received_at"].to_numpy("datetime64[us]"))]
    if reused := sorted(filter(erasures.knows, others["call_id"])):
        raise InputError(
            f"A call {reused[0]!r} was erased before, and that id now names another call, so nothing was "
            "erased. Look it up in the table calls. If you do mean it, add --reused-ids."
        )


def _call_settings(config: Config) -> CallSettings:
    if config.calls is None:
        raise InputError("Erasing calls needs [calls] in the config, to find them in the store's copies.")
    return config.calls


def _databases(store: Store) -> list[Path]:
    """The working database and the snapshots, the latest first."""
    return [*filter(Path.exists, [store.working_file]), *reversed(snapshots.all_snapshots(store.folder))]


def _calls_in(database: Path) -> pd.DataFrame:
    """A database's calls. It is opened for writing, to find out early whether it can be rewritten."""
    try:
        with connect(database.resolve()) as connection:
            if "calls" not in migrations.existing_tables(connection):
                return pd.DataFrame(columns=["call_id"])
            return frames.fetch(connection, "SELECT call_id, received_at, lon, lat FROM calls")
    except StoreInUseError:
        raise StoreInUseError(f"A client has {database} open. Close it, and erase again.") from None


def _require_in_archive(config: Config, settings: CallSettings, call_ids: set[str]) -> None:
    """Raise `InputError` unless each id is in a copy, as that of a rejected or filtered row would be."""
    files, missing = SourceFiles(config, may_write=True), set(call_ids)
    paths = _sound_copies(files, files.manifest.get("calls", PublishedInput()).in_use)
    excerpter = files.excerpter("calls", settings, paths)
    for name in paths:
        for _, rows, _ in excerpter.exports.rows(name):
            missing -= set(rows.series("id"))
    if missing:
        raise InputError(
            f"The store has no call {', '.join(map(repr, sorted(missing)[:5]))}"
            f"{f' and {len(missing) - 5} more' * (len(missing) > 5)}, so nothing was erased. "
            "Give ids as the table calls has them."
        )


def _sound_copies(files: SourceFiles, deliveries: list[Delivery]) -> dict[str, Path]:
    copies = files.copies
    return {one.name: copies.path("calls", one) for one in deliveries if copies.is_sound("calls", one)}


def _without_erased(files: SourceFiles, settings: CallSettings, deliveries: list[Delivery]) -> list[Delivery]:
    sound = _sound_copies(files, deliveries)
    excerpter, made = files.excerpter("calls", settings, sound), []
    for one in deliveries:
        if one.name not in sound:
            # What is left of it may hold the calls. If the file has gone too, the next run misses the copy.
            if one.copy:
                shutil.rmtree(files.copies.path("calls", one).parent, ignore_errors=True)
            made.append(
                one if one.is_removed else Delivery(one.name, one.sha256, is_set_aside=one.is_set_aside)
            )
            continue
        try:
            made.append(excerpter.of_removed(one))
        except InputError as error:
            raise StoreError(
                f"Calls cannot be erased from the store's copy of {one.name}. {error} If it is no longer "
                f'needed, run `ems store forget calls "{one.name}"`. The next run finishes the erasing.'
            ) from None
    return made
