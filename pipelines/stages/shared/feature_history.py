"""Appending a stage's changes to the histories behind the point-in-time features."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import pandas as pd

from pipelines.engine.stage import StageRun
from warehouse.build import Patch
from warehouse.features.changes import changes_query
from warehouse.schema import Table


@dataclass(frozen=True)
class HistoryUpdate:
    """One run's additions to some histories."""

    run: StageRun
    follows_snapshot: str

    @classmethod
    def begin(cls, run: StageRun) -> Self:
        """Note the latest snapshot, so that the new rows can be taken back if this run never publishes."""
        return cls(
            run, run.store.query("SELECT coalesce(max(snapshot), '') AS name FROM runs")["name"].item()
        )

    @property
    def at(self) -> pd.Timestamp:
        """When the run began."""
        return pd.Timestamp(self.run.started_at)

    def changes(self, history: Table, current: str, *, absent: Mapping[str, str], known: str) -> pd.DataFrame:
        """The rows that the history lacks. `changes_query` explains the arguments."""
        return self.run.query(changes_query(history, current, absent=absent, known=known))

    def append(self, rows: pd.DataFrame) -> Patch:
        """A patch that adds these rows to their history."""
        return Patch(rows.assign(follows_snapshot=self.follows_snapshot))


def microseconds(instant: pd.Timestamp) -> int:
    """Microseconds since 1970, which is how the features' SQL holds an instant."""
    return int(instant.value) // 1000
