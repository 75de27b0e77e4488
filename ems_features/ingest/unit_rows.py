"""A dispatch export's rows before `keep` is applied, for judging which of them it should keep."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from ems_features.ingest import values
from ems_features.ingest.roles import CALL_ROLES, MILESTONES
from ems_features.ingest.rows import Rows
from ems_features.ingest.settings import CallSettings
from ems_features.ingest.source import Source
from ems_features.ingest.times import to_utc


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

    def parse(rows: Rows) -> pd.DataFrame:
        failed = pd.Series(index=range(len(rows)), dtype="str")
        for name, wanted in reversed(settings.keep.items()):
            failed[values.position_in(rows.column_text(name), wanted) < 0] = name
        counts = pd.DataFrame({"column": failed, "unit_id": rows.series("unit_id")}).value_counts()
        return counts.reset_index(name="rows")

    source = _unfiltered(settings, files)
    parts = [part for file in range(len(source.ledger.files)) for part in source.read_file(file, parse)]
    if not parts:
        return pd.DataFrame(columns=["column", "unit_id", "rows"])
    return pd.concat(parts).groupby(["column", "unit_id"], as_index=False)["rows"].sum()


def _unfiltered(settings: CallSettings, files: Mapping[str, Path] | None) -> Source:
    return Source("calls", settings.model_copy(update={"keep": {}}), CALL_ROLES, files)
