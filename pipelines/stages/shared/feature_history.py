"""Adding a stage's changes to its histories."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import pandas as pd

from pipelines.engine.stage import StageRun
from warehouse.build import Patch
from warehouse.features.changes import changes_query
from warehouse.schema import Table


@dataclass(frozen=True)
class Load:
    """One run's additions to some histories."""

    run: StageRun
    follows_snapshot: str

    @classmethod
    def begin(cls, run: StageRun) -> Self:
        """Rows name the snapshot that they follow, so that they can be taken back if this run fails."""
        return cls(
            run, run.store.query("SELECT coalesce(max(snapshot), '') AS name FROM runs")["name"].item()
        )

    @property
    def at(self) -> pd.Timestamp:
        return pd.Timestamp(self.run.started_at)

    def changes(self, history: Table, current: str, *, absent: Mapping[str, str], known: str) -> pd.DataFrame:
        """See `changes_query`."""
        return self.run.query(changes_query(history, current, absent=absent, known=known))

    def append(self, rows: pd.DataFrame) -> Patch:
        return Patch(rows.assign(follows_snapshot=self.follows_snapshot))


def microseconds(instant: pd.Timestamp) -> int:
    """An instant as the features' SQL has it."""
    return int(instant.value) // 1000
