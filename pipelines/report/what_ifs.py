"""The studies that answer a chief's own questions, in plain words."""

from collections.abc import Callable

import pandas as pd

from pipelines.report import wording as say
from pipelines.report.basemap import Basemap
from pipelines.report.blocks import Block, Cell, Grid, Row, Section, Text
from pipelines.report.fleet_study import fleet_blocks
from pipelines.report.policy_names import policy_name
from pipelines.report.snapshot import Snapshot
from pipelines.report.station_studies import new_station_blocks, resilience_blocks
from pipelines.report.studies import STALE, is_outdated, study_notes


def what_ifs_section(snapshot: Snapshot, base: Basemap | None) -> Section:
    questions: dict[str, tuple[str, Callable[[pd.DataFrame], list[Block]]]] = {
        "fleet_size": ("How many ambulances are needed?", lambda rows: fleet_blocks(rows, snapshot)),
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
    if changed.empty:
        return [Text("No scenario was named.")]
    worst = changed.loc[changed["late_per_day_change"].idxmax()]
    fleet = say.counted(rows.loc[rows["is_reference"], "fleet_size"].iloc[0], "ambulance")
    lead = (
        f"The hardest case tried is “{worst['scenario'].replace('_', ' ')}” ({worst['changes']}). "
        f"Starting from {fleet} under {policy_name(worst['policy'])}, it brings "
        f"{say.late_words(say.figure(worst, 'late_per_day_change'))}."
    )
    grids = [_scenario_grid(own) for _, own in rows.groupby("policy", sort=False)]
    caption = "Changes are from the service as it is. A range that spans zero may be chance."
    return [Text(lead), Row(grids), Text(caption, "small")]


def _scenario_grid(rows: pd.DataFrame) -> Grid:
    as_is = rows[rows["is_reference"]].iloc[0]
    table: list[list[str | Cell]] = [["As it is", "–", "–", say.percent(as_is["on_time_share"])]]
    table += [
        [
            Cell(row["scenario"].replace("_", " "), row["changes"] + _cut_off(row)),
            say.cell(say.figure(row, "mean_response_change_s"), say.signed),
            say.cell(say.figure(row, "late_per_day_change"), say.signed),
            say.percent(row["on_time_share"]),
        ]
        for _, row in rows[~rows["is_reference"]].iterrows()
    ]
    title = (
        f"Under {policy_name(as_is['policy'])}, starting from {say.counted(as_is['fleet_size'], 'ambulance')}"
    )
    return Grid(title, ["Scenario", "Average response (s)", "Late calls a day", "On time"], table)


def _cut_off(row: pd.Series) -> str:
    return f" ({say.counted(row['cut_off_calls'], 'call')} cut off)" if row["cut_off_calls"] else ""
