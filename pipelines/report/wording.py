"""Figures, intervals and policies in words that need no training to read."""

from collections.abc import Callable, Sequence
from datetime import date

import pandas as pd

from models.intervals import Estimate
from models.policies.references import REFERENCE_NAMES
from models.policies.registry import METHODS
from pipelines.report.blocks import Cell
from warehouse.tables.result_columns import interval_names

_UNCERTAINTIES = {
    "days": "the chance of the days and runs",
    "slope": "how drive times grow with distance",
    "return": "how fast ambulances drive back to a station",
    "roster": "the number of ambulances on duty",
    "unavailable": "the time on duty but unavailable",
    "posting": "where ambulances wait today",
}


def estimate_of(row: pd.Series, name: str, *, times: float = 1) -> Estimate:
    """A row's column `name` with its interval, multiplied by `times`, which may be negative."""
    value, *ends = (
        float("nan") if pd.isna(row[key]) else float(row[key]) * times for key in interval_names(name)
    )
    return Estimate(value, *(ends if times > 0 else reversed(ends)))


def is_clear(change: Estimate) -> bool:
    """Whether the change's interval excludes zero."""
    return change.low > 0 or change.high < 0


def clock(seconds: float) -> str:
    """Minutes and seconds as services report them, such as '7:05'."""
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02}"


def duration(seconds: float) -> str:
    """Such as '7 min 5 s', with no-break spaces."""
    minutes, rest = divmod(round(seconds), 60)
    words = " ".join([f"{minutes} min"] * (minutes > 0) + [f"{rest} s"] * (rest > 0 or not minutes))
    return words.replace(" ", "\N{NO-BREAK SPACE}")


def number(value: float) -> str:
    """Format with decimals only below 10, and with a true minus sign."""
    digits = 0 if abs(value) >= 9.95 else 1 if abs(value) >= 0.095 or abs(value) < 0.005 else 2
    return f"{value:z,.{digits}f}".replace("-", "−")


def signed(value: float) -> str:
    """Like `number`, with a plus sign before a positive value."""
    return ("+" if value >= 0.005 else "") + number(value)


def percent(share: float) -> str:
    """A share from 0 to 1 as a percentage, such as '87.5%'."""
    return f"{share:.1%}"


def counted(count: int, noun: str) -> str:
    """Such as '1 call' or '1,200 calls'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def day(when: date) -> str:
    """Such as '4 March 2024'."""
    return f"{when.day} {when:%B %Y}"


def span(estimate: Estimate, form: Callable[[float], str] = number) -> str:
    """The interval, such as '9 to 15' or '9 or more'; '' if there is none."""
    if pd.isna(estimate.low):
        return ""
    return f"{form(estimate.low)} " + ("or more" if pd.isna(estimate.high) else f"to {form(estimate.high)}")


def cell(estimate: Estimate, form: Callable[[float], str] = number) -> Cell:
    """A table cell with the value and its interval, or a dash if the value is missing."""
    return Cell("–") if pd.isna(estimate.value) else Cell(form(estimate.value), span(estimate, form))


def change_cell(row: pd.Series, name: str) -> Cell:
    """A table cell with the row's column `name` and its interval, both with signs."""
    return cell(estimate_of(row, name), signed)


def response_words(change_s: Estimate) -> str:
    """Such as '12 seconds shorter (likely range 9 to 15)'."""
    return _change_words(change_s, "{size} seconds {way}", "shorter", "longer")


def late_words(change_per_day: Estimate) -> str:
    """Such as '4 fewer late calls a day (likely range 3 to 5)'."""
    return _change_words(change_per_day, "{size} {way} late calls a day", "fewer", "more")


def _change_words(change: Estimate, pattern: str, below: str, above: str) -> str:
    words = pattern.format(size=number(abs(change.value)), way=above if change.value > 0 else below)
    if pd.isna(change.low):
        return f"{words} (one test day gives no range)"
    if is_clear(change):
        low, high = sorted((abs(change.low), abs(change.high)))
        return f"{words} (likely range {number(low)} to {number(high)})"
    return f"{words} (not clear: from {number(-change.low)} {below} to {number(change.high)} {above})"


def uncertainty_words(source: str) -> str:
    """A value of `saving_sensitivities.uncertainty` as a phrase."""
    return _UNCERTAINTIES.get(source, source.replace("_", " "))


def listed(items: Sequence[str]) -> str:
    """Such as 'a, b and c'."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def plain(name: str) -> str:
    """An identifier as words, such as 'Fleet size' for `fleet_size`."""
    return name.replace("_", " ").capitalize()


def policy_name(policy: str) -> str:
    """The policy's label or, if this release does not know the policy, its name as words."""
    return METHODS[policy].label if policy in METHODS else plain(policy)


def policy_action(policy: str) -> str:
    """What the policy does, in words that follow 'It'."""
    return METHODS[policy].description if policy in METHODS else "chooses a station for each free ambulance"


def reference_words(saving: pd.Series) -> str:
    """Such as 'the strongest simple method (Compliance table)'."""
    words, policy = REFERENCE_NAMES[saving["reference"]], saving["reference_policy"]
    return words if policy == saving["reference"] else f"{words} ({policy_name(policy)})"
