"""The two policies' response times: their spread, and by hour and priority."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from models.intervals import Estimate, estimate
from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.blocks import Block, Chart, Row, Section, Text
from pipelines.report.contest import Contest
from pipelines.report.priorities import priority_charts, priority_grids


def responses_section(contest: Contest) -> Section:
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


def paired_change(contest: Contest, rows: pd.Index) -> Estimate:
    """The change in the mean response of some of the calls."""
    before, after = (calls.loc[rows] for calls in contest.calls)
    return estimate((after["response_s"] - before["response_s"]).to_numpy(), before["day"].to_numpy())


def _side_lines(contest: Contest, x: Iterable[float], ys: Iterable[Iterable[float]]) -> list[charts.Figure]:
    styles = [(charts.SLATE, "dash"), (charts.BLUE, "solid")][-len(contest.sides) :]
    return [
        charts.line(name, x, y, colour, dash=dash)
        for name, y, (colour, dash) in zip(contest.names, ys, styles, strict=True)
    ]


def _curves(contest: Contest) -> Chart:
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


def _by_hour(contest: Contest) -> Chart:
    means = [calls.groupby("hour")["response_s"].mean().reindex(range(24)) / 60 for calls in contest.calls]
    figure = charts.lines(
        _side_lines(contest, range(24), means),
        "Hour of the call",
        "Minutes",
        x=charts.HOURS,
        y={"rangemode": "tozero"},
    )
    return Chart("Average response through the day", "Lower is better.", figure)


def _change_by_hour(contest: Contest) -> Chart:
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
