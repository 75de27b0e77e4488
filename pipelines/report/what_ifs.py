"""The studies that answer a chief's own questions, in plain words."""

from collections.abc import Callable

import pandas as pd

from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.basemap import Basemap
from pipelines.report.blocks import Block, Cell, Chart, Grid, Row, Section, Text
from pipelines.report.policy_names import policy_name
from pipelines.report.snapshot import Snapshot
from pipelines.report.station_studies import new_station_blocks, resilience_blocks
from pipelines.report.studies import STALE, is_outdated, study_notes

_STYLES = [(charts.SLATE, "dash"), (charts.BLUE, "solid"), (charts.ORANGE, "dot"), (charts.GREEN, "dashdot")]


def what_ifs_section(snapshot: Snapshot, base: Basemap | None) -> Section:
    questions: dict[str, tuple[str, Callable[[pd.DataFrame], list[Block]]]] = {
        "fleet_size": ("How many ambulances are needed?", lambda rows: _fleet_size(snapshot, rows)),
        "scenarios": ("What if things change?", _scenarios),
    }
    if base:
        questions |= {
            "new_station": ("Where should one more station go?", lambda rows: new_station_blocks(rows, base)),
            "resilience": ("Which stations matter most?", lambda rows: resilience_blocks(rows, base)),
        }
    blocks: list[Block] = []
    for study, (question, answer) in questions.items():
        if snapshot.has(table := f"study_{study}"):
            blocks += [Text(question, "heading"), *[Text(STALE, "warning")] * is_outdated(snapshot, table)]
            blocks += answer(snapshot.read(table))
            blocks += [note for note in study_notes(snapshot, study) if note.style == "warning"]
    return Section("what-ifs", "What if", "What if?", blocks)


def _scenarios(rows: pd.DataFrame) -> list[Block]:
    changed = rows[~rows["is_reference"]]
    table: list[list[str | Cell]] = [
        [
            Cell(row["scenario"], row["changes"] + _cut_off(row)),
            policy_name(row["policy"]),
            say.cell(say.figure(row, "mean_response_change_s"), say.signed),
            say.cell(say.figure(row, "late_per_day_change"), say.signed),
            say.percent(row["on_time_share"]),
        ]
        for _, row in changed.iterrows()
    ]
    if not table:
        return [Text("No scenario was named.")]
    worst = changed.loc[changed["late_per_day_change"].idxmax()]
    late = say.change_words(say.figure(worst, "late_per_day_change"), "a day", "fewer", "more")
    lead = (
        f"The hardest case tried is “{worst['scenario']}” under {policy_name(worst['policy'])}: "
        f"late calls are {late}."
    )
    headings = ["Scenario", "Policy", "Average response (s)", "Late calls a day", "On time"]
    caption = (
        "Changes from the service as it is, under the same policy. A range that spans zero may be chance."
    )
    return [Text(lead), Grid("", headings, table, caption, labels=2)]


def _cut_off(row: pd.Series) -> str:
    return f" ({say.counted(row['cut_off_calls'], 'call')} cut off)" if row["cut_off_calls"] else ""


def _fleet_size(snapshot: Snapshot, rows: pd.DataFrame) -> list[Block]:
    goals = [own for _, own in rows.groupby("goal", sort=False)]
    table: list[list[str | Cell]] = [
        [
            Cell(_goal(row), "today's level" * (row["goal"] == "as_is")),
            policy_name(row["policy"]),
            _units(row),
            "–" if row["is_reference"] else say.cell(say.figure(row, "units_saved")),
        ]
        for own in goals
        for _, row in own.iterrows()
    ]
    caption = "Small figures are likely ranges. Savings are read between whole fleet sizes."
    figures: list[Block] = [
        Grid("The fewest that meet each goal", ["Goal", "Policy", "Needs", "Saves"], table, caption, labels=2)
    ]
    if snapshot.has("study_fleet_size_curves"):
        figures.append(_fleet_curves(snapshot.read("study_fleet_size_curves")))
    return [Text(" ".join(map(_needs, goals))), Row(figures)]


def _goal(row: pd.Series) -> str:
    within = "on time" if pd.isna(row["within_s"]) else f"within {say.duration(row['within_s'])}"
    return f"{round(100 * row['goal_share'], 1):g}% of calls {within}"


def _needs(goal: pd.DataFrame) -> str:
    first, met = goal.iloc[0], goal.dropna(subset="units")
    if met.empty:
        limit = (
            f" Even with an ambulance always at every station, {say.percent(first['floor_share'])} would be."
        )
        return f"No fleet tried reaches {_goal(first)}." + limit * bool(
            first["floor_share"] < first["goal_share"]
        )
    needs = ", ".join(f"{row.units:.0f} under {policy_name(row.policy)}" for row in met.itertuples())
    verb = "keep" if first["goal"] == "as_is" else "reach"
    return f"To {verb} {_goal(first)}, the ambulances needed are {needs}."


def _units(row: pd.Series) -> Cell:
    if pd.isna(row["units"]):
        return Cell("not met")
    high = "or more" if pd.isna(row["units_high"]) else f"to {row['units_high']:.0f}"
    return Cell(f"{row['units']:.0f}", "" if pd.isna(row["units_low"]) else f"{row['units_low']:.0f} {high}")


def _fleet_curves(curves: pd.DataFrame) -> Chart:
    traces = []
    for number, (policy, own) in enumerate(curves.groupby("policy", sort=False)):
        (colour, dash), own = _STYLES[number % len(_STYLES)], own.sort_values("fleet_size")
        traces.append(
            charts.line(policy_name(policy), own["fleet_size"], 100 * own["on_time_share"], colour, dash=dash)
        )
    figure = charts.lines(traces, "Ambulances", "Calls in time", y={"ticksuffix": "%"})
    return Chart("Calls in time, by fleet size", "Higher is better.", figure)
