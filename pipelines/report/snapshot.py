"""The published snapshot as the report reads it, and its messages with private details removed.

Tables are read by name and the config as plain values, so that a snapshot of an earlier release still works.
"""

import json
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from duckdb import DuckDBPyConnection

from pipelines.serving.versions import VersionedTables
from warehouse.frames import fetch
from warehouse.schema import STUDY_PREFIX, identifier

_DEMO_NAME, _DEMO_HEADER = "Demo city", b"# A generated city"


_PRIVATE = (
    (re.compile(r"\b\w+://\S*[^\s.,;)]|\b\d{1,3}(?:\.\d{1,3}){3}(?::\d+)?"), "[address]"),
    (re.compile(r"(?<![\w.])(?:[A-Za-z]:\\|~?/)[^\s/]\S*[^\s.,;:)]"), "[file]"),
    (re.compile(r" \(lon [^)]*\)"), ""),
    (re.compile(r"(?i)\b(longitude|latitude) -?\d+(?:\.\d+)?"), r"\1 […]"),
    (re.compile(r"-?\d+\.\d{4,}"), "[…]"),
    (re.compile(r"(\d{4}-\d\d-\d\d)[ T]\d\d:\d\d(?::\d\d)?"), r"\1"),
)


@dataclass(frozen=True)
class ReportData(VersionedTables):
    """Queries on one published snapshot."""

    connection: DuckDBPyConnection

    def query(self, sql: str, *values: Any) -> pd.DataFrame:
        """Run SQL, with `values` in place of its question marks."""
        return fetch(self.connection, sql, values)

    def read(self, table: str) -> pd.DataFrame:
        """All the rows of a table or view."""
        return self.query(f"FROM {identifier(table)}")

    def has(self, *tables: str) -> bool:
        """Whether all these tables were built, and hold rows."""
        return set(tables) <= set(self.versions.loc[self.versions["row_count"] > 0, "table_name"])

    def local(self, instants: pd.Series) -> pd.Series:
        """Convert instants to the region's time zone."""
        return instants.dt.tz_convert(self.config["timezone"])

    @cached_property
    def study_versions(self) -> pd.DataFrame:
        """The studies' rows of `versions`. A snapshot may outlive a study's code, so they go by name."""
        return self.versions[self.versions["table_name"].str.startswith(STUDY_PREFIX)]

    @cached_property
    def run(self) -> pd.Series:
        """The row of `runs` for the run that published this snapshot."""
        return self.query("FROM runs ORDER BY snapshot DESC LIMIT 1").iloc[0]

    @cached_property
    def config(self) -> dict[str, Any]:
        """That run's config as plain values, since today's `Config` may refuse the keys of an older run."""
        return dict(json.loads(self.run["config"]))

    @cached_property
    def calls_by_zone(self) -> pd.Series:
        """The number of calls by zone id; empty if there are no calls."""
        if not self.has("calls"):
            return pd.Series([], dtype=int)
        counts = self.query("SELECT zone_id, count(*) AS calls FROM calls GROUP BY ALL ORDER BY ALL")
        return counts.set_index("zone_id")["calls"]

    @cached_property
    def file_names(self) -> list[str]:
        """The inputs' paths and their files' names, longest first."""
        sections = (section for section in self.config.values() if isinstance(section, dict))
        paths = {section["path"] for section in sections if section.get("path")}
        names = {*paths, self.config["store"], *self.read("source_files")["file"]}
        return sorted(names, key=len, reverse=True)

    @cached_property
    def is_demo(self) -> bool:
        """Whether this is the generated city, by its name or by the header of the config beside its roads."""
        if self.config["name"] == _DEMO_NAME:
            return True
        try:
            folder = Path(self.config["roads"]["path"]).parent
            return (folder / "ems.toml").read_bytes().startswith(_DEMO_HEADER)
        except (OSError, TypeError):
            return False


def redacted(snapshot: ReportData, message: str) -> str:
    """Remove file names, paths, network addresses, coordinates and times of day from a message."""
    for name in snapshot.file_names:
        message = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "[file]", message)
    for pattern, replacement in _PRIVATE:
        message = pattern.sub(replacement, message)
    return message.replace("in [file], ", "")


def stage_notes(snapshot: ReportData) -> pd.DataFrame:
    """The distinct rows of `stage_notes`, with their messages redacted."""
    notes = snapshot.read("stage_notes")
    return notes.assign(
        message=[redacted(snapshot, message) for message in notes["message"]]
    ).drop_duplicates()


def pipeline_notes(snapshot: ReportData, *, warnings: bool) -> list[str]:
    """The stages' warnings or other notes, less those of the studies and the fit, which have own sections."""
    notes, studies = stage_notes(snapshot), snapshot.study_versions["stage"]
    return list(
        notes.loc[
            ~notes["stage"].isin([*studies, "simulation_fit"]) & (notes["is_warning"] == warnings), "message"
        ]
    )
