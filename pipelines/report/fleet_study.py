"""The study of the fewest ambulances that meet a goal."""

import pandas as pd

from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.blocks import Block, Cell, Chart, Grid, Row, Text
from pipelines.report.policy_names import policy_name
from pipelines.report.snapshot import Snapshot


def fleet_blocks(rows: pd.DataFrame, snapshot: Snapshot) -> list[Block]:
    ranked = rows.sort_values(["units", "units_saved"], ascending=[True, False], kind="stable")
    goals = [ranked[ranked["goal"] == goal] for goal in rows["goal"].unique()]
    blocks: list[Block] = [Text(_needs(goal)) for goal in goals]
    if snapshot.has("study_fleet_size_curves"):
        shown = {*rows.loc[rows["is_reference"], "policy"], *(goal["policy"].iloc[0] for goal in goals)}
        blocks.append(_curves(snapshot.read("study_fleet_size_curves"), shown))
    return [*blocks, Row([_grid(goal) for goal in goals if goal["units"].notna().any()])]


def _goal(row: pd.Series) -> str:
    within = "on time" if pd.isna(row["within_s"]) else f"within {say.duration(row['within_s'])}"
    return f"{round(100 * row['goal_share'], 1):g}% of calls {within}"


def _needs(goal: pd.DataFrame) -> str:
    best = goal.iloc[0]
    if pd.isna(best["units"]):
        return (
            f"No fleet that was tried reaches {_goal(best)}. With an ambulance always at every station, "
            f"the share would be {say.percent(best['floor_share'])}."
        )
    aim = "To match the study's starting fleet, with" if best["goal"] == "as_is" else "To reach"
    needs = say.counted(int(best["units"]), "ambulance")
    words = f"{aim} {_goal(best)}, {policy_name(best['policy'])} needs {needs}"
    if likely := _units(best).remark:
        words += f" (likely range {likely})"
    rivals = goal[goal["is_reference"] & (goal["policy"] != best["policy"])]
    if rivals.empty:
        return f"{words}. No other policy tried needs fewer."
    rival, saved = rivals.iloc[0], say.figure(best, "units_saved")
    words += f". {policy_name(rival['policy'])} "
    words += "does not reach it" if pd.isna(rival["units"]) else f"needs {rival['units']:.0f}"
    if saved.low > 0:
        worth = f"{say.number(saved.value)} ambulances ({say.span(saved)})"
        return f"{words}. Before rounding to whole vehicles, the better policy is worth {worth}."
    return words + ("." if pd.isna(saved.value) else "; the difference is not clear.")


def _units(row: pd.Series) -> Cell:
    return Cell("not met") if pd.isna(row["units"]) else say.cell(say.figure(row, "units"), "{:.0f}".format)


def _grid(goal: pd.DataFrame) -> Grid:
    rows: list[list[str | Cell]] = [
        [
            policy_name(row["policy"]),
            _units(row),
            "the yardstick" if row["is_reference"] else say.cell(say.figure(row, "units_saved")),
        ]
        for _, row in goal.iterrows()
    ]
    caption = "Savings are read between whole fleet sizes."
    return Grid(f"For {_goal(goal.iloc[0])}", ["Policy", "Ambulances needed", "Saved"], rows, caption)


def _curves(curves: pd.DataFrame, shown: set[str]) -> Chart:
    shares = {
        policy_name(policy): 100 * own.set_index("fleet_size")["on_time_share"].sort_index()
        for policy, own in curves[curves["policy"].isin(shown)].groupby("policy", sort=False)
    }
    figure = charts.lines(charts.distinct_lines(shares), "Ambulances", "Calls in time", y={"ticksuffix": "%"})
    return Chart("Calls in time, by fleet size", "Higher is better.", figure)
