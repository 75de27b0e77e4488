"""Exports that have no rows, or end in the middle of one. `ems check` and `ems run` warn from here."""

import pandas as pd

from ems_features.ingest.batch import CUT_OFF
from ems_features.ingest.files import delivered_name
from pipelines.checks.plausibility import Concern

_FILES_NAMED = 5


def incomplete_files(counts: pd.DataFrame, rejected: pd.DataFrame) -> list[Concern]:
    """Take one input's rows of `ingest_counts` and `rejected_rows`."""
    source, concerns = counts["source"].iloc[0], []
    # A file that has since been overwritten is nothing that the user could export again.
    if empty := [name for name in counts.loc[counts["rows_read"] == 0, "file"] if _is_latest(name)]:
        message = (
            f"{source}: there are no rows in {_listed(empty)}. If there should be, export the data again; "
            "if not, remove the file."
        )
        concerns.append(Concern("empty_files", message))
    last_rows = rejected.loc[rejected["reason"] == CUT_OFF, ["file", "line"]].itertuples(index=False)
    if cut := [f"{name} (line {line:,})" for name, line in last_rows if _is_latest(name)]:
        message = (
            f"{source}: the last row is cut off in {_listed(cut)}, and was rejected. Later rows may be "
            "missing, so export or copy the data again."
        )
        concerns.append(Concern("cut_off_files", message))
    return concerns


def _is_latest(name: str) -> bool:
    return delivered_name(name) == name


def _listed(names: list[str]) -> str:
    earlier = len(names) - _FILES_NAMED
    return ", ".join(names[-_FILES_NAMED:]) + f" and {earlier:,} earlier files" * (earlier > 0)
