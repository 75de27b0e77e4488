"""The chosen policy's figures by priority, beside each reference's."""

import pandas as pd

from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.areas import LEAST_CALLS
from pipelines.report.blocks import Block, Cell, Chart, Grid
from pipelines.report.contest import Contest
from pipelines.report.policy_names import policy_name, reference_words

_HEADINGS = ["", "Calls", "Average", "9 in 10 within", "On time"]


def priority_charts(contest: Contest) -> list[Block]:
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


def priority_grids(contest: Contest) -> list[Block]:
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


def _against(contest: Contest, ours: pd.DataFrame, saving: pd.Series, remark: str) -> Grid:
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


def _levels(contest: Contest, policy: str, size: int | None = None) -> pd.DataFrame:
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
