"""The stage that reads the GPS files, and rewrites only the local days that have changed."""

import hashlib
import json
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import pandas as pd

from ems_features.ingest.settings import GpsSettings
from ems_features.ingest.sources.gps_files import FixFiles
from ems_features.local_time import day_span
from pipelines.engine.stage import Frames, StageRun, stage
from pipelines.stages.shared.input_account import INGEST_TABLES, report_ingest
from pipelines.support.digests import value_digest
from warehouse.build import Patch
from warehouse.tables.inputs import FIX_DAYS, GPS_FIXES

_FIXES_PER_SAVE = 1_000_000
_DAYS_PER_SAVE = 100


@stage(
    group="inputs",
    writes=[GPS_FIXES, FIX_DAYS],
    contributes=INGEST_TABLES,
    settings=lambda config: config.gps,
    files=lambda settings: settings,
    is_incremental=True,
)
def gps(run: StageRun, settings: GpsSettings) -> Frames:
    """Read the GPS files into fixes, and count each day's."""
    files = FixFiles(
        settings,
        run.paths,
        [value_digest(run.recipe, file.name, file.digest) for file in run.files],
        timezone=run.timezone,
        cache=run.cache,
        progress=run.progress("Reading GPS files"),
    )
    versions, days = files.day_versions(), _Days(run)
    for day, version in versions.items():
        if days.version(day) != version:
            days.put(day, version, *files.read_day(day))
    # Days whose files have gone are dropped only in the stage's last write.
    for day in days.rows.keys() - versions.keys():
        days.drop(day)
    return {**days.take_changes(), **report_ingest(run, files.account(days.kept_by_file()))}


class _Days:
    """The stored days, with the changes that are yet to be written."""

    def __init__(self, run: StageRun) -> None:
        self.rows: dict[date, dict[Any, Any]] = {
            row["day"]: row for row in run.read(FIX_DAYS).to_dict("records")
        }
        self._run = run
        self._outdated: list[date] = []
        self._fixes: list[pd.DataFrame] = []

    def version(self, day: date) -> str | None:
        return self.rows.get(day, {}).get("sources_hash")

    def put(self, day: date, version: str, fixes: pd.DataFrame, kept: Mapping[str, int]) -> None:
        if fixes.empty:
            if day in self.rows:
                self.drop(day)
            return
        row_hashes = pd.util.hash_pandas_object(fixes, index=False).to_numpy()
        content_hash = hashlib.sha256(row_hashes.tobytes()).hexdigest()[:32]
        if content_hash != self.rows.get(day, {}).get("content_hash"):
            self._fixes.append(fixes)
            if day in self.rows:
                self._outdated.append(day)
        self.rows[day] = {
            "day": day,
            "fixes": len(fixes),
            "fixes_by_file": json.dumps(kept),
            "content_hash": content_hash,
            "sources_hash": version,
        }
        if sum(map(len, self._fixes)) >= _FIXES_PER_SAVE or len(self._fixes) >= _DAYS_PER_SAVE:
            self._run.save(self.take_changes())

    def drop(self, day: date) -> None:
        del self.rows[day]
        self._outdated.append(day)

    def kept_by_file(self) -> Counter[str]:
        kept = Counter[str]()
        for row in self.rows.values():
            kept.update(json.loads(row["fixes_by_file"]))
        return kept

    def take_changes(self) -> Frames:
        fixes = pd.concat(self._fixes) if self._fixes else pd.DataFrame(columns=GPS_FIXES.column_names)
        patch = Patch(fixes, *_on_days(self._outdated, self._run.timezone))
        self._outdated, self._fixes = [], []
        rows = [row for _, row in sorted(self.rows.items())]
        return {GPS_FIXES: patch, FIX_DAYS: pd.DataFrame(rows, columns=FIX_DAYS.column_names)}


def _on_days(days: Sequence[date], timezone: str) -> tuple[str, list[pd.Timestamp]]:
    """The SQL condition of those days' fixes, and its values."""
    bounds = Counter(bound for day in days for bound in day_span(day, timezone))
    # A midnight between two of the days bounds nothing.
    edges = sorted(bound for bound, count in bounds.items() if count == 1)
    return " OR ".join(["recorded_at >= ? AND recorded_at < ?"] * (len(edges) // 2)) or "false", edges
