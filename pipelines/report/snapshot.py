"""The published snapshot as the report reads it, whatever has happened to the files or the code since."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from duckdb import DuckDBPyConnection

from warehouse.frames import fetch
from warehouse.schema import STUDY_PREFIX, identifier

_DEMO_NAME, _DEMO_HEADER = "Demo city", b"# A generated city"


@dataclass(frozen=True)
class ReportData:
    connection: DuckDBPyConnection

    def query(self, sql: str, *values: Any) -> pd.DataFrame:
        return fetch(self.connection, sql, values)

    def read(self, table: str) -> pd.DataFrame:
        return self.query(f"FROM {identifier(table)}")

    def has(self, *tables: str) -> bool:
        """Whether they were all built, and hold rows."""
        return set(tables) <= set(self.versions.loc[self.versions["row_count"] > 0, "table_name"])

    def is_stale(self, tables: Sequence[str]) -> bool:
        """Out of date, and not merely held by the daily job."""
        own = self.versions[self.versions["table_name"].isin(tables)]
        return bool((own["is_stale"] & ~own["is_held"]).any())

    def is_held(self, tables: Sequence[str]) -> bool:
        return bool(self.versions.loc[self.versions["table_name"].isin(tables), "is_held"].any())

    def local(self, instants: pd.Series) -> pd.Series:
        return instants.dt.tz_convert(self.config["timezone"])

    @cached_property
    def versions(self) -> pd.DataFrame:
        return self.read("table_versions")

    @cached_property
    def study_versions(self) -> pd.DataFrame:
        """The studies' rows of `versions`. A snapshot may outlive a study's code, so they go by name."""
        return self.versions[self.versions["table_name"].str.startswith(STUDY_PREFIX)]

    @cached_property
    def run(self) -> pd.Series:
        return self.query("FROM runs ORDER BY snapshot DESC LIMIT 1").iloc[0]

    @cached_property
    def config(self) -> dict[str, Any]:
        """As plain values, since today's `Config` may refuse the keys of an older run."""
        return dict(json.loads(self.run["config"]))

    @cached_property
    def file_names(self) -> list[str]:
        """The inputs' paths and their files' names, longest first."""
        sections = (section for section in self.config.values() if isinstance(section, dict))
        paths = {section["path"] for section in sections if section.get("path")}
        names = {*paths, self.config["store"], *self.read("source_files")["file"]}
        return sorted(names, key=len, reverse=True)

    @cached_property
    def is_demo(self) -> bool:
        """By its name or, if that was changed, by the first line of the config beside its roads."""
        if self.config["name"] == _DEMO_NAME:
            return True
        try:
            folder = Path(self.config["roads"]["path"]).parent
            return (folder / "ems.toml").read_bytes().startswith(_DEMO_HEADER)
        except (OSError, TypeError):
            return False


# JOINED: The pipeline's own messages, made fit to leave the building.

_PRIVATE = (
    (re.compile(r"\b\w+://\S*[^\s.,;)]|\b\d{1,3}(?:\.\d{1,3}){3}(?::\d+)?"), "[address]"),
    (re.compile(r"(?<![\w.])(?:[A-Za-z]:\\|~?/)[^\s/]\S*[^\s.,;:)]"), "[file]"),
    (re.compile(r" \(lon [^)]*\)"), ""),
    (re.compile(r"(?i)\b(longitude|latitude) -?\d+(?:\.\d+)?"), r"\1 […]"),
    (re.compile(r"-?\d+\.\d{4,}"), "[…]"),
    (re.compile(r"(\d{4}-\d\d-\d\d)[ T]\d\d:\d\d(?::\d\d)?"), r"\1"),
)


def redacted(snapshot: ReportData, message: str) -> str:
    """Without files' names and paths, addresses of machines, coordinates and times of day."""
    for name in snapshot.file_names:
        message = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "[file]", message)
    for pattern, replacement in _PRIVATE:
        message = pattern.sub(replacement, message)
    return message.replace("in [file], ", "")


def stage_notes(snapshot: ReportData) -> pd.DataFrame:
    notes = snapshot.read("stage_notes")
    return notes.assign(
        message=[redacted(snapshot, message) for message in notes["message"]]
    ).drop_duplicates()


def pipeline_notes(snapshot: ReportData, *, warnings: bool) -> list[str]:
    """Those of all but the studies and the simulator's fit, which have their own sections."""
    notes, studies = stage_notes(snapshot), snapshot.study_versions["stage"]
    return list(
        notes.loc[
            ~notes["stage"].isin([*studies, "simulation_fit"]) & (notes["is_warning"] == warnings), "message"
        ]
    )
