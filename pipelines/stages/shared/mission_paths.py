"""The on-mission rows of `matched_paths`, from which speeds and priorities are learned."""

from collections.abc import Iterator, Sequence
from datetime import date
from itertools import pairwise

import pandas as pd

from pipelines.engine.stage import StageRun
from warehouse.tables.matching import MATCHED_DAYS, MATCHED_PATHS

PATH_READS = (MATCHED_PATHS, MATCHED_DAYS)

_FIXES_AT_ONCE = 400_000
_WANTED = "on_mission AND batch >= ? AND batch < ?"


class MissionPaths:
    """Reads the on-mission paths of the latest `max_days` days that have fixes."""

    def __init__(self, run: StageRun, max_days: int) -> None:
        days = run.read(MATCHED_DAYS, ["day", "fixes"]).sort_values("day")
        self._run, self._days = run, days.tail(max_days)
        self.first_day: date = self._days["day"].iloc[0]
        self.older_days = len(days) - len(self._days)
        # Batches sort as their first days do, and a midnight's may begin with a day that has no fixes.
        self._first_batch = str(self.first_day) if self.older_days else ""

    def parts(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        """The paths in one or more parts of whole trips, unsorted. The same days give the same parts."""
        opens_part = (self._days["fixes"].cumsum() // _FIXES_AT_ONCE).diff() > 0
        bounds = [self._first_batch, *map(str, self._days.loc[opens_part, "day"]), "~"]
        for span in pairwise(bounds):
            yield self._run.read(MATCHED_PATHS, columns, where=_WANTED, values=span)

    def count_off_mission(self) -> int:
        """How many passes on those days were not on a mission."""
        sql = "SELECT count(*) AS passes FROM matched_paths WHERE NOT on_mission AND batch >= ?"
        return int(self._run.query(sql, [self._first_batch])["passes"].item())
