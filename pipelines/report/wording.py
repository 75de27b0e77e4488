"""Figures in words that need no training to read."""

from collections.abc import Callable, Sequence
from datetime import date

import pandas as pd

from models.intervals import Estimate
from pipelines.report.blocks import Cell
from warehouse.tables.policies import interval_names

_UNCERTAINTIES = {
    "days": "the chance of the days and runs",
    "slope": "how drive times grow with distance",
    "return": "how fast ambulances drive back to a station",
    "roster": "the number of ambulances on duty",
    "unavailable": "the time on duty but unavailable",
    "posting": "where ambulances wait today",
}


def figure(row: pd.Series, name: str, *, times: float = 1) -> Estimate:
    """A row's figure with its interval. A negative factor turns a change into a saving."""
    value, *ends = (
        float("nan") if pd.isna(row[key]) else float(row[key]) * times for key in interval_names(name)
    )
    return Estimate(value, *(ends if times > 0 else reversed(ends)))


def is_clear(change: Estimate) -> bool:
    return change.low > 0 or change.high < 0


def clock(seconds: float) -> str:
    """Minutes and seconds, as services report them."""
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02}"


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    words = " ".join([f"{minutes} min"] * (minutes > 0) + [f"{rest} s"] * (rest > 0 or not minutes))
    return words.replace(" ", "\N{NO-BREAK SPACE}")


def number(value: float) -> str:
    """With a decimal only where it matters."""
    digits = 0 if abs(value) >= 9.95 else 1 if abs(value) >= 0.095 or abs(value) < 0.005 else 2
    return f"{value:z,.{digits}f}".replace("-", "−")


def signed(value: float) -> str:
    return ("+" if value >= 0.005 else "") + number(value)


def percent(share: float) -> str:
    return f"{share:.1%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def day(when: date) -> str:
    return f"{when.day} {when:%B %Y}"


def span(estimate: Estimate, form: Callable[[float], str] = number) -> str:
    if pd.isna(estimate.low):
        return ""
    return f"{form(estimate.low)} " + ("or more" if pd.isna(estimate.high) else f"to {form(estimate.high)}")


def cell(estimate: Estimate, form: Callable[[float], str] = number) -> Cell:
    return Cell("–") if pd.isna(estimate.value) else Cell(form(estimate.value), span(estimate, form))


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
    """For a value of `saving_sensitivities.uncertainty`."""
    return _UNCERTAINTIES.get(source, source.replace("_", " "))


def listed(items: Sequence[str]) -> str:
    """Such as 'a, b and c'."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def plain(name: str) -> str:
    """One of our own identifiers as words."""
    return name.replace("_", " ").capitalize()
