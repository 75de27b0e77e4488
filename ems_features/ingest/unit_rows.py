"""A dispatch export's rows before `keep` is applied, for judging which of them it should keep."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ems_features.ingest import values
from ems_features.ingest.roles import CALL_ROLES, MILESTONES
from ems_features.ingest.rows import Rows
from ems_features.ingest.settings import CallSettings
from ems_features.ingest.source import Source
from ems_features.ingest.times import to_utc

UnitCount = tuple[str, str, int]
"""A column of `keep`, a unit, and how many of its rows fail that column."""


def read_unit_rows(
    settings: CallSettings, columns: Sequence[str], *, timezone: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return every row's unit, times and destination, and in a second frame the text of `columns`."""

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
    return total_by_unit([count_by_unit(rows, failed_columns(rows, settings)) for rows in batches])


def failed_columns(rows: Rows, settings: CallSettings) -> pd.Series:
    """Return the first column of `keep` that each of the unfiltered rows fails, if any."""
    failed = np.full(len(rows), None)
    for name, wanted in reversed(settings.keep.items()):
        failed[values.position_in(rows.column_text(name), wanted) < 0] = name
    return pd.Series(failed, dtype="str")


def count_by_unit(rows: Rows, failed: pd.Series) -> list[UnitCount]:
    """Count the rows of each named unit that fail each column."""
    found = pd.DataFrame({"column": failed, "unit_id": rows.series("unit_id")}).dropna()
    counts = Counter(zip(found["column"].tolist(), found["unit_id"].tolist(), strict=True))
    return [(column, unit, count) for (column, unit), count in counts.items()]


def total_by_unit(parts: Iterable[Iterable[UnitCount]]) -> pd.DataFrame:
    """Add up several results of `count_by_unit`."""
    counts = pd.DataFrame([count for part in parts for count in part], columns=["column", "unit_id", "rows"])
    return counts.groupby(["column", "unit_id"], as_index=False)[["rows"]].sum()


def _unfiltered(settings: CallSettings, files: Mapping[str, Path] | None) -> Source:
    return Source("calls", settings.model_copy(update={"keep": {}}), CALL_ROLES, files)
