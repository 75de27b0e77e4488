"""How well the simulator reproduces the recorded responses."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.areas import LEAST_CALLS
from pipelines.report.blocks import Block, Chart, Grid, Row, Section, Text
from pipelines.report.contest import CURRENT_PLAN
from pipelines.report.policy_names import policy_name
from pipelines.report.snapshot import Snapshot

_STATISTICS = {"mean": "Average", "median": "Half within", "p90": "9 in 10 within"}
_LEAST_CALLS_TO_JUDGE = 100


class Verdict(NamedTuple):
    label: str
    figures: str
    sentence: str
    tone: str
    is_checked: bool = True
    """False where no recorded response could be compared with the simulation."""


def fit_verdict(snapshot: Snapshot, fleet_size: int) -> Verdict:
    # The module brings the whole simulator with it.
    from models.service.validation import TOLERANCE

    fit = _fit(snapshot, fleet_size)
    if fit.empty:
        return Verdict(
            "Not checked",
            "No comparison with recorded responses was made.",
            "The simulator has not been checked against recorded response times, so trust the order of the "
            "policies more than their times.",
            "neutral",
            is_checked=False,
        )
    overall = fit[fit["breakdown"] == "all"].iloc[0]
    simulated, recorded = (
        np.array([overall[f"{side}_{name}_s"] for name in _STATISTICS]) for side in ("simulated", "recorded")
    )
    figures = (
        f"Average {say.duration(simulated[0])} simulated under {policy_name(overall['policy'])}, "
        f"{say.duration(recorded[0])} recorded."
    )
    setting = "the current plan" if overall["policy"] == CURRENT_PLAN else "a stand-in for today's practice"
    if np.allclose(simulated, recorded, rtol=TOLERANCE):
        sentence = (
            f"Run with {setting}, the simulator comes within {TOLERANCE:.0%} of the recorded response times: "
            "the average, the typical and the slow."
        )
        if parts := _parts_off(fit, TOLERANCE):
            sentence += f" It is further off for {', '.join(parts)}."
        if snapshot.has("drive_calibration"):
            sentence += " Its drives were scaled to fit earlier records, which makes a match easier."
        return Verdict("Close overall" if parts else "Close match", figures, sentence, "good")
    worst = int(np.argmax(np.abs(simulated - recorded) / np.maximum(recorded, 1)))
    sentence = (
        f"Run with {setting}, the simulator does not match the records: "
        f"{('its average is', 'it reaches half of calls within', 'it reaches 9 calls in 10 within')[worst]} "
        f"{say.duration(simulated[worst])}, against "
        f"{say.duration(recorded[worst])} recorded. Trust the order of the policies more than their times "
        "or the size of the saving."
    )
    return Verdict("Poor match", figures, sentence, "bad")


def fit_section(snapshot: Snapshot, fleet_size: int) -> Section:
    fit = _fit(snapshot, fleet_size)
    blocks: list[Block] = [Text(fit_verdict(snapshot, fleet_size).sentence, "lead")]
    if not fit.empty:
        fit["label"] = [_label(row.breakdown, row.category) for row in fit.itertuples()]
        setting = f"{policy_name(fit['policy'].iloc[0])} with {say.counted(fleet_size, 'ambulance')}"
        blocks.append(Row([_chart(fit, setting), _grid(fit)]))
    return Section("fit", "Simulator", "Does the simulator match the records?", blocks)


def _fit(snapshot: Snapshot, fleet_size: int) -> pd.DataFrame:
    if not snapshot.has("simulation_fit"):
        return pd.DataFrame()
    return snapshot.query("FROM simulation_fit WHERE fleet_size = ? AND calls >= ?", fleet_size, LEAST_CALLS)


def _parts_off(fit: pd.DataFrame, tolerance: float) -> list[str]:
    is_off = ~np.isclose(fit["simulated_mean_s"], fit["recorded_mean_s"], rtol=tolerance)
    parts = fit[is_off & (fit["calls"] >= _LEAST_CALLS_TO_JUDGE)]
    return [
        f"{'priority' if row.breakdown == 'priority' else 'hours'} {row.category}"
        for row in parts.itertuples()
    ]


def _label(breakdown: str, category: str) -> str:
    return {"all": "All calls", "priority": f"Priority {category}"}.get(breakdown, f"Hours {category}")


def _chart(fit: pd.DataFrame, setting: str) -> Chart:
    series = {side.capitalize(): fit[f"{side}_mean_s"] / 60 for side in ("recorded", "simulated")}
    return Chart("Average response", f"Simulated: {setting}.", charts.bars(fit["label"], series, "Minutes"))


def _grid(fit: pd.DataFrame) -> Grid:
    rows = [
        [
            row["label"],
            f"{row['calls']:,}",
            *(
                f"{say.clock(row[f'simulated_{name}_s'])} / {say.clock(row[f'recorded_{name}_s'])}"
                for name in _STATISTICS
            ),
        ]
        for _, row in fit.iterrows()
    ]
    return Grid("Simulated / recorded", ["", "Calls", *_STATISTICS.values()], rows, "Minutes and seconds.")
