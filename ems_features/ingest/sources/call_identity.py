"""Which rows of a dispatch export are one call, and which version counts where files disagree."""

import numpy as np
import pandas as pd

from ems_features.arrays import Ints
from ems_features.ingest.parsing.values import content_ids, with_suffix
from ems_features.ingest.sources.ledger import Ledger

# Some services start their call numbers afresh each day or year, or write 0 where there is none.
# So rows with one id are different calls if half a day apart, or if apart in both time and place.
_REUSED_AFTER = pd.Timedelta(hours=12)
_REUSED_ELSEWHERE_AFTER = pd.Timedelta(minutes=10)
_ELSEWHERE_DEG = 0.01
_CORRECTED_WITHIN = pd.Timedelta(days=7)
_WHEN_AND_WHERE = ["received_at", "lon", "lat"]


class IdUse:
    """Finds which rows that share an id are one call. It must be given all the usable rows of each id."""

    def __init__(self, rows: pd.DataFrame) -> None:
        """Compare each row with the one before it that has its id."""
        self._rows = rows = rows.sort_values(["received_at", "fingerprint"], kind="stable")
        self._numbers = pd.factorize(rows["call_id"])[0]
        self._steps = steps = rows[[*_WHEN_AND_WHERE, "file"]].groupby(self._numbers).diff()
        self._is_elsewhere, self._differs = _compare(steps["received_at"], steps["lon"], steps["lat"])
        self._is_soon = steps["received_at"] <= _CORRECTED_WITHIN

    def count(self, files: int) -> tuple[Ints, Ints]:
        """Return, per file, how many ids first appear in it, and how many of those are soon reused."""
        is_first = (self._numbers >= 0) & self._steps["file"].isna().to_numpy()
        recurring = self._numbers[self._differs & self._is_elsewhere & self._is_soon]
        file = self._rows["file"].to_numpy()
        return (
            np.bincount(file[is_first], minlength=files),
            np.bincount(file[is_first & np.isin(self._numbers, recurring)], minlength=files),
        )

    def identify_calls(self, ledger: Ledger, *, ids_restart: bool) -> pd.DataFrame:
        """Give every row the id of its call, and say in `is_named` whether that is the export's own.

        `given_id` is the id without a suffix. `incident` is the call or, without an id, its time and place.
        """
        rows = self._rows
        is_named = rows["call_id"].notna()
        is_reused = is_named & self._starts_another_call(ids_restart)
        for file, count in rows["file"][is_reused].value_counts().items():
            ledger.note(file, "the id is that of an earlier call, so it got a suffix such as #2", count)
        given_id = given_ids(rows)
        call_id = incident = with_suffix(given_id, is_reused.groupby(self._numbers).cumsum())
        if not is_named.all():
            made = given_id[~is_named]
            # Numbered within each file, so that overlapping files give a call the same id.
            repeat = made.groupby([made, rows["file"][~is_named]]).cumcount()
            call_id = call_id.where(is_named, with_suffix(made, repeat))
        return rows.assign(call_id=call_id, is_named=is_named, given_id=given_id, incident=incident)

    def _starts_another_call(self, ids_restart: bool) -> pd.Series:
        differs, steps, numbers = self._differs, self._steps, self._numbers
        if ids_restart:
            return differs
        # Where ids do not restart, another file may well correct the day or the place, but hardly both.
        is_both = self._is_elsewhere & (steps["received_at"] > _REUSED_AFTER)
        is_correction = (steps["file"] != 0) & self._is_soon & ~is_both
        return differs & ~(is_correction & ~np.isin(numbers, numbers[differs & (steps["file"] == 0)]))


def do_ids_restart(ids: Ints, recurring: Ints) -> bool:
    """Return whether half of an export's ids recur, given `IdUse.count` for all its files."""
    return bool(2 * recurring.sum() >= ids.sum())


def given_ids(rows: pd.DataFrame) -> pd.Series:
    """Return each row's id in the export, or else one made from its time and place."""
    unnamed = rows[rows["call_id"].isna()]
    if unnamed.empty:
        return rows["call_id"]
    return rows["call_id"].fillna("call:" + content_ids(unnamed[_WHEN_AND_WHERE].round({"lon": 6, "lat": 6})))


def incidents_of(others: pd.DataFrame, rows: pd.DataFrame) -> pd.Series:
    """Return the `incident` among the identified `rows` to which each of some other rows belongs, if any."""
    timed = others[_WHEN_AND_WHERE].assign(given_id=given_ids(others)).dropna(subset="received_at")
    timed = timed.sort_values("received_at", kind="stable")
    known = rows[["given_id", "incident", *_WHEN_AND_WHERE]].assign(call_at=rows["received_at"])
    near = pd.merge_asof(timed, known, on="received_at", by="given_id", direction="nearest")
    wait = (near["received_at"] - near["call_at"]).abs()
    _, differs = _compare(wait, near["lon_x"] - near["lon_y"], near["lat_x"] - near["lat_y"])
    return near["incident"].mask(differs).set_axis(timed.index)


def _compare(wait: pd.Series, east: pd.Series, north: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Given the gaps between rows of one id, return which are elsewhere, and which are other calls."""
    is_elsewhere = pd.Series(np.hypot(east, north) > _ELSEWHERE_DEG)
    return is_elsewhere, (wait > _REUSED_AFTER) | (is_elsewhere & (wait > _REUSED_ELSEWHERE_AFTER))


def latest_versions(rows: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """Keep, for each call and unit, the rows of the last file that has any.

    `corrected_in` is that file where it changes the time or the place, and otherwise -1.
    """
    if len(ledger.files) == 1:
        return rows.assign(corrected_in=-1)
    key = ["call_id", rows["unit_id"].where(rows["is_named"]), _start_of_unknown_unit(rows)]
    rows = rows.assign(response=rows.groupby(key, dropna=False, sort=False).ngroup())
    is_latest = rows["file"] == rows.groupby("response")["file"].transform("max")
    latest, replaced = rows[is_latest], rows[~is_latest]
    rivals = latest[latest["response"].isin(replaced["response"])]
    changed = _unlike(replaced, rivals, list(rows.columns.drop(["file", "fingerprint"])))
    for file, count in changed["file"].value_counts().items():
        ledger.note(file, "a later file corrects the row", count)
    moved = _unlike(changed, rivals, ["response", *_WHEN_AND_WHERE])["response"]
    return latest.assign(corrected_in=latest["file"].where(latest["response"].isin(moved), -1))


def _start_of_unknown_unit(rows: pd.DataFrame) -> pd.Series:
    """Return the first time of each unit row that lacks a unit id, which tells it from its call's others."""
    unknown = rows[rows["is_named"] & rows["unit_id"].isna()]
    by_unit = unknown.loc[unknown.duplicated(["call_id", "file"]), "file"]
    unknown = unknown[unknown["call_id"].isin(unknown.loc[unknown["file"].isin(by_unit), "call_id"])]
    start = unknown["dispatched_at"].fillna(unknown["en_route_at"]).fillna(unknown["on_scene_at"])
    # A row that has no time yet goes with the call's next row that has one.
    in_order = unknown.sort_values("file", kind="stable")
    return start[in_order.index].groupby(in_order["call_id"]).bfill().reindex(rows.index)


def _unlike(rows: pd.DataFrame, others: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    return rows.merge(others[columns], how="left_anti", on=columns)
