"""The two policies' response times: their spread, and by hour and priority."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.blocks import Block, Cell, Chart, Grid, Row, Section, Text
from pipelines.report.comparison import Comparison

_HEADINGS = ["", "Calls", "Average", "9 in 10 within", "On time"]


def responses_section(comparison: Comparison) -> Section:
    """Charts of both sides' response times, and tables by priority against each reference."""
    slow = " and ".join(
        f"{say.duration(side['p90_response_s'])} under {name}"
        for side, name in zip(comparison.sides, comparison.names, strict=True)
    )
    figures: list[Block] = [_curves(comparison), _by_hour(comparison)]
    if comparison.reference is not None:
        figures.append(_change_by_hour(comparison))
    blocks: list[Block] = [
        Text(f"Nine calls in ten are reached within {slow}.", "lead"),
        Row([*figures, *_priority_charts(comparison)]),
        *_priority_grids(comparison),
    ]
    return Section("responses", "Response times", "Response times, by hour and priority", blocks)


def _priority_charts(comparison: Comparison) -> list[Block]:
    if comparison.main_saving is None or (shown := comparison.by_priority()).empty:
        return []
    changes = comparison.changes_by_priority(comparison.main_saving).loc[shown.index]
    figure = charts.ranges(
        [f"Priority {code}" for code in changes.index],
        [say.estimate_of(row, "mean_response_change_s") for _, row in changes.iterrows()],
        "Change in average response (s)",
    )
    figure["layout"]["height"] = max(330, figure["layout"]["height"])
    return [Chart("The change, by priority", "Left of zero is faster. A hollow dot may be chance.", figure)]


def _priority_grids(comparison: Comparison) -> list[Block]:
    """A table against each reference or, without a reference, one of the policy's own figures."""
    ours = comparison.by_priority()
    if ours.empty:
        return []
    left_out = comparison.call_count - ours["calls"].sum()
    rare = f" Left out: {say.counted(left_out, 'call')} of a rare priority." if left_out else ""
    if not comparison.savings:
        rows = [[f"Priority {code}", f"{row['calls']:,}", *_figures(row)] for code, row in ours.iterrows()]
        return [Grid("By priority", _HEADINGS, rows, f"{comparison.names[-1]}; minutes and seconds.{rare}")]
    return [_against(comparison, ours, saving, rare) for saving in comparison.savings]


def _against(comparison: Comparison, ours: pd.DataFrame, saving: pd.Series, remark: str) -> Grid:
    theirs = comparison.by_priority(reference_of=saving)
    changes, rows = comparison.changes_by_priority(saving), []
    for code, row in ours.iterrows():
        figures = zip(_figures(theirs.loc[code]), _figures(row), _changes(changes.loc[code]), strict=True)
        cells: list[str | Cell] = [Cell(f"{before} → {after}", change) for before, after, change in figures]
        rows.append([f"Priority {code}", f"{row['calls']:,}", *cells])
    caption = (
        f"{say.policy_name(saving['reference_policy'])} → {comparison.names[-1]}, in minutes and seconds, "
        f"with each change and its likely range.{remark}"
    )
    return Grid(f"By priority, against {say.reference_words(saving)}", _HEADINGS, rows, caption)


def _figures(row: pd.Series) -> list[str]:
    return [
        say.clock(row["mean_response_s"]),
        say.clock(row["p90_response_s"]),
        say.percent(row["on_time_share"]),
    ]


def _changes(row: pd.Series) -> list[str]:
    changes = [
        (say.estimate_of(row, "mean_response_change_s"), "s"),
        (say.estimate_of(row, "p90_response_change_s"), "s"),
        (say.estimate_of(row, "on_time_share_change", times=100), "points"),
    ]
    return [
        f"{say.signed(change.value)} {unit}" + f" ({say.span(change, say.signed)})" * pd.notna(change.low)
        for change, unit in changes
    ]


def _side_lines(
    comparison: Comparison, x: Iterable[float], ys: Iterable[Iterable[float]]
) -> list[charts.Figure]:
    styles = [(charts.SLATE, "dash"), (charts.BLUE, "solid")][-len(comparison.sides) :]
    return [
        charts.line(name, x, y, colour, dash=dash)
        for name, y, (colour, dash) in zip(comparison.names, ys, styles, strict=True)
    ]


def _curves(comparison: Comparison) -> Chart:
    target_s = comparison.snapshot.config["rules"]["target_s"]
    longest_s = max(1.2 * target_s, *(calls["response_s"].quantile(0.98) for calls in comparison.calls))
    within_s = np.linspace(0, longest_s, 120)
    shares = (
        100 * np.searchsorted(np.sort(calls["response_s"]), within_s, side="right") / len(calls)
        for calls in comparison.calls
    )
    target = {
        "type": "line",
        "x0": target_s / 60,
        "x1": target_s / 60,
        "y0": 0,
        "y1": 100,
        "line": {"color": charts.SLATE, "width": 1, "dash": "dot"},
    }
    return Chart(
        "Calls reached within each time",
        f"Higher is better. The upright line is the target of {say.duration(target_s)}.",
        charts.lines(
            _side_lines(comparison, (within_s / 60).round(2).tolist(), shares),
            "Minutes from the call",
            "Calls reached",
            y={"ticksuffix": "%", "range": [0, 102]},
            shapes=[target],
        ),
    )


def _by_hour(comparison: Comparison) -> Chart:
    means = [calls.groupby("hour")["response_s"].mean().reindex(range(24)) / 60 for calls in comparison.calls]
    figure = charts.lines(
        _side_lines(comparison, range(24), means),
        "Hour of the call",
        "Minutes",
        x=charts.HOURS,
        y={"rangemode": "tozero"},
    )
    return Chart("Average response through the day", "Lower is better.", figure)


def _change_by_hour(comparison: Comparison) -> Chart:
    groups = comparison.calls[0].groupby("hour").groups
    hours = [int(hour) for hour in groups]
    changes = [comparison.paired_change(rows) for rows in groups.values()]
    traces = [
        charts.band(hours, changes),
        charts.line(comparison.names[-1], hours, [change.value for change in changes], charts.BLUE),
    ]
    return Chart(
        "The change, hour by hour",
        f"Below zero is faster than {comparison.names[0]}. Where the band spans zero, it may be chance.",
        charts.lines(traces, "Hour of the call", "Seconds", x=charts.HOURS, y={"rangemode": "tozero"}),
    )
