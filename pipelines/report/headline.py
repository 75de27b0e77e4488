"""The opening: which policy, what it saves, and how far the simulator can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from models.intervals import Estimate
from pipelines.report import wording as say
from pipelines.report.comparison import Comparison
from pipelines.report.fit import fit_verdict
from pipelines.report.maps import area_responses
from pipelines.report.snapshot import ReportData
from pipelines.report.windows import pooled_paragraphs

_RESULTS = ("policy_results", "policy_comparisons", "simulated_calls", "simulation_fit")


class Card(NamedTuple):
    """One key figure at the top of the page. `key` makes its HTML id."""

    key: str
    label: str
    value: str
    remark: str
    tone: str = "neutral"
    """'good', 'bad' or 'neutral'; the words always say the same."""


@dataclass(frozen=True)
class Headline:
    """The report's opening. `trust` judges the simulator's fit, and `basis` says what the ranges cover."""

    title: str
    paragraphs: Sequence[str]
    cards: Sequence[Card] = ()
    trust: str = ""
    basis: str = ""


def build_headline(snapshot: ReportData, comparisons: Sequence[Comparison]) -> Headline:
    """The opening for the first of the comparisons or, with none, what is missing to make one."""
    if not comparisons:
        return Headline("No ways of posting ambulances have been compared yet.", [_what_is_missing(snapshot)])
    comparison, *others = comparisons
    paragraphs = [
        *_paragraphs(comparison),
        *pooled_paragraphs(comparison),
        *_slower_areas(comparison),
        *_other_fleets(comparison, others),
    ]
    verdict = fit_verdict(snapshot, comparison.fleet_size)
    fit = Card("fit", "Simulator against the records", verdict.label, verdict.figures, verdict.tone)
    unchecked = "" if verdict.is_checked else " The simulator is not checked against records."
    title = _title(comparison) + unchecked
    return Headline(title, paragraphs, [*_cards(comparison), fit], verdict.sentence, _basis(comparison))


def banners(snapshot: ReportData) -> list[str]:
    """Warnings for the top of the page, such as that the data are generated or out of date."""
    demand, found = snapshot.config["demand"], []
    if snapshot.is_demo:
        found.append(
            "Generated data. This city and its calls are made up; the figures describe no real place."
        )
    if demand["evaluation"] != "recorded":
        found.append(
            "Generated calls. Policies were tested on calls drawn from a model, not on recorded ones."
        )
    if demand["scale"] != 1:
        found.append(f"Scaled demand. Policies were tested at {demand['scale']:g} times the recorded calls.")
    if snapshot.is_outdated(*_RESULTS):
        found.append(
            "Out of date. The data or settings have changed since these results were computed, so the "
            "settings quoted here may not be theirs. Run the pipeline again before acting on them."
        )
    elif snapshot.is_held(*_RESULTS):
        found.append("As last trained. Newer records have come in, which these results do not yet include.")
    return found


def target_words(snapshot: ReportData) -> str:
    """The response time targets as a phrase, such as '7 min for priority 1, otherwise 10 min'."""
    rules = snapshot.config["rules"]
    own = "".join(
        f"{say.duration(time_s)} for priority {code}, " for code, time_s in rules["targets_s"].items()
    )
    return own + "otherwise " * bool(own) + say.duration(rules["target_s"])


def _title(comparison: Comparison) -> str:
    fleet, reference = comparison.fleet_words, comparison.reference_words
    name = f"In simulation with {fleet}, the “{comparison.names[-1]}” policy"
    if comparison.main_saving is None:
        return f"{name} reaches patients in {say.duration(comparison.best['mean_response_s'])} on average."
    if not comparison.best["is_recommended"]:
        return f"With {fleet}, no alternative beat {reference} on the training days, so no change is advised."
    if comparison.is_best_simple and not comparison.is_against_today:
        return f"{name} is recommended, and is itself the strongest simple method."
    response, late = comparison.response_change(), comparison.late_change(100)
    if pd.isna(response.low):
        return f"One test day is too few to tell whether any policy beats {reference}."
    if comparison.snapshot.config["policies"]["objective"] == "on_time_share":
        if late.high < 0:
            return f"{name} reaches {say.number(-late.value)} more calls in 100 on time than {reference}."
        is_worse = late.low > 0
    else:
        if response.high < 0:
            sooner = f"{say.number(-response.value)} seconds sooner"
            but = ", but more calls are late" * (late.low > 0)
            return f"{name} reaches patients {sooner} than {reference}{but}."
        is_worse = response.low > 0
    if is_worse:
        return f"With {fleet}, {reference} did better than the policy chosen on the training days."
    return f"With {fleet}, the recommended policy is not clearly better than {reference}."


def _paragraphs(comparison: Comparison) -> list[str]:
    best, name = comparison.best, comparison.names[-1]
    does = f"It {say.policy_action(best['policy'])}."
    if best["moves_per_call"] > 0:
        moves = say.number(100 * best["moves_per_call"])
        does += f" It also moves a waiting ambulance {moves} times in 100 calls."
    choice = "policy" if best["is_recommended"] else "alternative"
    opening = f"The best {choice} on the training days, with {comparison.fleet_words}, was {name}. {does}"
    savings = [_saving(comparison, saving) for saving in comparison.savings]
    remarks = [
        f"{say.policy_name(saving['reference_policy'])} {say.policy_action(saving['reference_policy'])}."
        for saving in comparison.savings[-1:]
    ]
    if comparison.is_best_simple and comparison.savings:
        remarks.append(f"{name} is itself the strongest simple method on the test days.")
    if not comparison.is_against_today:
        remarks.append("Today's practice is not known, and the gain over it may differ.")
    return [" ".join([opening, *savings[:1]]), " ".join([*savings[1:], *remarks])]


def _saving(comparison: Comparison, saving: pd.Series) -> str:
    response = say.response_words(say.estimate_of(saving, "mean_response_change_s"))
    late = say.late_words(say.estimate_of(saving, "on_time_share_change", times=-comparison.calls_per_day))
    return (
        f"Against {say.reference_words(saving)}, the simulated average response is {response}, with {late}."
    )


def _slower_areas(comparison: Comparison) -> list[str]:
    areas = area_responses(comparison)
    if "is_clear" not in areas or (slower := areas[areas["is_clear"] & (areas["change_s"] > 0)]).empty:
        return []
    return [
        f"Not everyone gains: {comparison.names[-1]} is clearly slower in {say.counted(len(slower), 'area')} "
        f"with {slower['calls'].sum() / comparison.call_count:.0%} of the calls, by up to "
        f"{say.number(slower['change_s'].max())} seconds. Areas with too few calls to judge may lose more."
    ]


def _other_fleets(comparison: Comparison, others: Sequence[Comparison]) -> list[str]:
    """The other sizes' savings if today's fleet is unknown, since the conclusion may depend on the size."""
    if comparison.is_against_today:
        return []
    changes = [
        f"with {other.fleet_size}, the response under {other.names[-1]} is "
        f"{say.response_words(other.response_change())} than under {other.names[0]}"
        for other in others
        if other.main_saving is not None
    ]
    return [f"These figures are for the largest fleet tried; {'; '.join(changes)}."] if changes else []


def _cards(comparison: Comparison) -> list[Card]:
    means = " to ".join(say.duration(side["mean_response_s"]) for side in comparison.sides)
    shares = " to ".join(say.percent(side["on_time_share"]) for side in comparison.sides)
    target = target_words(comparison.snapshot)
    if comparison.main_saving is None:
        return [
            Card("response", "Average response", means, ""),
            Card("late", "Calls on time", shares, f"Within {target}."),
        ]
    response, late = comparison.response_change(), comparison.late_change(comparison.calls_per_day)
    return [
        _change_card("response", "Average response", response, ("s sooner", "s later"), f"From {means}."),
        _change_card(
            "late", "Late calls a day", late, ("fewer", "more"), f"From {shares} on time, within {target}."
        ),
    ]


def _change_card(key: str, label: str, change: Estimate, words: tuple[str, str], levels: str) -> Card:
    value = f"{say.number(abs(change.value))} {words[change.value > 0]}"
    if not say.is_clear(change):
        return Card(key, label, "No clear change", f"{value}, which may be chance. {levels}")
    ends = sorted([abs(change.low), abs(change.high)])
    remark = f"Likely range {say.number(ends[0])} to {say.number(ends[1])}. {levels}"
    return Card(key, label, value, remark, "good" if change.value < 0 else "bad")


def _basis(comparison: Comparison) -> str:
    calls = comparison.calls[0]
    sources = comparison.snapshot.query("SELECT uncertainty FROM saving_sensitivities")[
        "uncertainty"
    ].unique()
    covered = say.listed([say.uncertainty_words(source) for source in sources if source != "days"] or [""])
    return (
        f"Every policy met the same {comparison.call_count:,} calls of {say.day(calls['date'].min())} to "
        f"{say.day(calls['date'].max())}, days that none had learned from, in "
        f"{say.counted(calls['replication'].nunique(), 'simulated run')}. A likely range is a 95% interval "
        f"for the chance of those days and runs{f', and for a saving also for {covered}' * bool(covered)}. "
        "It does not cover other errors in the simulator. The policy was chosen on the training days."
    )


def _what_is_missing(snapshot: ReportData) -> str:
    if snapshot.has("policy_results", "simulated_calls"):
        return "The stored results are of an earlier release; `ems run` brings them up to date."
    missing = [name for name in ("calls", "roads", "stations") if not snapshot.config[name]]
    cause = (
        f"That needs the region's {' and '.join(missing)}, which were not supplied."
        if missing
        else "Only a part of the pipeline has been run; `ems run` completes it."
    )
    return f"{cause} This report shows what is known so far."
