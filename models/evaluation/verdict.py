"""How well the simulator matches the records, as a label and a sentence for the summary and the report."""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from models.policies.references import TODAYS_POLICIES

TIME_TOLERANCE = 0.1
"""A response time matches when it is within this share of the recorded one."""
SHARE_TOLERANCE = 0.05
"""A share matches when it is within this much of the recorded one."""

_TOLERANCES = f"{TIME_TOLERANCE:.0%} on times and {100 * SHARE_TOLERANCE:.0f} points on shares"
_TIMES = {"mean_s": "the mean response", "median_s": "the median response", "p90_s": "the 90th percentile"}
_GROUPS = {
    "all": "of all calls",
    "priority": "of priority {}",
    "time_of_day": "in hours {}",
    "area": "around {}",
    "free_units": "with {} units free",
}
_TRUST_THE_ORDER = "Trust the order of the policies more than their times or the size of a saving."


class Match(Enum):
    """How well the simulator matches the records. The value is the label that a reader sees."""

    CLOSE = "Close match"
    PARTIAL = "Partial match"
    POOR = "Poor match"
    UNCLEAR = "Too few records to tell"
    UNCHECKED = "Not checked"


class Judgement(NamedTuple):
    """A verdict on the fit, and the sentence that explains it."""

    match: Match
    sentence: str


def judge_fit(gaps: pd.DataFrame) -> Judgement:
    """Judge the rows of `simulation_gaps` for one fleet size, by the worst gap that is beyond chance."""
    if gaps.empty:
        return _unchecked(
            "that needs test calls with a recorded arrival, simulated as they came under today's practice "
            "or its stand-in"
        )
    is_stand_in = gaps["policy"].iloc[0] not in TODAYS_POLICIES
    if is_stand_in and "utilisation" not in set(gaps["measure"]):
        return _unchecked("the records do not show how many ambulances were on duty, or where they waited")
    gaps = gaps.assign(size=gap_sizes(gaps)).sort_values("size", ascending=False, kind="stable")
    overall = gaps[(gaps["breakdown"] == "all") & gaps["measure"].isin(_TIMES)]
    subject = "Run with a stand-in for today's practice, the simulator" if is_stand_in else "The simulator"
    off = gaps[gaps["is_beyond_chance"] & (gaps["size"] > 1)]
    if len(off):
        worst = off.iloc[0]
        is_poor = worst["size"] > 2 or overall.index.isin(off.index).any()
        found = (
            f"{len(off)} of {len(gaps)} comparisons {'are' if len(off) > 1 else 'is'} off by more than both "
            f"chance and the tolerance of {_TOLERANCES}. The worst is {describe_gap(worst)}."
        )
        if is_poor:
            return Judgement(Match.POOR, f"{subject} does not match the records: {found} {_TRUST_THE_ORDER}")
        return Judgement(Match.PARTIAL, f"{subject} matches the records only in part: {found}")
    # Finding no gap shows a match only if the records could have shown one.
    doubt = np.maximum(2 * overall["recorded_error"] / _tolerances(overall), overall["size"])
    if doubt.max() > 1:
        vaguest = overall.loc[doubt.idxmax()]
        return Judgement(
            Match.UNCLEAR,
            f"The test days have too few records to tell whether the simulator matches them: see "
            f"{describe_gap(vaguest)}. More test days (evaluation.test_days) would settle it.",
        )
    largest = gaps.iloc[0]
    return Judgement(
        Match.CLOSE,
        f"{subject} matches the records: each of {len(gaps)} comparisons is within chance, or within "
        f"{_TOLERANCES}. The largest gap is in {describe_gap(largest)}.",
    )


def gap_sizes(gaps: pd.DataFrame) -> pd.Series:
    """Each gap as a multiple of its tolerance, so that times and shares can be ranked together."""
    return gaps["gap"].abs() / _tolerances(gaps)


def describe_gap(row: Any) -> str:
    """A gap in words, such as 'the mean response of priority 3, 520 s simulated against 480 s recorded'."""
    if row["measure"] in _TIMES:
        what = f"{_TIMES[row['measure']]} {_GROUPS[row['breakdown']].format(row['category'])}"
        simulated, recorded = f"{row['simulated']:,.0f} s", f"{row['recorded']:,.0f} s"
        scale = max(row["recorded"], 1)
        gap = f"{row['gap'] / scale:+.0%}, where chance allows {row['chance_margin'] / scale:.0%}"
    else:
        is_reached = row["measure"] == "share_reached"
        what = f"the share reached in {row['category']} minutes" if is_reached else "unit-hour utilisation"
        simulated, recorded = f"{row['simulated']:.0%}", f"{row['recorded']:.0%}"
        gap = f"{100 * row['gap']:+.1f} points, where chance allows {100 * row['chance_margin']:.1f}"
    return f"{what}, {simulated} simulated against {recorded} recorded ({gap})"


def _tolerances(gaps: pd.DataFrame) -> pd.Series:
    of_times = TIME_TOLERANCE * gaps["recorded"].clip(lower=1)
    return of_times.where(gaps["measure"].isin(_TIMES), SHARE_TOLERANCE)


def _unchecked(reason: str) -> Judgement:
    return Judgement(
        Match.UNCHECKED, f"The simulator is not checked against records: {reason}. {_TRUST_THE_ORDER}"
    )
