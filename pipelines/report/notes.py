"""The pipeline's own messages, made fit to leave the building."""

import re

import pandas as pd

from pipelines.report.snapshot import Snapshot

_PRIVATE = (
    (re.compile(r"\b\w+://\S*[^\s.,;)]|\b\d{1,3}(?:\.\d{1,3}){3}(?::\d+)?"), "[address]"),
    (re.compile(r"(?<![\w.])(?:[A-Za-z]:\\|~?/)[^\s/]\S*[^\s.,;:)]"), "[file]"),
    (re.compile(r" \(lon [^)]*\)"), ""),
    (re.compile(r"(?i)\b(longitude|latitude) -?\d+(?:\.\d+)?"), r"\1 […]"),
    (re.compile(r"-?\d+\.\d{4,}"), "[…]"),
    (re.compile(r"(\d{4}-\d\d-\d\d)[ T]\d\d:\d\d(?::\d\d)?"), r"\1"),
)


def redacted(snapshot: Snapshot, message: str) -> str:
    """Without files' names and paths, addresses of machines, coordinates and times of day."""
    for name in snapshot.file_names:
        message = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "[file]", message)
    for pattern, replacement in _PRIVATE:
        message = pattern.sub(replacement, message)
    return message.replace("in [file], ", "")


def stage_notes(snapshot: Snapshot) -> pd.DataFrame:
    notes = snapshot.read("stage_notes")
    return notes.assign(
        message=[redacted(snapshot, message) for message in notes["message"]]
    ).drop_duplicates()


def pipeline_notes(snapshot: Snapshot, *, warnings: bool) -> list[str]:
    """Those of all but the studies and the simulator's fit, which have their own sections."""
    notes, studies = stage_notes(snapshot), snapshot.study_versions["stage"]
    return list(
        notes.loc[
            ~notes["stage"].isin([*studies, "simulation_fit"]) & (notes["is_warning"] == warnings), "message"
        ]
    )
