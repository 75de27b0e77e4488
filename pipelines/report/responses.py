"""The two policies' response times: their spread, and by hour and priority."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from models.intervals import Estimate, estimate
from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.areas import LEAST_CALLS
from pipelines.report.blocks import Block, Cell, Chart, Grid, Row, Section, Text
from pipelines.report.comparison import Comparison
from pipelines.report.policy_names import policy_name, reference_words

# JOINED: The chosen policy's figures by priority, beside each reference's.

_HEADINGS = ["", "Calls", "Average", "9 in 10 within", "On time"]


def priority_charts(contest: Comparison) -> list[Block]:
    if contest.comparison is None or (shown := _levels(contest, contest.best["policy"])).empty:
        return []
    changes = contest.changes_by_priority(contest.comparison).loc[shown.index]
    figure = charts.ranges(
        [f"Priority {code}" for code in changes.index],
        [say.figure(row, "mean_response_change_s") for _, row in changes.iterrows()],
        "Change in average response (s)",
    )
    figure["layout"]["height"] = max(330, figure["layout"]["height"])
    return [Chart("The change, by priority", "Left of zero is faster. A hollow dot may be chance.", figure)]


def priority_grids(contest: Comparison) -> list[Block]:
    """One for each reference; with none, the policy's own figures."""
    ours = _levels(contest, contest.best["policy"])
    if ours.empty:
        return []
    left_out = contest.call_count - ours["calls"].sum()
    rare = f" Left out: {say.counted(left_out, 'call')} of a rare priority." if left_out else ""
    if not contest.savings:
        rows = [[f"Priority {code}", f"{row['calls']:,}", *_figures(row)] for code, row in ours.iterrows()]
        return [Grid("By priority", _HEADINGS, rows, f"{contest.names[-1]}; minutes and seconds.{rare}")]
    return [_against(contest, ours, saving, rare) for saving in contest.savings]


def _against(contest: Comparison, ours: pd.DataFrame, saving: pd.Series, remark: str) -> Grid:
    theirs = _levels(contest, saving["reference_policy"], int(saving["reference_fleet_size"]))
    changes, rows = contest.changes_by_priority(saving), []
    for code, row in ours.iterrows():
        figures = zip(_figures(theirs.loc[code]), _figures(row), _changes(changes.loc[code]), strict=True)
        cells: list[str | Cell] = [Cell(f"{before} → {after}", change) for before, after, change in figures]
        rows.append([f"Priority {code}", f"{row['calls']:,}", *cells])
    caption = (
        f"{policy_name(saving['reference_policy'])} → {contest.names[-1]}, in minutes and seconds, with each "
        f"change and its likely range.{remark}"
    )
    return Grid(f"By priority, against {reference_words(saving)}", _HEADINGS, rows, caption)


def _levels(contest: Comparison, policy: str, size: int | None = None) -> pd.DataFrame:
    return contest.snapshot.query(
        "FROM policy_results_by_priority WHERE policy = ? AND fleet_size = ? AND calls >= ?",
        policy,
        size or contest.fleet_size,
        LEAST_CALLS,
    ).set_index("priority")


def _figures(row: pd.Series) -> list[str]:
    return [
        say.clock(row["mean_response_s"]),
        say.clock(row["p90_response_s"]),
        say.percent(row["on_time_share"]),
    ]


def _changes(row: pd.Series) -> list[str]:
    changes = [
        (say.figure(row, "mean_response_change_s"), "s"),
        (say.figure(row, "p90_response_change_s"), "s"),
        (say.figure(row, "on_time_share_change", times=100), "points"),
    ]
    return [
        f"{say.signed(change.value)} {unit}" + f" ({say.span(change, say.signed)})" * pd.notna(change.low)
        for change, unit in changes
    ]


def responses_section(contest: Comparison) -> Section:
    slow = " and ".join(
        f"{say.duration(side['p90_response_s'])} under {name}"
        for side, name in zip(contest.sides, contest.names, strict=True)
    )
    figures: list[Block] = [_curves(contest), _by_hour(contest)]
    if contest.reference is not None:
        figures.append(_change_by_hour(contest))
    blocks: list[Block] = [
        Text(f"Nine calls in ten are reached within {slow}.", "lead"),
        Row([*figures, *priority_charts(contest)]),
        *priority_grids(contest),
    ]
    return Section("responses", "Response times", "Response times, by hour and priority", blocks)


def paired_change(contest: Comparison, rows: pd.Index) -> Estimate:
    """The change in the mean response of some of the calls."""
    before, after = (calls.loc[rows] for calls in contest.calls)
    return estimate((after["response_s"] - before["response_s"]).to_numpy(), before["day"].to_numpy())


def _side_lines(
    contest: Comparison, x: Iterable[float], ys: Iterable[Iterable[float]]
) -> list[charts.Figure]:
    styles = [(charts.SLATE, "dash"), (charts.BLUE, "solid")][-len(contest.sides) :]
    return [
        charts.line(name, x, y, colour, dash=dash)
        for name, y, (colour, dash) in zip(contest.names, ys, styles, strict=True)
    ]


def _curves(contest: Comparison) -> Chart:
    target_s = contest.snapshot.config["rules"]["target_s"]
    longest_s = max(1.2 * target_s, *(calls["response_s"].quantile(0.98) for calls in contest.calls))
    within_s = np.linspace(0, longest_s, 120)
    shares = (
        100 * np.searchsorted(np.sort(calls["response_s"]), within_s, side="right") / len(calls)
        for calls in contest.calls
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
            _side_lines(contest, (within_s / 60).round(2).tolist(), shares),
            "Minutes from the call",
            "Calls reached",
            y={"ticksuffix": "%", "range": [0, 102]},
            shapes=[target],
        ),
    )


def _by_hour(contest: Comparison) -> Chart:
    means = [calls.groupby("hour")["response_s"].mean().reindex(range(24)) / 60 for calls in contest.calls]
    figure = charts.lines(
        _side_lines(contest, range(24), means),
        "Hour of the call",
        "Minutes",
        x=charts.HOURS,
        y={"rangemode": "tozero"},
    )
    return Chart("Average response through the day", "Lower is better.", figure)


def _change_by_hour(contest: Comparison) -> Chart:
    groups = contest.calls[0].groupby("hour").groups
    hours, changes = (
        [int(hour) for hour in groups],
        [paired_change(contest, rows) for rows in groups.values()],
    )
    traces = [
        charts.band(hours, changes),
        charts.line(contest.names[-1], hours, [change.value for change in changes], charts.BLUE),
    ]
    return Chart(
        "The change, hour by hour",
        f"Below zero is faster than {contest.names[0]}. Where the band spans zero, it may be chance.",
        charts.lines(traces, "Hour of the call", "Seconds", x=charts.HOURS, y={"rangemode": "tozero"}),
    )
