"""How well the simulator reproduces the records of the test days."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from models.evaluation.verdict import Match, judge_fit
from models.intervals import Estimate
from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.blocks import Block, Cell, Chart, Details, Grid, Row, Section, Text
from pipelines.report.snapshot import ReportData

_TIMES = {"mean_s": "Average", "median_s": "Half within", "p90_s": "9 in 10 within"}
_GROUPS = {
    "all": "All calls",
    "priority": "Priority {}",
    "time_of_day": "Hours {}",
    "area": "Around {}",
    "free_units": "{} units free",
    "minute": "Reached in {} min",
}
_TONES = {Match.CLOSE: "good", Match.PARTIAL: "bad", Match.POOR: "bad"}
_CHANCE = "Range of chance"


class Verdict(NamedTuple):
    """How well the simulator fits the records, in words for the headline's card."""

    label: str
    figures: str
    sentence: str
    tone: str
    is_checked: bool = True
    """False where the records cannot test the simulation."""


def fit_verdict(snapshot: ReportData, fleet_size: int) -> Verdict:
    """Judge the simulator against the records at this fleet size."""
    gaps = _gaps(snapshot, fleet_size)
    match, sentence = judge_fit(gaps)
    figures = "The records cannot test the simulation."
    if match is not Match.UNCHECKED:
        overall = gaps[(gaps["breakdown"] == "all") & (gaps["measure"] == "mean_s")].iloc[0]
        simulated, recorded = say.duration(overall["simulated"]), say.duration(overall["recorded"])
        policy = say.policy_name(overall["policy"])
        figures = (
            f"Calls with a recorded arrival average {recorded}, and {simulated} simulated under {policy}."
        )
    return Verdict(match.value, figures, sentence, _TONES.get(match, "neutral"), match is not Match.UNCHECKED)


def fit_section(snapshot: ReportData, fleet_size: int) -> Section:
    """Charts and a table of the gaps between simulated and recorded figures at this fleet size."""
    gaps = _gaps(snapshot, fleet_size)
    blocks: list[Block] = [Text(judge_fit(gaps).sentence, "lead")]
    if not gaps.empty:
        gaps["label"] = [_GROUPS[row.breakdown].format(row.category) for row in gaps.itertuples()]
        groups = gaps[gaps["breakdown"].isin(["all", "priority", "time_of_day", "area"])]
        free_units = gaps[gaps["breakdown"] == "free_units"]
        blocks += [
            Text(_setting(gaps, fleet_size)),
            Row(
                [
                    _gap_chart(groups, "mean_s", "Average response"),
                    _gap_chart(groups, "p90_s", "Time to reach 9 in 10"),
                ]
            ),
            Row([_minutes_chart(gaps), *([_free_units_chart(free_units)] if len(free_units) > 1 else [])]),
            Details(
                "Every comparison",
                [_grid(gaps)],
                "Simulated and recorded figures, with the records' own error.",
            ),
        ]
    return Section("fit", "Simulator", "Does the simulator match the records?", blocks)


def _gaps(snapshot: ReportData, fleet_size: int) -> pd.DataFrame:
    if not snapshot.has("simulation_fit", "simulation_gaps"):
        return pd.DataFrame()
    return snapshot.query("FROM simulation_gaps WHERE fleet_size = ? ORDER BY position", fleet_size)


def _setting(gaps: pd.DataFrame, fleet_size: int) -> str:
    words = (
        f"Compared on {gaps['calls'].max():,} calls of the test days, simulated under "
        f"{say.policy_name(gaps['policy'].iloc[0])} with {say.counted(fleet_size, 'ambulance')} at most."
    )
    for row in gaps[gaps["measure"] == "utilisation"].itertuples():
        words += (
            f" Units spend {say.percent(row.simulated)} of their time on duty on jobs in the simulation, and "
            f"{say.percent(row.recorded)} in the records."
        )
    return words


def _gap_chart(groups: pd.DataFrame, measure: str, title: str) -> Chart:
    rows = groups[groups["measure"] == measure]
    percent = 100 / rows["recorded"].clip(lower=1)
    gaps = [
        Estimate(gap, gap - margin, gap + margin)
        for gap, margin in zip(rows["gap"] * percent, rows["chance_margin"] * percent, strict=True)
    ]
    caption = "Right of zero, the simulator is too slow. A gap whose line crosses zero may be chance."
    figure = charts.ranges(list(rows["label"]), gaps, "Simulated less recorded, % of recorded")
    return Chart(f"{title}: the gap", caption, figure)


def _minutes_chart(gaps: pd.DataFrame) -> Chart:
    rows = gaps[gaps["breakdown"] == "minute"]
    traces = _against_records(rows, list(rows["category"].astype(int)), 100, most=100)
    figure = charts.lines(traces, "Minutes from the call", "% of calls reached", y={"range": [0, 102]})
    return Chart(
        "Calls reached by each minute", "A simulated line inside the band may differ by chance alone.", figure
    )


def _free_units_chart(rows: pd.DataFrame) -> Chart:
    traces = _against_records(rows, list(rows["category"]), 1 / 60)
    axes = {"x": {"type": "category"}, "y": {"rangemode": "tozero"}}
    return Chart(
        "Response as free units run out",
        "Free units are those on the roster less those on jobs, when the call came.",
        charts.lines(traces, "Units free", "Average response, minutes", **axes),
    )


def _against_records(
    rows: pd.DataFrame, x: list[Any], scale: float, most: float = float("inf")
) -> list[charts.Figure]:
    recorded, margins = rows["recorded"] * scale, rows["chance_margin"] * scale
    chance = [
        Estimate(value, max(value - margin, 0), min(value + margin, most))
        for value, margin in zip(recorded, margins, strict=True)
    ]
    return [
        charts.band(x, chance) | {"name": _CHANCE},
        charts.line("Recorded", x, recorded, charts.BLUE),
        charts.line("Simulated", x, rows["simulated"] * scale, charts.ORANGE, dash="dash"),
    ]


def _grid(gaps: pd.DataFrame) -> Grid:
    headings = ["Group", "Measure", "Calls", "Simulated", "Recorded", "Gap", "Chance allows", "Beyond chance"]
    caption = "Times are in minutes and seconds. After a recorded figure comes its standard error."
    return Grid("", headings, [_cells(row) for row in gaps.itertuples()], caption, labels=2)


def _cells(row: Any) -> list[str | Cell]:
    is_time = row.measure in _TIMES
    form: Callable[[float], str] = say.clock if is_time else say.percent
    scale, unit = (1, "s") if is_time else (100, "points")
    return [
        row.label,
        _TIMES.get(row.measure, "Utilisation" if row.measure == "utilisation" else "Share"),
        f"{row.calls:,}",
        form(row.simulated),
        Cell(form(row.recorded), f"± {say.number(scale * row.recorded_error)} {unit}"),
        f"{say.signed(scale * row.gap)} {unit}",
        f"{say.number(scale * row.chance_margin)} {unit}",
        "Yes" if row.is_beyond_chance else "No",
    ]
