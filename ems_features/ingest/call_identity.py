"""Which rows of a dispatch export are one call, and which version counts where files disagree."""

import numpy as np
import pandas as pd

from ems_features.ingest.ids import content_ids, with_suffix
from ems_features.ingest.ledger import Ledger

# Some services start their call numbers afresh each day or year, or write 0 where there is none.
# So rows with one id are different calls if half a day apart, or if apart in both time and place.
_REUSED_AFTER = pd.Timedelta(hours=12)
_REUSED_ELSEWHERE_AFTER = pd.Timedelta(minutes=10)
_ELSEWHERE_DEG = 0.01
_CORRECTED_WITHIN = pd.Timedelta(days=7)
_WHEN_AND_WHERE = ["received_at", "lon", "lat"]


def identify_calls(rows: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """Give every row the id of its call, and say in `is_named` whether that is the export's own."""
    rows = rows.sort_values(["received_at", "fingerprint"], kind="stable")
    is_named = rows["call_id"].notna()
    numbers = pd.factorize(rows["call_id"])[0]
    is_reused = is_named & _starts_another_call(rows, numbers)
    for file, count in rows["file"][is_reused].value_counts().items():
        ledger.note(file, "the id is that of an earlier call, so it got a suffix such as #2", count)
    call_id = with_suffix(rows["call_id"], is_reused.groupby(numbers).cumsum())
    if not is_named.all():
        unnamed = rows[~is_named]
        made = "call:" + content_ids(unnamed[_WHEN_AND_WHERE].round({"lon": 6, "lat": 6}))
        # Numbered within each file, so that overlapping files give a call the same id.
        call_id = call_id.fillna(with_suffix(made, made.groupby([made, unnamed["file"]]).cumcount()))
    return rows.assign(call_id=call_id, is_named=is_named)


def _starts_another_call(rows: pd.DataFrame, numbers: np.ndarray) -> pd.Series:
    steps = rows[[*_WHEN_AND_WHERE, "file"]].groupby(numbers).diff()
    wait, is_elsewhere = steps["received_at"], np.hypot(steps["lon"], steps["lat"]) > _ELSEWHERE_DEG
    differs = (wait > _REUSED_AFTER) | (is_elsewhere & (wait > _REUSED_ELSEWHERE_AFTER))
    is_soon = wait <= _CORRECTED_WITHIN
    recurring = np.unique(numbers[differs & is_elsewhere & is_soon & (numbers >= 0)])
    if 2 * len(recurring) > numbers.max():
        return differs
    # Where ids do not restart, another file may well correct the day or the place, but hardly both.
    is_correction = (steps["file"] != 0) & is_soon & ~(is_elsewhere & (wait > _REUSED_AFTER))
    return differs & ~(is_correction & ~np.isin(numbers, numbers[differs & (steps["file"] == 0)]))


def latest_versions(rows: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """Keep, for each call and unit, the rows of the last file that has any.

    `corrected_in` is that file where it changes the time or the place, and otherwise -1.
    """
    if len(ledger.files) == 1:
        return rows.assign(corrected_in=-1)
    unit = rows["unit_id"].where(rows["is_named"])
    rows = rows.assign(response=rows.groupby(["call_id", unit], dropna=False, sort=False).ngroup())
    is_latest = rows["file"] == rows.groupby("response")["file"].transform("max")
    latest, replaced = rows[is_latest], rows[~is_latest]
    rivals = latest[latest["response"].isin(replaced["response"])]
    changed = _unlike(replaced, rivals, list(rows.columns.drop(["file", "fingerprint"])))
    for file, count in changed["file"].value_counts().items():
        ledger.note(file, "a later file corrects the row", count)
    moved = _unlike(changed, rivals, ["response", *_WHEN_AND_WHERE])["response"]
    return latest.assign(corrected_in=latest["file"].where(latest["response"].isin(moved), -1))


def _unlike(rows: pd.DataFrame, others: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    return rows.merge(others[columns], how="left_anti", on=columns)
