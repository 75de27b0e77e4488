"""Every study that has been run, shown from its table's columns and comments alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.blocks import Block, Bullets, Chart, Details, Grid, Section, Text
from pipelines.report.snapshot import ReportData, stage_notes
from pipelines.support.discovery import all_tables
from warehouse.schema import identifier
from warehouse.tables import declared_tables
from warehouse.tables.result_columns import interval_names

STALE = "Out of date: the data or settings have changed since this study was run."
_MOST_ROWS, _MOST_CHARTED = 120, 30
# A study written later must not carry a call's identity or place into the report.
_PRIVATE = r"(^|_)(call_id|lon|lat|address|raw|zone_id)$"
_SHOWN_TYPES = ("BIGINT", "BOOLEAN", "DATE", "DOUBLE", "FLOAT", "INTEGER", "VARCHAR")
_UNITS = {"_s": "s", "_m": "m", "_km": "km", "_kmh": "km/h"}


def studies_section(snapshot: ReportData) -> Section:
    """A collapsible block for each study that has been run."""
    versions = snapshot.study_versions
    details = [
        _study(snapshot, stage, sorted(tables)) for stage, tables in versions.groupby("stage")["table_name"]
    ]
    lead = (
        "Further experiments, in the analyst's terms. Small figures are likely ranges."
        if details
        else "No studies have been run. Once the analyst runs one, it appears here."
    )
    return Section("studies", "Studies", "The studies in detail", [Text(lead), *details])


def is_study_stale(snapshot: ReportData, table: str) -> bool:
    """Whether the data or settings have changed since the study's table was written."""
    return snapshot.is_outdated(table) or snapshot.is_held(table)


def study_notes(snapshot: ReportData, study: str) -> list[Text]:
    """The study's redacted notes and warnings, as paragraphs."""
    notes = stage_notes(snapshot)
    return [
        Text(note.message, "warning" if note.is_warning else "small")
        for note in notes[notes["stage"] == study].itertuples()
    ]


def _study(snapshot: ReportData, study: str, tables: list[str]) -> Details:
    main, *others = (_StudyTable(snapshot, name) for name in tables)
    is_stale = is_study_stale(snapshot, main.name)
    blocks: list[Block] = [*[Text(STALE, "warning")] * is_stale, *study_notes(snapshot, study)]
    blocks += [*main.chart(), *main.grid()] if snapshot.has(main.name) else [Text("It has no rows.")]
    blocks += [
        Details(say.plain(table.name.removeprefix(f"{main.name}_")), table.grid(), table.description)
        for table in others
        # A learner's weights mean nothing to a reader.
        if snapshot.has(table.name) and "parameter" not in table.meanings
    ]
    return Details(say.plain(study), blocks, main.description, "Stale" * is_stale)


@dataclass(frozen=True)
class _StudyTable:
    """A study's table as a grid and a chart."""

    snapshot: ReportData
    name: str

    @cached_property
    def description(self) -> str:
        found = self.snapshot.query("SELECT comment FROM duckdb_tables() WHERE table_name = ?", self.name)
        return "".join(found["comment"].dropna())

    @cached_property
    def meanings(self) -> dict[str, str]:
        """The columns that may be shown, with their comments."""
        columns = self.snapshot.query(
            "SELECT column_name, coalesce(comment, '') FROM duckdb_columns() WHERE table_name = ? "
            "AND list_contains(?, data_type) AND NOT regexp_matches(column_name, ?) ORDER BY column_index",
            self.name,
            list(_SHOWN_TYPES),
            _PRIVATE,
        )
        return dict(columns.to_numpy())

    @cached_property
    def rows(self) -> pd.DataFrame:
        columns = ", ".join(map(identifier, self.meanings))
        return self.snapshot.query(f"SELECT {columns} FROM {identifier(self.name)}")

    @property
    def figures(self) -> list[str]:
        """The columns that have an interval."""
        return [name for name in self.meanings if set(interval_names(name)) <= set(self.meanings)]

    def grid(self) -> list[Block]:
        figures = self.figures
        ends = {end for name in figures for end in interval_names(name)[1:]}
        words = [name for name in self.meanings if pd.api.types.is_string_dtype(self.rows[name])]
        names = [*words, *(name for name in self.meanings if name not in {*ends, *words})]
        rows = [
            [
                say.cell(say.estimate_of(row, name), _digits) if name in figures else _text(name, row[name])
                for name in names
            ]
            for _, row in self.rows.head(_MOST_ROWS).astype(object).iterrows()
        ]
        caption = f"The first {_MOST_ROWS} of {len(self.rows):,} rows of {self.name}." * (
            len(self.rows) > _MOST_ROWS
        )
        meanings = Bullets([f"{_heading(name)}: {self.meanings[name]}" for name in names])
        grid = Grid("", [*map(_heading, names)], rows, caption, labels=len(words))
        return [grid, Details("What the columns mean", [meanings])]

    def chart(self) -> list[Block]:
        """Chart the first change in seconds, or else the first figure, if there are few enough rows."""
        # The first is quick; the second imports every stage.
        declared = declared_tables().get(self.name) or all_tables().get(self.name)
        changes = [name for name in self.figures if "change" in name and name.endswith("_s")]
        if not (declared and self.figures and 1 < len(self.rows) <= _MOST_CHARTED):
            return []
        name, rows = (changes or self.figures)[0], [row for _, row in self.rows.astype(object).iterrows()]
        keys = [key for key in declared.key if key in self.meanings and self.rows[key].nunique() > 1]
        labels = [", ".join(_label(key, row[key]) for key in keys) for row in rows]
        figure = charts.ranges(
            labels, [say.estimate_of(row, name) for row in rows], _heading(name), is_change=bool(changes)
        )
        return [Chart("", self.meanings[name], figure)]


def _heading(name: str) -> str:
    suffix = next((suffix for suffix in _UNITS if name.endswith(suffix)), None)
    return f"{say.plain(name.removesuffix(suffix))} ({_UNITS[suffix]})" if suffix else say.plain(name)


def _digits(value: float) -> str:
    return (f"{value:z,.0f}" if abs(value) >= 100 else f"{round(value, 4):z.3g}").replace("-", "−")


def _text(name: str, value: Any) -> str:
    if pd.isna(value):
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return _digits(value)
    return say.policy_name(value) if name == "policy" else str(value)


def _label(name: str, value: Any) -> str:
    return _text(name, value) if isinstance(value, str) else f"{name.replace('_', ' ')} {_text(name, value)}"
