"""The what-if studies in plain words: fleet size, scenarios, a new station and the loss of a station."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from models.policies.references import TODAYS_POLICIES
from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.basemap import Basemap
from pipelines.report.blocks import Block, Cell, Chart, Details, Grid, Map, Pin, Row, Section, Text
from pipelines.report.snapshot import ReportData
from pipelines.report.studies import STALE, is_study_stale, study_notes

_LISTED = 6
_UNCLEAR = "#7d8b97"
_CHANGE = "mean_response_change_s"


def what_ifs_section(snapshot: ReportData, base: Basemap | None) -> Section:
    """A question and its answer for each what-if study that has been run. Those on stations need `base`."""
    questions: dict[str, tuple[str, Callable[[pd.DataFrame], list[Block]]]] = {
        "fleet_size": ("How many ambulances are needed?", lambda rows: _fleet_size(rows, snapshot)),
        "scenarios": ("What if things change?", _scenarios),
    }
    if base:
        questions |= {
            "new_station": ("Where should one more station go?", lambda rows: _new_station(rows, base)),
            "resilience": ("Which stations matter most?", lambda rows: _resilience(rows, base)),
        }
    blocks: list[Block] = []
    for study, (question, answer) in questions.items():
        if snapshot.has(table := f"study_{study}"):
            blocks += [Text(question, "heading"), *[Text(STALE, "warning")] * is_study_stale(snapshot, table)]
            blocks += answer(snapshot.read(table))
            blocks += [note for note in study_notes(snapshot, study) if note.style == "warning"]
    return Section("what-ifs", "What if", "What if?", blocks)


def _fleet_size(rows: pd.DataFrame, snapshot: ReportData) -> list[Block]:
    ranked = rows.sort_values(["units", "units_saved"], ascending=[True, False], kind="stable")
    goals = [ranked[ranked["goal"] == goal] for goal in rows["goal"].unique()]
    blocks: list[Block] = [Text(_fleet_needed(goal)) for goal in goals]
    if snapshot.has("study_fleet_size_curves"):
        shown = {*rows.loc[rows["is_reference"], "policy"], *(goal["policy"].iloc[0] for goal in goals)}
        blocks.append(_fleet_curves(snapshot.read("study_fleet_size_curves"), shown))
    return [*blocks, Row([_fleet_grid(goal) for goal in goals if goal["units"].notna().any()])]


def _goal(row: pd.Series) -> str:
    within = "on time" if pd.isna(row["within_s"]) else f"within {say.duration(row['within_s'])}"
    return f"{round(100 * row['goal_share'], 1):g}% of calls {within}"


def _fleet_needed(goal: pd.DataFrame) -> str:
    best = goal.iloc[0]
    if pd.isna(best["units"]):
        return (
            f"No fleet that was tried reaches {_goal(best)}. With an ambulance always at every station, "
            f"the share would be {say.percent(best['floor_share'])}."
        )
    aim = "To match the study's starting fleet, with" if best["goal"] == "as_is" else "To reach"
    needs = say.counted(int(best["units"]), "ambulance")
    words = f"{aim} {_goal(best)}, {say.policy_name(best['policy'])} needs {needs}"
    if likely := _units(best).remark:
        words += f" (likely range {likely})"
    rivals = goal[goal["is_reference"] & (goal["policy"] != best["policy"])]
    if rivals.empty:
        return f"{words}. No other policy tried needs fewer."
    rival, saved = rivals.iloc[0], say.estimate_of(best, "units_saved")
    words += f". {say.policy_name(rival['policy'])} "
    words += "does not reach it" if pd.isna(rival["units"]) else f"needs {rival['units']:.0f}"
    if saved.low > 0:
        worth = f"{say.number(saved.value)} ambulances ({say.span(saved)})"
        return f"{words}. Before rounding to whole vehicles, the better policy is worth {worth}."
    return words + ("." if pd.isna(saved.value) else "; the difference is not clear.")


def _units(row: pd.Series) -> Cell:
    return (
        Cell("not met") if pd.isna(row["units"]) else say.cell(say.estimate_of(row, "units"), "{:.0f}".format)
    )


def _fleet_grid(goal: pd.DataFrame) -> Grid:
    rows: list[list[str | Cell]] = [
        [
            say.policy_name(row["policy"]),
            _units(row),
            "the yardstick" if row["is_reference"] else say.cell(say.estimate_of(row, "units_saved")),
        ]
        for _, row in goal.iterrows()
    ]
    caption = "Savings are read between whole fleet sizes."
    return Grid(f"For {_goal(goal.iloc[0])}", ["Policy", "Ambulances needed", "Saved"], rows, caption)


def _fleet_curves(curves: pd.DataFrame, shown: set[str]) -> Chart:
    shares = {
        say.policy_name(policy): 100 * own.set_index("fleet_size")["on_time_share"].sort_index()
        for policy, own in curves[curves["policy"].isin(shown)].groupby("policy", sort=False)
    }
    figure = charts.lines(charts.distinct_lines(shares), "Ambulances", "Calls in time", y={"ticksuffix": "%"})
    return Chart("Calls in time, by fleet size", "Higher is better.", figure)


def _new_station(rows: pd.DataFrame, base: Basemap) -> list[Block]:
    tried = rows[rows["place"] > 0].sort_values(["place", "extra_units"], kind="stable")
    if tried.empty:
        return [Text("No place for a new station was found.")]
    # A fixed plan must move a unit to staff the station, and that move would pass for the station's effect.
    first = tried.sort_values("policy", key=lambda names: names.isin(TODAYS_POLICIES), kind="stable").iloc[0]
    tried = tried[tried["policy"] == first["policy"]]
    places = tried.drop_duplicates("place")
    pins = [
        Pin(x, y, row.whereabouts, 40, charts.BLUE, str(row.place))
        for row, (x, y) in zip(
            places.itertuples(), base.place(places["lon"], places["lat"]).tolist(), strict=True
        )
    ]
    response = say.response_words(say.estimate_of(first, "station_change_s"))
    lead = (
        f"The training days pointed first to {first['whereabouts']}. With a station there and "
        f"{say.counted(first['fleet_size'], 'ambulance')} under {say.policy_name(first['policy'])}, "
        f"the average response is {response}."
    )
    table: list[list[str | Cell]] = [
        [
            str(row["place"]),
            "One more ambulance" if row["extra_units"] else "The same",
            say.change_cell(row, "station_change_s"),
            say.change_cell(row, _CHANGE),
        ]
        for _, row in tried.iterrows()
    ]
    caption = "Seconds of average response: from the station alone, and with any added ambulance."
    map_caption = "Ranked on the training days. Rings are today's stations."
    site_map = Map("The best places", map_caption, pins=[*base.stations.values(), *pins])
    grid = Grid("What each would change", ["Place", "Fleet", "Station", "In all"], table, caption, labels=2)
    return [Text(lead), Row([site_map, grid])]


def _resilience(rows: pd.DataFrame, base: Basemap) -> list[Block]:
    """Show the first policy at the largest fleet, and the others in collapsible blocks."""
    ordered = rows.sort_values("fleet_size", ascending=False, kind="stable")
    (_, first), *others = ordered.groupby(["policy", "fleet_size"], sort=False)
    return [
        *_losses(first, base),
        *(Details(f"The same {_setting(own)}", _losses(own, base)) for _, own in others),
    ]


def _setting(rows: pd.DataFrame) -> str:
    first = rows.iloc[0]
    return f"under {say.policy_name(first['policy'])} with {say.counted(first['fleet_size'], 'ambulance')}"


def _losses(rows: pd.DataFrame, base: Basemap) -> list[Block]:
    ranked = [row for _, row in rows.dropna(subset=_CHANGE).sort_values(_CHANGE, ascending=False).iterrows()]
    if not ranked:
        return [Text("Without its station, no ambulance would be left on duty.")]
    pins = [
        _loss_pin(base.stations[row["station_id"]], row, rank, max(ranked[0][_CHANGE], 1))
        for rank, row in enumerate(ranked, 1)
        if row["station_id"] in base.stations
    ]
    table: list[list[str | Cell]] = [
        [
            Cell(f"{rank}. {row['station_name']}", say.counted(row["units_lost"], "ambulance")),
            say.change_cell(row, _CHANGE),
            say.change_cell(row, "closure_change_s"),
        ]
        for rank, row in enumerate(ranked[:_LISTED], 1)
    ]
    response = say.response_words(say.estimate_of(ranked[0], _CHANGE))
    lead = (
        f"Losing {ranked[0]['station_name']} and its ambulances costs most {_setting(rows)}: "
        f"the average response is {response}."
    )
    legend = [(charts.ORANGE, "Clearly slower without it"), (_UNCLEAR, "No clear loss")]
    headings = ["Station", "Lost with its ambulances", "Closed, ambulances kept"]
    figures: list[Block] = [
        Map("The cost of losing each station", "A larger circle is a larger loss.", legend, pins=pins[::-1]),
        Grid(
            "The costliest to lose", headings, table, "Seconds added to the whole region's average response."
        ),
    ]
    return [Text(lead), Row(figures)]


def _loss_pin(station: Pin, row: pd.Series, rank: int, largest_s: float) -> Pin:
    change = say.estimate_of(row, _CHANGE)
    radius = max(10, round(62 * np.sqrt(max(change.value, 0) / largest_s)))
    return station._replace(
        hover=f"{row['station_name']}: {say.signed(change.value)} s",
        radius=radius,
        colour=charts.ORANGE if change.low > 0 else _UNCLEAR,
        label=str(rank) if rank <= _LISTED and radius >= 28 else "",
    )


def _scenarios(rows: pd.DataFrame) -> list[Block]:
    changed = rows[~rows["is_reference"]]
    if changed.empty:
        return [Text("No scenario was named.")]
    worst = changed.loc[changed["late_per_day_change"].idxmax()]
    fleet = say.counted(rows.loc[rows["is_reference"], "fleet_size"].iloc[0], "ambulance")
    lead = (
        f"The hardest case tried is “{worst['scenario'].replace('_', ' ')}” ({worst['changes']}). "
        f"Starting from {fleet} under {say.policy_name(worst['policy'])}, it brings "
        f"{say.late_words(say.estimate_of(worst, 'late_per_day_change'))}."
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
            say.change_cell(row, _CHANGE),
            say.change_cell(row, "late_per_day_change"),
            say.percent(row["on_time_share"]),
        ]
        for _, row in rows[~rows["is_reference"]].iterrows()
    ]
    fleet = say.counted(as_is["fleet_size"], "ambulance")
    title = f"Under {say.policy_name(as_is['policy'])}, starting from {fleet}"
    return Grid(title, ["Scenario", "Average response (s)", "Late calls a day", "On time"], table)


def _cut_off(row: pd.Series) -> str:
    return f" ({say.counted(row['cut_off_calls'], 'call')} cut off)" if row["cut_off_calls"] else ""
