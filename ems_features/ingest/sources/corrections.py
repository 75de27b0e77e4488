"""Which rows of a dispatch export a later file withdraws, by filtering them or by leaving them out.

A file that lacks one of a call's rows seldom means that the row was wrong: exports are also split by time or
by unit, and some hold only what has changed. So it must show that it corrects the earlier file.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from ems_features.arrays import Bools
from ems_features.ingest.formats.files import delivered_name, format_suffix
from ems_features.ingest.parsing.columns import MILESTONES
from ems_features.ingest.sources.call_identity import incidents_of
from ems_features.ingest.sources.ledger import Ledger

EXCLUDED_ROW_COLUMNS = ["call_id", "unit_id", "lon", "lat", "priority", *MILESTONES]
"""The columns that are read of rows that are filtered or rejected."""

_LISTS_OF_CORRECTIONS = frozenset({"corrections", "amendments", "revisions", "fixes"})
_CORRECTION_WORDS = _LISTS_OF_CORRECTIONS | {
    *("fix", "fixed", "correction", "corrected", "revision", "revised"),
    *("amendment", "amended", "rectified", "reissued"),
}
_UNIT_TIMES = list(MILESTONES[1:])
# Besides the call's own time, those by which an export's period is usually cut.
_CUT_BY = ("dispatched_at", "available_at")
_LEAST_REPEATS_OF_A_PART = 10
_ROWS_OF_AN_ABSENT_UNIT = 5


def without_withdrawn(
    latest: pd.DataFrame, rows: pd.DataFrame, excluded: pd.DataFrame, ledger: Ledger
) -> tuple[pd.DataFrame, pd.Series]:
    """Return the rows of `latest` that are not withdrawn, and the file of each whose whole call is.

    `latest` is what `latest_versions` left of the identified `rows`. `excluded` are the rows that are
    filtered or, where `is_rejected`, rejected.
    """
    if rows["file"].min() == max(rows["file"].max(), excluded["file"].to_numpy().max(initial=0)):
        return latest, latest["file"].iloc[:0]
    filtered = excluded[~excluded["is_rejected"]]
    filtered = filtered.assign(incident=incidents_of(filtered, rows), is_kept=False)
    said = pd.concat([rows.assign(is_kept=True), filtered.dropna(subset="incident")], ignore_index=True)
    _note_misplaced_corrections(said, ledger)
    outdated = latest[["incident", "file"]].reset_index(names="row")
    outdated = outdated.merge(
        said[["incident", "file"]].drop_duplicates(), on="incident", suffixes=("", "_by")
    )
    outdated = outdated[outdated["file"] < outdated["file_by"]]
    if outdated.empty:
        return latest, latest["file"].iloc[:0]

    said = _compared(said[said["file"].isin(np.union1d(outdated["file"], outdated["file_by"]))])
    outdated = _compared(latest.loc[outdated["row"]]).assign(
        row=outdated["row"].to_numpy(), file_by=outdated["file_by"].to_numpy()
    )
    outdated = outdated.reset_index(drop=True)
    is_filtered = _is_among(outdated, said[~said["is_kept"]].dropna(subset="who"), ["incident", "who"])
    is_unreadable = _is_among(outdated, excluded[excluded["is_rejected"]], ["call_id", "unit_id"], "given_id")
    is_left_out = _is_left_out(outdated, said, ledger.files) & ~is_unreadable
    withdrawn = outdated[is_filtered | is_left_out].sort_values(["file_by", "row"]).drop_duplicates("row")

    standing = latest.drop(index=withdrawn["row"])
    withdrawn["is_gone"] = ~withdrawn["call_id"].isin(standing["call_id"])
    for (file, file_by, is_gone), count in (
        withdrawn.value_counts(["file", "file_by", "is_gone"]).sort_index().items()
    ):
        outcome = "`keep` now leaves the call out" if is_gone else "the row no longer counts"
        ledger.note(file, f"{ledger.files[file_by]} corrects the call, and {outcome}", count)
    return standing, withdrawn.loc[withdrawn["is_gone"], "file"]


def is_named_as_correction(name: str, of: str) -> bool:
    """Return whether a file's name is `of` plus a word such as "fixed", or names a list of corrections."""
    words = _words(name)
    marks = [place for place, word in enumerate(words) if word in _CORRECTION_WORDS]
    if not marks:
        return False
    rest, original = (
        [word for word in some if word not in _CORRECTION_WORDS] for some in (words, _words(of))
    )
    return not rest or original in (rest, words[: marks[0]]) or words[marks[-1]] in _LISTS_OF_CORRECTIONS


def _words(name: str) -> list[str]:
    name = delivered_name(name).lower()
    return re.findall(r"\d+|[^\W\d_]+", name.removesuffix(".gz").removesuffix(format_suffix(Path(name))))


def _note_misplaced_corrections(said: pd.DataFrame, ledger: Ledger) -> None:
    marked = [
        file for file in said["file"].unique() if _CORRECTION_WORDS.intersection(_words(ledger.files[file]))
    ]
    calls, is_marked = said[["incident", "file"]], said["file"].isin(marked)
    pairs = calls[is_marked].merge(calls[~is_marked], on="incident")[["file_x", "file_y"]].drop_duplicates()
    noted = set()
    for file, other in sorted(pairs.itertuples(index=False)):
        original = ledger.files[other]
        if file < other and file not in noted and is_named_as_correction(ledger.files[file], of=original):
            ledger.note(file, f"its name sorts before {original}, so it cannot correct that; rename it")
            noted.add(file)


def _compared(rows: pd.DataFrame) -> pd.DataFrame:
    """Add `who`, which is the unit or else its times, and `content`, which equal rows share."""
    times = pd.util.hash_pandas_object(rows[_UNIT_TIMES], index=False)
    has_times = rows[_UNIT_TIMES].notna().any(axis=1)
    return rows.assign(
        who=rows["unit_id"].fillna(times[has_times & rows["unit_id"].isna()].astype("str")),
        content=pd.util.hash_pandas_object(rows[["incident", *EXCLUDED_ROW_COLUMNS[1:]]], index=False),
    )


def _is_among(outdated: pd.DataFrame, later: pd.DataFrame, key: list[str], own_id: str = "") -> Bools:
    """Return which rows match a row of their `file_by` on `key`. `own_id` replaces the key's first column."""
    ours = outdated[[own_id or key[0], *key[1:], "file_by"]].set_axis([*key, "file"], axis=1)
    found = ours.merge(later[[*key, "file"]].drop_duplicates(), how="left", indicator=True)
    return np.asarray(found["_merge"] == "both")


def _is_left_out(outdated: pd.DataFrame, said: pd.DataFrame, names: list[str]) -> Bools:
    """Return which rows their `file_by` withdraws by omission: it would hold them if they were right."""
    is_left_out = np.zeros(len(outdated), dtype=np.bool_)
    # Rows without an id that share a time and place are calls of their own.
    is_other_call = ~outdated["is_named"].to_numpy() & _is_among(
        outdated, said[said["is_kept"]], ["incident"]
    )
    # Without a unit or its times, a filtered row may be any other unit's, so it repeats nothing.
    said = said.assign(
        incident=pd.factorize(said["incident"])[0], is_telling=said["is_kept"] | said["who"].notna()
    )
    files = dict(
        list(
            said[
                ["incident", "unit_id", "content", "is_kept", "is_telling", "received_at", *_CUT_BY]
            ].groupby(said["file"])
        )
    )
    for (file, file_by), places in outdated.groupby(["file", "file_by"]).indices.items():
        if is_named_as_correction(names[file_by], of=names[file]):
            is_left_out[places] = True
        elif _restates(files[file_by], files[file]):
            is_covered = _is_covered(outdated.iloc[places], files[file_by], files[file])
            is_left_out[places] = is_covered & ~is_other_call[places]
    return is_left_out


def _restates(later: pd.DataFrame, earlier: pd.DataFrame) -> bool:
    """Return whether the later file repeats half of the earlier one's kept rows, overall or for a period."""
    is_kept = earlier["is_kept"].to_numpy()
    repeats = later["content"].to_numpy()[later["is_telling"].to_numpy()]
    repeated = int(np.isin(earlier["content"].to_numpy()[is_kept], repeats).sum())
    if repeated < _LEAST_REPEATS_OF_A_PART:
        return bool(2 * repeated >= is_kept.sum())
    shared = earlier.loc[earlier["incident"].isin(later["incident"]), "received_at"]
    return bool(2 * repeated >= earlier["received_at"][is_kept].between(shared.min(), shared.max()).sum())


def _is_covered(missing: pd.DataFrame, later: pd.DataFrame, earlier: pd.DataFrame) -> Bools:
    """Return which of the earlier file's rows are within the later one's period and among its units."""
    shared = later[later["incident"].isin(earlier["incident"])]
    others = earlier[~earlier["incident"].isin(later["incident"])]
    absent = missing.loc[~missing["unit_id"].isin(later["unit_id"]), "unit_id"].value_counts()
    is_outside = missing["unit_id"].isin(absent.index[absent >= _ROWS_OF_AN_ABSENT_UNIT])
    for column in _CUT_BY:
        # Only where the earlier file goes on with other calls can the later one have been cut short.
        if (others[column] < (first := shared[column].min())).any():
            is_outside |= missing[column] < first
        if (others[column] > (last := shared[column].max())).any():
            is_outside |= missing[column] > last
    return np.asarray(~is_outside)
