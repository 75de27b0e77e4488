"""Estimates as cells of a table whose columns were declared `with_interval`."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from models.intervals import Estimate
from warehouse.schema import Table
from warehouse.tables.result_columns import interval_names


def interval_cells(figures: Mapping[str, Estimate]) -> dict[str, float]:
    """Three cells for each estimate: its value and the two ends of its interval."""
    return {
        column: number
        for figure, estimate in figures.items()
        for column, number in zip(interval_names(figure), estimate, strict=True)
    }


def estimate_rows(table: Table, rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """The table's columns, from rows that hold plain cells and estimates."""
    cells = [
        {**row, **interval_cells({name: cell for name, cell in row.items() if isinstance(cell, Estimate)})}
        for row in rows
    ]
    return pd.DataFrame(cells, columns=None if cells else table.column_names)[table.column_names]
