"""`ems study`: run a study, and show its table as text that fits the screen."""

import re
import shutil
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ems_features.errors import InputError
from pipelines.cli.run import run_in_terminal
from pipelines.config.file import ConfigFile
from pipelines.config.schema import suggestion
from pipelines.engine.plan import declared_stages
from warehouse import frames
from warehouse.schema import Column, Table, identifier
from warehouse.snapshots import LINK_NAME, open_published
from warehouse.tables.result_columns import interval_names

_ROWS_SHOWN = 100
_USUAL_WIDTH = 120
_GAP = "  "
_MISSING = "-"
_HEADER_LINES = 3
_LONGEST_TEXT = 60


def run_study(file: ConfigFile, name: str) -> None:
    """Run and publish the study, and print its first rows and notes. An unknown name raises `InputError`."""
    studies = {stage.name: stage for stage in declared_stages() if stage.is_study}
    if name not in studies:
        raise InputError(f"There is no study `{name}`. {suggestion(name, sorted(studies), kind='studies')}")
    table = studies[name].writes[0]
    config = run_in_terminal(file, [table.name])
    with open_published(config.store) as connection:
        rows = frames.fetch(connection, f"FROM {identifier(table.name)}")
        notes = connection.execute("SELECT message, is_warning FROM stage_notes WHERE stage = ?", [name])
        messages = ["Warning: " * is_warning + message for message, is_warning in notes.fetchall()]
    width = shutil.get_terminal_size((_USUAL_WIDTH, 0)).columns
    print(f"\n{textwrap.fill(table.description, width)}\n")
    print(table_text(table, rows[:_ROWS_SHOWN], width))
    shown = f"These are {_ROWS_SHOWN} of {len(rows):,} rows. " if len(rows) > _ROWS_SHOWN else ""
    print(f"{shown}All rows and intervals: table {table.name} in {config.store / LINK_NAME}")
    for message in messages:
        print(f"\n{textwrap.fill(message, width, break_on_hyphens=False)}")


class _TextColumn(NamedTuple):
    """A column's lines, all of one width."""

    header: list[str]
    cells: list[str]

    @property
    def width(self) -> int:
        return len(self.cells[0]) + len(_GAP)


def table_text(table: Table, rows: pd.DataFrame, width: int) -> str:
    """Lay out the rows, with their intervals, as text of at most `width` characters a line.

    A column that has one value throughout is stated above the table. Columns that do not fit go into further
    tables, each of which repeats the key columns.
    """
    if rows.empty:
        return "The study has no rows."
    ends = {end for column in table.columns for end in _interval_ends(column, table)}
    cells = {column: _cells(column, table, rows) for column in table.columns if column.name not in ends}
    same = {column: own[0] for column, own in cells.items() if len(own) > 1 and len(set(own)) == 1}
    shown = {column.name: _laid_out(column, own) for column, own in cells.items() if column not in same}
    keys = [shown.pop(name) for name in list(shown) if name in table.key]
    parts = [_grid([*keys, *part]) for part in _parts(list(shown.values()), width - _width(keys))]
    if same:
        pairs = ", ".join(f"{column.name}={value}" for column, value in same.items())
        parts.insert(0, textwrap.fill(f"In every row: {pairs}.", width))
    if any("±" in cell for own in cells.values() for cell in own):
        parts.append("± and brackets give 95 % intervals.")
    return "\n\n".join(parts)


def _interval_ends(column: Column, table: Table) -> tuple[str, ...]:
    ends = interval_names(column.name)[1:]
    return ends if set(ends) <= set(table.column_names) else ()


def _cells(column: Column, table: Table, rows: pd.DataFrame) -> list[str]:
    ends = _interval_ends(column, table)
    values = [_text(column, value, is_exact=column.name in table.key) for value in rows[column.name]]
    if not ends:
        return values
    intervals = [_interval(column, *row) for row in rows[[column.name, *ends]].itertuples(index=False)]
    longest = max(map(len, intervals))
    return [f"{value} {interval:{longest}}" for value, interval in zip(values, intervals, strict=True)]


def _interval(column: Column, value: Any, low: Any, high: Any) -> str:
    if (pd.isna(low) and pd.isna(high)) or low == high:
        return ""
    if column.type == "DOUBLE" and np.isclose(value - low, high - value, rtol=0.02):
        return f"±{_text(column, (high - low) / 2)}"
    return f"({_text(column, low)} to {_text(column, high)})"


def _text(column: Column, value: Any, *, is_exact: bool = False) -> str:
    if pd.isna(value):
        return _MISSING
    if column.type == "BOOLEAN":
        return "yes" if value else "no"
    if column.type in ("INTEGER", "BIGINT"):
        return str(int(value))
    if column.type not in ("DOUBLE", "FLOAT"):
        return textwrap.shorten(str(value), _LONGEST_TEXT, placeholder=" …")
    if is_exact:
        return f"{value:g}"
    is_coarse = column.unit or re.search("_per_day|units", column.name)
    return f"{value:z.{5 if column.name in ('lon', 'lat') else 1 if is_coarse else 3}f}"


def _laid_out(column: Column, cells: list[str]) -> _TextColumn:
    """Align a column under its name, which is broken after underscores but never before its unit."""
    words, width = re.sub(r"_(?!s$|m$)", "_ ", column.name), max(map(len, cells))
    while len(lines := textwrap.wrap(words, width + 1, break_long_words=False)) > _HEADER_LINES:
        width += 1
    header = [""] * (_HEADER_LINES - len(lines)) + [line.replace(" ", "") for line in lines]
    width = max(map(len, [*header, *cells]))
    align = str.ljust if column.type in ("VARCHAR", "BOOLEAN") else str.rjust
    return _TextColumn([align(line, width) for line in header], [align(cell, width) for cell in cells])


def _width(columns: list[_TextColumn]) -> int:
    return sum(column.width for column in columns)


def _parts(columns: list[_TextColumn], room: int) -> Iterator[list[_TextColumn]]:
    part: list[_TextColumn] = []
    for column in columns:
        if part and _width([*part, column]) - len(_GAP) > room:
            yield part
            part = []
        part.append(column)
    yield part


def _grid(columns: list[_TextColumn]) -> str:
    stacked = ([*column.header, "─" * len(column.cells[0]), *column.cells] for column in columns)
    lines = (_GAP.join(line).rstrip() for line in zip(*stacked, strict=True))
    return "\n".join(line for line in lines if line)
