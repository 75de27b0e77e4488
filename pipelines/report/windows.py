"""The saving over rolling test windows, each with a training and a recommended policy of its own."""

import pandas as pd

from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.blocks import Block, Cell, Chart, Grid, Row, Text
from pipelines.report.comparison import Comparison

_CHANGE = "mean_response_change_s"


def pooled_paragraphs(comparison: Comparison) -> list[str]:
    """The headline's paragraph on the saving over all windows; empty with only one window."""
    if comparison.pooled_savings.empty:
        return []
    first, last = comparison.windows["first_day"].min(), comparison.windows["last_day"].max()
    against = ", and ".join(
        f"{say.response_words(say.estimate_of(row, _CHANGE))} than under {say.reference_words(row)}"
        for _, row in comparison.pooled_savings.iterrows()
    )
    return [
        f"The evaluation was repeated on {len(comparison.windows)} windows, from {say.day(first)} to "
        f"{say.day(last)}, each time choosing a policy from the days before. The average response "
        f"over them all is {against}."
    ]


def window_blocks(comparison: Comparison) -> list[Block]:
    """A chart and a table of the saving in each window; empty with only one window."""
    if comparison.pooled_savings.empty:
        return []
    pooled = comparison.pooled_savings.iloc[0]
    changes = comparison.windows[["window_number", "policy", "fleet_size"]].merge(
        comparison.snapshot.query("FROM window_comparisons WHERE reference = ?", pooled["reference"])
    )
    rows = [*(row for _, row in changes.iterrows()), pooled]
    labels = [*(f"From {say.day(day)}" for day in changes["first_day"]), "All windows"]
    figures = [say.estimate_of(row, _CHANGE) for row in rows]
    chart = Chart(
        "The recommended policy, window by window",
        "Left of zero is faster. Lines are likely ranges; a hollow dot may be chance.",
        charts.ranges(labels, figures, "Change in average response (s)"),
    )
    cells: list[list[str | Cell]] = [
        [label, _policies(row), say.cell(figure, say.signed)]
        for label, row, figure in zip(labels, rows, figures, strict=True)
    ]
    grid = Grid("", ["Window", "Policy", "Average response (s)"], cells, labels=2, marked_row=len(rows) - 1)
    return [Text("Over several windows", "heading"), Row([chart, grid])]


def _policies(saving: pd.Series) -> Cell:
    return Cell(say.policy_name(saving["policy"]), f"against {say.policy_name(saving['reference_policy'])}")
