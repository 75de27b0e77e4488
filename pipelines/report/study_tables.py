"""Any study's table as a grid and a chart, from nothing but its columns and their comments."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from pipelines.discovery import all_tables
from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.blocks import Block, Bullets, Chart, Fold, Grid
from pipelines.report.policy_names import policy_name
from pipelines.report.snapshot import Snapshot
from warehouse.schema import identifier
from warehouse.tables import declared_tables
from warehouse.tables.policies import interval_names

_MOST_ROWS, _MOST_CHARTED = 120, 30
# A study written later must not carry a call's identity or place into the report.
_PRIVATE = r"(^|_)(call_id|lon|lat|address|raw|zone_id)$"
_SHOWN_TYPES = ("BIGINT", "BOOLEAN", "DATE", "DOUBLE", "FLOAT", "INTEGER", "VARCHAR")
_UNITS = {"_s": "s", "_m": "m", "_km": "km", "_kmh": "km/h"}


@dataclass(frozen=True)
class StudyTable:
    snapshot: Snapshot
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
                say.cell(say.figure(row, name), _digits) if name in figures else _text(name, row[name])
                for name in names
            ]
            for _, row in self.rows.head(_MOST_ROWS).astype(object).iterrows()
        ]
        caption = f"The first {_MOST_ROWS} of {len(self.rows):,} rows of {self.name}." * (
            len(self.rows) > _MOST_ROWS
        )
        meanings = Bullets([f"{_heading(name)}: {self.meanings[name]}" for name in names])
        grid = Grid("", [*map(_heading, names)], rows, caption, labels=len(words))
        return [grid, Fold("What the columns mean", [meanings])]

    def chart(self) -> list[Block]:
        """Its first change in seconds, or else its first figure, where the rows are few enough to label."""
        # The first is quick; the second imports every stage.
        declared = declared_tables().get(self.name) or all_tables().get(self.name)
        changes = [name for name in self.figures if "change" in name and name.endswith("_s")]
        if not (declared and self.figures and 1 < len(self.rows) <= _MOST_CHARTED):
            return []
        name, rows = (changes or self.figures)[0], [row for _, row in self.rows.astype(object).iterrows()]
        keys = [key for key in declared.key if key in self.meanings and self.rows[key].nunique() > 1]
        labels = [", ".join(_label(key, row[key]) for key in keys) for row in rows]
        figure = charts.ranges(
            labels, [say.figure(row, name) for row in rows], _heading(name), is_change=bool(changes)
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
    return policy_name(value) if name == "policy" else str(value)


def _label(name: str, value: Any) -> str:
    return _text(name, value) if isinstance(value, str) else f"{name.replace('_', ' ')} {_text(name, value)}"
