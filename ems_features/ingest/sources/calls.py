"""The dispatch export to calls and the unit responses behind them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ems_features.arrays import Bools, Floats, Ints
from ems_features.errors import InputError
from ems_features.geo import distance_m
from ems_features.ingest.parsing import values
from ems_features.ingest.parsing.columns import CALL_ROLES, MILESTONES
from ems_features.ingest.parsing.places import RoadReach
from ems_features.ingest.parsing.times import NO_TIME, Instants, Times, to_utc
from ems_features.ingest.settings import CallSettings
from ems_features.ingest.sources.call_identity import IdUse, do_ids_restart, latest_versions
from ems_features.ingest.sources.corrections import EXCLUDED_ROW_COLUMNS, without_withdrawn
from ems_features.ingest.sources.ledger import Ingested, Ledger
from ems_features.ingest.sources.rows import Rows
from ems_features.ingest.sources.source import Source

UnitCount = tuple[str, str, int]
"""A column of `keep`, a unit, and how many of its rows fail that column."""

_Table = TypeVar("_Table")

_ROUNDED_ID = r"\d[.,]\d+[eE]\+\d+"
_NO_ID = ("not applicable", "not recorded", "not reporting", "unknown", "-")
_NEMSIS_NO_ID = ("7701001", "7701003", "7701005")
_RESPONSE_COLUMNS = ["call_id", "response_seq", "unit_id", *MILESTONES, "destination", "unit_lon", "unit_lat"]
# No unit is sent from farther away, so such a place is a placeholder or has its coordinates swapped.
_MAX_UNIT_DISTANCE_M = 500_000


class CallTables(NamedTuple):
    """The two tables made from a dispatch export, both in order of time."""

    calls: pd.DataFrame
    unit_responses: pd.DataFrame


class FileRows(NamedTuple):
    """The parsed rows of one file, with a frame for each batch."""

    usable: list[pd.DataFrame]
    excluded: list[pd.DataFrame]
    """Its filtered and rejected rows, which may correct an earlier file."""
    left_out: list[UnitCount]


def read_calls(
    settings: CallSettings,
    *,
    timezone: str,
    roads: gpd.GeoDataFrame | None = None,
    files: Mapping[str, Path] | None = None,
) -> Ingested[CallTables]:
    """Read the calls. Given the roads, reject those that are absurdly far from all of them."""
    reach = None if roads is None else RoadReach(roads.geometry.to_numpy(), settings.max_off_road_m)
    source = Source("calls", settings, CALL_ROLES, files)
    parsed = [parse_file(source, file, settings, timezone, reach) for file in range(len(source.ledger.files))]
    if not any(found.usable for found in parsed):
        raise source.ledger.refusal()
    rows = pd.concat([part for found in parsed for part in found.usable], ignore_index=True)
    excluded = [part for found in parsed for part in found.excluded] or [no_excluded_rows(rows)]
    del parsed
    ids, ledger = IdUse(rows.drop_duplicates()), source.ledger
    ids_restart = do_ids_restart(*ids.count(len(ledger.files)))
    tables, kept, withdrawn = merge_rows(
        ids.identify_calls(ledger, ids_restart=ids_restart),
        pd.concat(excluded, ignore_index=True),
        settings,
        ledger,
    )
    usable = np.bincount(rows["file"], minlength=len(ledger.files))
    return close_ledger(ledger, tables, usable=usable, kept=kept, withdrawn=withdrawn)


def parse_file(
    source: Source, file: int, settings: CallSettings, timezone: str, reach: RoadReach | None
) -> FileRows:
    """Read one file, and count its rows in the source's ledger."""
    found = FileRows([], [], [])
    for batch, rows in source.batches(file):
        if len(rows) and len(usable := _parse(rows, settings=settings, timezone=timezone, reach=reach)):
            found.usable.append(usable)
        if rows.is_usable.sum() == batch.table.num_rows:
            continue
        everything = source.unfiltered(file, batch)
        failed = _failed_columns(everything, settings)
        found.left_out.extend(_count_by_unit(everything, failed))
        # The first file has nothing to correct.
        if file:
            found.excluded.extend(
                _excluded_rows(everything, failed.isna().to_numpy(), rows.is_usable, timezone)
            )
    return found


def no_excluded_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """Return an empty frame with the columns of `FileRows.excluded`, given a frame of usable rows."""
    return rows[[*EXCLUDED_ROW_COLUMNS, "file"]].iloc[:0].assign(is_rejected=False)


def merge_rows(
    rows: pd.DataFrame, excluded: pd.DataFrame, settings: CallSettings, ledger: Ledger
) -> tuple[CallTables, Ints, Ints]:
    """Return the tables of the identified rows, and per file the counts of calls and of withdrawn rows."""
    units, gone = without_withdrawn(latest_versions(rows, ledger), rows, excluded, ledger)
    order = ["received_at", "call_id", "dispatched_at", "unit_id", "on_scene_at"]
    units = units.sort_values(order, kind="stable", ignore_index=True)
    calls = _merge_units(units, settings)
    units["response_seq"] = units.groupby("call_id", sort=False).cumcount()
    kept, withdrawn = (np.bincount(files, minlength=len(ledger.files)) for files in (calls["file"], gone))
    return CallTables(calls.drop(columns="file"), units[_RESPONSE_COLUMNS]), kept, withdrawn


def close_ledger(
    ledger: Ledger, table: _Table, *, usable: Ints, kept: Ints, withdrawn: Ints
) -> Ingested[_Table]:
    """Return the table with its final row counts, given those per file. Withdrawn rows count as filtered."""
    for file in np.flatnonzero(withdrawn).tolist():
        ledger.filter(
            file, withdrawn[file], "later files correct every call, and `calls.keep` leaves them out"
        )
    if not kept.any():
        raise ledger.refusal()
    return ledger.settle(table, rows_usable=usable - withdrawn, rows_kept=kept)


def read_unit_rows(
    settings: CallSettings, columns: Sequence[str], *, timezone: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return every row's unit, times and destination, and in a second frame the text of `columns`.

    `keep` is not applied, so that the caller can judge which rows it should keep.
    """

    def parse(rows: Rows) -> pd.DataFrame:
        received = rows.times("received_at", timezone, required=True).earlier
        times = {
            role: to_utc(rows.times(role, timezone, required=False, after=received).earlier)
            for role in MILESTONES[1:]
        }
        texts = {f"column {n}": values.to_series(rows.column_text(name)) for n, name in enumerate(columns)}
        return rows.frame(
            unit_id=rows.series("unit_id"),
            destination=rows.series("destination"),
            received_at=to_utc(received),
            **times,
            **texts,
        )

    found = _unfiltered(settings, None).read(parse)
    names = {f"column {n}": name for n, name in enumerate(columns)}
    return found.drop(columns=list(names)), found[list(names)].rename(columns=names)


def count_left_out(settings: CallSettings, files: Mapping[str, Path] | None = None) -> pd.DataFrame:
    """Return how many `rows` each `column` of `keep` leaves out, by `unit_id`.

    A row that fails several columns is counted under the first.
    """
    source = _unfiltered(settings, files)
    batches = (rows for file in range(len(source.ledger.files)) for _, rows in source.batches(file))
    return total_by_unit([_count_by_unit(rows, _failed_columns(rows, settings)) for rows in batches])


def total_by_unit(parts: Iterable[Iterable[UnitCount]]) -> pd.DataFrame:
    """Add up several results of `_count_by_unit`."""
    counts = pd.DataFrame([count for part in parts for count in part], columns=["column", "unit_id", "rows"])
    return counts.groupby(["column", "unit_id"], as_index=False)[["rows"]].sum()


def _failed_columns(rows: Rows, settings: CallSettings) -> pd.Series:
    """Return the first column of `keep` that each of the unfiltered rows fails, if any."""
    failed = np.full(len(rows), None)
    for name, wanted in reversed(settings.keep.items()):
        failed[values.position_in(rows.column_text(name), wanted) < 0] = name
    return pd.Series(failed, dtype="str")


def _count_by_unit(rows: Rows, failed: pd.Series) -> list[UnitCount]:
    """Count the rows of each named unit that fail each column."""
    found = pd.DataFrame({"column": failed, "unit_id": rows.series("unit_id")}).dropna()
    counts = Counter(zip(found["column"].tolist(), found["unit_id"].tolist(), strict=True))
    return [(column, unit, count) for (column, unit), count in counts.items()]


def _unfiltered(settings: CallSettings, files: Mapping[str, Path] | None) -> Source:
    return Source("calls", settings.model_copy(update={"keep": {}}), CALL_ROLES, files)


def _excluded_rows(rows: Rows, passes: Bools, is_usable: Bools, timezone: str) -> list[pd.DataFrame]:
    """Return the rows that fail `keep`, and of those that pass it the ones that are not usable."""
    try:
        lon, lat = rows.place(by_other_rows=False)
        times = {role: to_utc(times) for role, times in _milestones(rows, timezone).items()}
    except InputError:
        # A file whose rows all fail `keep` need not be readable.
        return []
    # An excluded row can identify its call without a place or a time.
    lon, lat = (np.where(rows.is_usable, degrees, np.nan) for degrees in (lon, lat))
    rows.is_usable = ~passes
    rows.is_usable[passes] = ~is_usable
    texts = {role: rows.series(role) for role in ("unit_id", "priority")}
    found = rows.frame(call_id=_call_ids(rows), lon=lon, lat=lat, **texts, **times, is_rejected=passes)
    return [found]


def _parse(rows: Rows, *, settings: CallSettings, timezone: str, reach: RoadReach | None) -> pd.DataFrame:
    rows.require("received_at", "the time of the call")
    lon, lat = rows.place(by_other_rows=reach is None)
    milestones = _milestones(rows, timezone)
    if reach is not None:
        _reject_far(rows, lon, lat, reach, settings.max_off_road_m)
    unit_lon, unit_lat = _unit_place(rows, lon, lat, reach)
    call_id = _call_ids(rows)
    return rows.frame(
        call_id=call_id,
        fingerprint=rows.fingerprints(call_id.isna().to_numpy()),
        unit_id=rows.series("unit_id"),
        lon=lon,
        lat=lat,
        priority=rows.series("priority"),
        priority_rank=_priority_ranks(rows, settings),
        destination=rows.series("destination"),
        unit_lon=unit_lon,
        unit_lat=unit_lat,
        **{role: to_utc(times) for role, times in milestones.items()},
    )


def _call_ids(rows: Rows) -> pd.Series:
    call_id = rows.series("id")
    is_rounded = call_id.str.fullmatch(_ROUNDED_ID).to_numpy(dtype=bool)
    rows.note(is_rounded, "a spreadsheet has rounded the id (as in 2.01E+11), so it was not used")
    is_placeholder = _is_placeholder(rows.text("id"))
    rows.note(is_placeholder, 'the id says that there is none (as in "Not Recorded"), so it was not used')
    return call_id.mask(is_rounded | is_placeholder)


def _unit_place(rows: Rows, lon: Floats, lat: Floats, reach: RoadReach | None) -> tuple[Floats, Floats]:
    """Return where each unit was when it was dispatched to the call at `lon` and `lat`."""
    unit_lon, unit_lat = rows.other_place("unit_lon", "unit_lat")
    is_far = np.isfinite(unit_lon) & rows.is_usable
    known = is_far.copy()
    is_far[known] = (
        distance_m(lon[known], lat[known], unit_lon[known], unit_lat[known]) > _MAX_UNIT_DISTANCE_M
    )
    if reach is not None:
        is_far |= known & ~reach.covers(unit_lon, unit_lat)
    rows.note(is_far, "the unit's place is far from the call or from every road, and was left empty")
    return np.where(is_far, np.nan, unit_lon), np.where(is_far, np.nan, unit_lat)


def _is_placeholder(ids: pa.Array) -> Bools:
    """Return which ids stand for "no id". Calls that shared one would otherwise be merged."""
    # A service's own numbers may pass through NEMSIS's codes.
    is_counting = pc.any(pc.is_in(ids, pa.array(["7701002", "7701004"]))).as_py()
    placeholders = _NO_ID if is_counting else _NO_ID + _NEMSIS_NO_ID
    return np.asarray(pc.is_in(pc.ascii_lower(ids), pa.array(placeholders)), dtype=np.bool_)


def _priority_ranks(rows: Rows, settings: CallSettings) -> Ints:
    if not (settings.priorities or settings.critical):
        return np.zeros(len(rows), dtype=np.int64)
    rows.require("priority", "the priority, which `priorities` and `critical` refer to")
    order = settings.priorities or settings.critical
    ranks = values.position_in(rows.text("priority"), order)
    if settings.priorities:
        rows.note(ranks < 0, "the priority is not among `priorities`, and ranks last")
    return np.where(ranks < 0, len(order), ranks)


def _reject_far(rows: Rows, lon: Floats, lat: Floats, reach: RoadReach, limit_m: float) -> None:
    is_far = ~reach.covers(lon, lat) & rows.is_usable
    is_swapped = is_far.copy()
    is_swapped[is_far] = reach.covers(*rows.swapped_place(is_far))
    rows.reject(is_swapped, "longitude and latitude are swapped, so check `columns` or set `swap_axes`")
    rows.reject(
        is_far,
        f"the place is over {limit_m / 1000:g} km from every road; "
        "if it is real, extend the roads or raise `max_off_road_m`",
    )


def _milestones(rows: Rows, timezone: str) -> dict[str, Instants]:
    """Return each row's times; in a repeated hour, the readings that give the shortest timeline."""
    received = rows.times("received_at", timezone, required=True)
    readings = {
        role: rows.times(role, timezone, required=False, after=received.earlier)
        for role in MILESTONES
        if role in rows.columns and role != "received_at"
    }
    early, early_end = _timeline(received.earlier, readings)
    late, late_end = _timeline(received.later, readings)
    is_late = late_end - received.later < early_end - received.earlier
    for role in readings:
        is_late &= ~(late[role] < received.later)
    received_at = np.where(is_late, received.later, received.earlier)

    milestones: dict[str, Instants] = dict.fromkeys(MILESTONES, np.full(len(rows), NO_TIME))
    milestones["received_at"] = received_at
    for role in readings:
        times = np.where(is_late, late[role], early[role])
        is_too_early = times < received_at
        rows.note(is_too_early, f"{rows.columns[role]!r} is before the call, and was left empty")
        milestones[role] = np.where(is_too_early, NO_TIME, times)
    return milestones


def _timeline(start: Instants, readings: dict[str, Times]) -> tuple[dict[str, Instants], Instants]:
    """Take each time's first reading unless that runs backwards; also return the last time."""
    chosen, latest = {}, start
    for role, times in readings.items():
        chosen[role] = np.where(times.earlier < latest, times.later, times.earlier)
        latest = np.fmax(latest, chosen[role])
    return chosen, latest


def _merge_units(units: pd.DataFrame, settings: CallSettings) -> pd.DataFrame:
    """A call has its first row's time and place, its most urgent priority and its first arrival.

    A row that corrects the time or place counts as the first.
    """
    numbers = pd.factorize(units["call_id"])[0]
    calls = units.iloc[_first_rows(numbers, -units["corrected_in"])].reset_index(drop=True)
    urgent_rows = _first_rows(numbers, units["priority"].isna(), units["priority_rank"])
    for column in ("priority", "priority_rank"):
        calls[column] = units[column].array[urgent_rows]
    priority = pa.array(calls["priority"].to_numpy(dtype=object, na_value=None), pa.string())
    response_s = (units["on_scene_at"].groupby(numbers).min() - calls["received_at"]).dt.total_seconds()
    calls = calls[["call_id", "received_at", "lon", "lat", "priority", "priority_rank", "file"]].assign(
        is_critical=values.position_in(priority, settings.critical) >= 0,
        recorded_response_s=response_s.where(response_s >= 0),
    )
    return calls.sort_values(["received_at", "call_id"], ignore_index=True)


def _first_rows(groups: Ints, *keys: pd.Series) -> Ints:
    """Return each group's first row when sorted by the keys, of which the last counts most."""
    order = np.lexsort((*keys, groups))
    return order[np.unique(groups[order], return_index=True)[1]]
