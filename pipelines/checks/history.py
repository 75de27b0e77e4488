"""Checks that a run publishes no fewer past calls or fixes, unless a setting or a new file explains it."""

import json
from functools import partial
from typing import NamedTuple

import pandas as pd

from ems_features.errors import InputError
from ems_features.ingest.sources.excerpts import Exports
from ems_features.local_time import local_days, wall_clock
from pipelines.archive.manifest import PublishedInput
from pipelines.archive.source_files import deciding_settings
from pipelines.checks.check import Check, CheckContext, Finding
from warehouse.schema import Table
from warehouse.store import Store
from warehouse.tables.bookkeeping import RUNS, SOURCE_FILES, TABLE_VERSIONS
from warehouse.tables.inputs import CALLS, FIX_DAYS, GPS_FIXES

_SOURCES = {CALLS: "calls", GPS_FIXES: "gps"}
_ROWS = {CALLS: "calls", GPS_FIXES: "fixes"}
_NOTHING_LOST = Finding(
    True, "No published row has vanished without a setting or a correction to explain it."
)


class _NewFile(NamedTuple):
    name: str
    rows: pd.Series
    """By local day, in order, whether or not they pass `keep`."""
    is_cut_off: bool
    overwrites: bool


def _history_kept(table: Table, context: CheckContext) -> Finding:
    source, limits = _SOURCES[table], context.limits
    days = _lost_by_day(table, context)
    if days["lost"].sum() <= limits.max_lost_rows:
        return _NOTHING_LOST
    new = _new_files(source, context)
    cut_off = [file.name for file in new if file.is_cut_off]
    covered = [day for file in new if not file.is_cut_off for day in file.rows.index]
    # An export that lacks most of a day is more likely to have been cut short than corrected.
    is_mostly_lost = (days["lost"] >= limits.min_bad_rows) & (2 * days["now"] < days["published"])
    if _is_explained_by_setting(source, context):
        # The setting must not hide that a file was overwritten by one which ends early.
        ends = [(file.rows.index[-1], file) for file in new if file.overwrites and len(file.rows)]
        short = [
            day
            for day, file in ends
            if day in days.index
            and (file.is_cut_off or (is_mostly_lost[day] and 2 * file.rows[day] < days["published"][day]))
        ]
        unexplained = days[days.index.isin(short)]
    else:
        unexplained = days[~days.index.isin(covered) | is_mostly_lost]
    if unexplained["lost"].sum() <= limits.max_lost_rows:
        return _NOTHING_LOST
    if cut_off:
        cause = f"{cut_off[0]} is cut off in its last row. Deliver it again, whole."
    elif unexplained.index.isin(covered).any():
        cause = (
            "A new file takes away most of a day's rows, so it may be incomplete. Deliver it again, whole."
        )
    else:
        cause = (
            "No setting has changed, and no new file covers those days. Put back the files that held them"
            + ", check that the roads still reach them"
            * (table == CALLS and bool(context.source_files.config.roads))
            + ", or run `ems store verify`."
        )
    return Finding(
        False,
        f"{_in_words(table, unexplained)} would be lost. {cause} If that is intended, run once with "
        f"--set checks.max_lost_rows={unexplained['lost'].sum()}.",
    )


def _rows_dropped(table: Table, context: CheckContext) -> Finding:
    if (days := _lost_by_day(table, context)).empty:
        return Finding(True, "Every row of the snapshot before is still there.")
    return Finding(
        False,
        f"{_SOURCES[table]}: {_in_words(table, days)} were dropped, as the files no longer hold them or "
        "the settings leave them out.",
    )


def _in_words(table: Table, days: pd.DataFrame) -> str:
    first, last = (f"{day:%Y-%m-%d}" for day in (days.index.min(), days.index.max()))
    span = first if first == last else f"{first} to {last}"
    return f"{days['lost'].sum():,} {_ROWS[table]} that were published, of {span},"


def _lost_by_day(table: Table, context: CheckContext) -> pd.DataFrame:
    """For each local day that has lost rows: those `published`, `lost` and there `now`."""
    store, days = context.store, pd.DataFrame({"published": [], "lost": [], "now": []}, dtype=int)
    if _is_as_published(table, store):
        return days
    if table == GPS_FIXES and (was := store.read_published(FIX_DAYS, ["day", "fixes"])) is not None:
        now = store.read(FIX_DAYS, ["day", "fixes"]).set_index("day")["fixes"]
        lost = was["fixes"] - was["day"].map(now).fillna(0).astype(int)
        days = pd.DataFrame({"published": was["fixes"], "lost": lost}).set_axis(pd.to_datetime(was["day"]))
        days["now"] = days["published"] - days["lost"]
    if table == CALLS and (was := store.read_published(CALLS, ["call_id", "received_at"])) is not None:
        now = store.read(CALLS, ["call_id", "received_at"])
        if not (is_lost := _are_lost(was, now)).any():
            return days
        day = wall_clock(was["received_at"], context.timezone).normalize()
        days = is_lost.groupby(day).agg(published="size", lost="sum")
        counts = wall_clock(now["received_at"], context.timezone).normalize().value_counts()
        days["now"] = counts.reindex(days.index, fill_value=0)
    return days[days["lost"] > 0]


def _are_lost(was: pd.DataFrame, now: pd.DataFrame) -> pd.Series:
    """Which published calls no new row matches in id or time, since a correction may change either."""
    was_key, now_key = (pd.util.hash_pandas_object(calls, index=False) for calls in (was, now))
    is_lost, added = ~was_key.isin(now_key), now[~now_key.isin(was_key)]
    is_renamed = is_lost & was["received_at"].isin(added["received_at"])
    # Where ids start afresh, another day's call takes over the id of one that is lost.
    moved = added[~added["received_at"].isin(was.loc[is_renamed, "received_at"])]
    return is_lost & ~is_renamed & ~was["call_id"].isin(moved["call_id"])


def _is_as_published(table: Table, store: Store) -> bool:
    columns = ["table_name", "content_hash", "fingerprint"]
    hashes = [
        set(versions.loc[versions["table_name"] == table.name, "content_hash"])
        for versions in (
            store.read_published(TABLE_VERSIONS, columns),
            store.read(TABLE_VERSIONS, columns, where="fingerprint <> ''"),
        )
        if versions is not None
    ]
    return len(hashes) == 1 or hashes[0] == hashes[1]


def _is_explained_by_setting(source: str, context: CheckContext) -> bool:
    files, config = context.source_files, context.source_files.config
    published = files.manifest.get(source, PublishedInput())
    try:
        listed = files.listing(source, getattr(config, source))
    except InputError:
        return False
    earlier = published.config
    if earlier is None and (runs := context.store.read_published(RUNS, ["snapshot", "config"])) is not None:
        earlier = deciding_settings(json.loads(runs.sort_values("snapshot")["config"].iloc[-1]), source)
    now = listed.input.config or {}
    # A key that a later release has added is no change by the user.
    is_changed = any(now.get(key, value) != value for key, value in (earlier or {}).items())
    return is_changed or published.has_forgotten or bool(listed.withdrawn)


def _new_files(source: str, context: CheckContext) -> list[_NewFile]:
    settings = getattr(context.source_files.config, source)
    rows = context.store.read_published(SOURCE_FILES, ["source", "file", "sha256", "replaced_in"])
    assert rows is not None
    rows = rows[(rows["source"] == source) & rows["replaced_in"].isna()]
    published, found = dict(zip(rows["file"], rows["sha256"], strict=True)), []
    try:
        files = context.source_files.of(source, settings)
    except InputError:
        return []
    exports = Exports(source, settings, context.timezone, {file.name: file.path for file in files})
    for file in files:
        if not file.is_removed and published.get(file.name) != file.digest:
            times, is_cut_off = exports.coverage(file.name)
            days = pd.DatetimeIndex(local_days(times, context.timezone) if len(times) else [])
            found.append(
                _NewFile(file.name, days.value_counts().sort_index(), is_cut_off, file.name in published)
            )
    return found


HISTORY_CHECKS = tuple(
    Check(
        name, table, description, is_blocking, partial(evaluate, table), depends_only_on_rows=not is_blocking
    )
    for table in _SOURCES
    for name, description, is_blocking, evaluate in (
        ("history_kept", "No published row vanishes unexplained.", True, _history_kept),
        ("rows_dropped", "Every row of the snapshot before is still there.", False, _rows_dropped),
    )
)
