"""Which local days models learn from and which they are scored on.

The test days end with `last_day`; the training days come just before them. Earlier windows repeat that split.
"""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field

from ems_features.errors import InputError
from ems_features.local_time import day_start
from ems_features.settings import Settings
from ems_features.time_zones import packaged_zone

# A silence in which this many calls were due happens by chance about once in a thousand days.
_MISSED_CALLS_OF_A_CUT_DAY = 7.0
_STRAY_AFTER = pd.Timedelta(days=14)


class SplitSettings(Settings):
    """The days to learn from and the days to score on."""

    last_day: date | None = None
    """The last test day; by default the last whole day of calls."""
    train_days: int = Field(default=28, ge=1, le=3660)
    """How many local days, just before the test days, models learn from."""
    test_days: int = Field(default=7, ge=1, le=3660)
    """How many local days forecasts and policies are scored on."""
    windows: int = Field(default=1, ge=1, le=1000)
    """How many consecutive windows of test days, ending with `last_day`, are each trained for and scored."""


class EvaluationSettings(SplitSettings):
    """The split, and how often the test days are replayed."""

    replications: int = Field(default=5, ge=1, le=1000)
    """Replays of the test days, each with newly drawn service times."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """Seeds everything that is drawn or trained."""

    def split_settings(self) -> SplitSettings:
        """The split alone, which a new seed leaves as it was."""
        return SplitSettings(**{name: getattr(self, name) for name in SplitSettings.model_fields})


@dataclass(frozen=True)
class Split:
    """Three local midnights, in UTC. Each span includes its start and excludes its end."""

    train_start: pd.Timestamp
    test_start: pd.Timestamp
    test_end: pd.Timestamp

    @classmethod
    def from_days(cls, days: pd.DataFrame) -> Self:
        """Read a split back from the rows that `to_days` made."""
        test = days[days["role"] == "test"]
        bounds = days["starts_at"].min(), test["starts_at"].min(), test["ends_at"].max()
        return cls(*(pd.Timestamp(bound).tz_convert("UTC") for bound in bounds))

    def to_days(self, timezone: str) -> pd.DataFrame:
        """List the local days as rows of `day`, `role`, `starts_at` and `ends_at`."""
        first, end = (
            at.tz_convert(packaged_zone(timezone)).date() for at in (self.train_start, self.test_end)
        )
        days = [first + timedelta(days=n) for n in range((end - first).days + 1)]
        midnights = [day_start(day, timezone) for day in days]
        return pd.DataFrame(
            {
                "day": days[:-1],
                "role": ["train" if at < self.test_start else "test" for at in midnights[:-1]],
                "starts_at": midnights[:-1],
                "ends_at": midnights[1:],
            }
        )

    def windows(self, count: int, timezone: str) -> list["Split"]:
        """`count` splits of this shape whose test days follow each other. The last is this one."""
        days = [
            at.tz_convert(packaged_zone(timezone)).date()
            for at in (self.train_start, self.test_start, self.test_end)
        ]
        step = days[2] - days[1]
        return [
            Split(*(day_start(day - back * step, timezone) for day in days))
            for back in reversed(range(count))
        ]

    def in_training(self, times: pd.Series) -> pd.Series:
        """Say which instants fall on a training day."""
        return (times >= self.train_start) & (times < self.test_start)

    def in_test(self, times: pd.Series) -> pd.Series:
        """Say which instants fall on a test day."""
        return (times >= self.test_start) & (times < self.test_end)


def choose_split(received_at: pd.Series, settings: SplitSettings, timezone: str) -> Split:
    """Place the last window's training and test days within the calls, or say why the windows do not fit."""
    if received_at.empty:
        raise InputError(
            "There are no calls to split into training and test days. Check calls.path and calls.keep."
        )
    clock = received_at.dt.tz_convert(packaged_zone(timezone)).dt.tz_localize(None)
    is_stray = stray_calls(received_at)
    if not (settings.last_day and (clock[is_stray].dt.date == settings.last_day).any()):
        clock = clock[~is_stray]
    first_found, last_found = clock.min().date(), clock.max().date()
    found = f"The calls run from {first_found} to {last_found}"
    last_day = settings.last_day or last_whole_day(clock)
    if not first_found <= last_day <= last_found:
        raise InputError(
            f"{found}, but evaluation.last_day is {last_day}. "
            "Set it to a day in that range, or leave it out to use the last whole day."
        )

    needed = settings.train_days + settings.windows * settings.test_days
    available = (last_day - first_found).days + 1
    if available < needed:
        later = ", set a later evaluation.last_day" if settings.last_day else ""
        times, fewer = (
            (f"{settings.windows} windows of ", "evaluation.windows, ") if settings.windows > 1 else ("", "")
        )
        raise InputError(
            f"Too few days for the split. {found}, which gives {available} up to the last test "
            f"day, {last_day}; {settings.train_days} training and {times}{settings.test_days} test days "
            f"need {needed}. Lower {fewer}evaluation.train_days or evaluation.test_days{later}, "
            "or supply more days of calls."
        )

    end = last_day + timedelta(days=1)
    test_day = end - timedelta(days=settings.test_days)
    train_day = test_day - timedelta(days=settings.train_days)
    split = Split(*(day_start(day, timezone) for day in (train_day, test_day, end)))
    for window in split.windows(settings.windows, timezone):
        days = window.to_days(timezone)
        for role, name, inside in (
            ("train", "training", window.in_training),
            ("test", "test", window.in_test),
        ):
            if not inside(received_at).any():
                dates = days.loc[days["role"] == role, "day"]
                raise InputError(
                    f"{found}, but none falls on the {name} days, {dates.min()} to {dates.max()}. Set "
                    "evaluation.last_day, evaluation.train_days and evaluation.test_days to days "
                    "that have calls."
                )
    return split


def stray_calls(received_at: pd.Series) -> pd.Series:
    """Say which calls lie alone, weeks before or after all the rest, as one with a mistyped year does."""
    day = received_at.dt.floor("D")
    per_day = day.value_counts().sort_index()
    spell = (per_day.index.to_series().diff() > _STRAY_AFTER).cumsum()
    spells = per_day.groupby(spell).agg(["sum", "median"])
    usual = spells["median"][spells["sum"].idxmax()]
    is_thin = (spells["sum"] <= 2) | (spells["median"] <= usual / 5)
    real = per_day.index[spell.isin(spells.index[~is_thin])]
    return ~day.between(real.min(), real.max()) if len(real) else day.isna()


def days_missing_calls(received_at: pd.Series, days: pd.DataFrame) -> list[date]:
    """Find the days with under half the usual calls, and fewer than chance explains: gaps in an export."""
    ordered = pd.DatetimeIndex(received_at).sort_values().as_unit("ns")
    calls = ordered.searchsorted(days["ends_at"]) - ordered.searchsorted(days["starts_at"])
    usual = np.median(calls[calls > 0])
    return list(days.loc[calls < min(usual / 2, usual - 4 * np.sqrt(usual)), "day"])


def last_whole_day(clock: pd.Series) -> date:
    """Find the last local day on which calls go on until midnight.

    An export is usually cut during its final day. That shows as a closing silence in which the
    earlier days had many calls; a quiet evening in a small service does not.
    """
    day = clock.dt.normalize()
    time_of_day = clock - day
    days: list[datetime] = day.drop_duplicates().sort_values().tolist()
    for earlier_days in range(len(days) - 1, 0, -1):
        candidate = days[earlier_days]
        silent_from = time_of_day[day == candidate].max()
        due = ((day < candidate) & (time_of_day > silent_from)).sum() / earlier_days
        if due < _MISSED_CALLS_OF_A_CUT_DAY:
            return candidate.date()
    return days[0].date()
