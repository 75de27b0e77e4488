"""Estimates as cells of a table whose columns were declared `with_interval`."""

from collections.abc import Mapping

from models.intervals import Estimate
from warehouse.tables.policies import interval_names


def interval_cells(figures: Mapping[str, Estimate]) -> dict[str, float]:
    return {
        column: number
        for figure, estimate in figures.items()
        for column, number in zip(interval_names(figure), estimate, strict=True)
    }
