"""The split, against dates worked by hand."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from ems_features.errors import InputError
from models.split import Split, SplitSettings, choose_split, days_missing_calls, stray_calls

ZONE = "America/Chicago"


def calls_between(start, end, *, every="10min", zone=ZONE):
    return pd.Series(pd.date_range(start, end, freq=every, tz=zone).tz_convert("UTC"))


def utc(text):
    return pd.Timestamp(text, tz="UTC")


def test_bounds_are_local_midnights_across_a_clock_change():
    settings = SplitSettings(last_day=date(2024, 3, 12), train_days=4, test_days=2)
    split = choose_split(calls_between("2024-03-01", "2024-03-20"), settings, ZONE)
    assert split == Split(utc("2024-03-07 06:00"), utc("2024-03-11 05:00"), utc("2024-03-13 05:00"))
    days = split.to_days(ZONE)
    assert days["role"].tolist() == ["train"] * 4 + ["test"] * 2
    assert ((days["ends_at"] - days["starts_at"]) / pd.Timedelta(hours=1)).tolist() == [
        24,
        24,
        24,
        23,
        24,
        24,
    ]
    assert Split.from_days(days) == split


def test_a_day_whose_midnight_is_skipped_starts_at_one():
    zone = "America/Santiago"
    calls = calls_between("2024-09-05", "2024-09-08 23:55", zone=zone)
    split = choose_split(calls, SplitSettings(train_days=2, test_days=1), zone)
    assert (split.test_start, split.test_end) == (utc("2024-09-08 04:00"), utc("2024-09-09 03:00"))


@pytest.mark.parametrize(
    ("end", "every", "last_day"),
    [
        ("2024-01-10 23:40", "10min", 10),
        ("2024-01-10 15:00", "10min", 9),
        ("2024-01-10 00:00", "10min", 9),
        ("2024-01-10 18:00", "6h", 10),  # a small service's quiet evening
    ],
)
def test_the_default_last_day_is_the_last_whole_one(end, every, last_day):
    calls = calls_between("2024-01-01", end, every=every)
    split = choose_split(calls, SplitSettings(train_days=3, test_days=2), ZONE)
    assert split.to_days(ZONE)["day"].iloc[-1] == date(2024, 1, last_day)


def test_random_whole_days_are_taken_as_whole():
    rng = np.random.default_rng(0)
    for per_day in np.repeat([8, 40, 300], 10):
        seconds = rng.uniform(0, 10 * 86_400, 10 * per_day)
        calls = pd.Series(utc("2024-01-01") + pd.to_timedelta(seconds, unit="s"))
        assert choose_split(calls, SplitSettings(train_days=3, test_days=2), "UTC").test_end == utc(
            "2024-01-11"
        )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            SplitSettings(train_days=8, test_days=3),
            r"2024-01-01 to 2024-01-10.*need 11.*evaluation\.train_days",
        ),
        (SplitSettings(last_day=date(2024, 1, 4), train_days=3, test_days=2), r"later evaluation\.last_day"),
        (SplitSettings(last_day=date(2025, 1, 1)), r"2024-01-10, but evaluation\.last_day is 2025-01-01"),
    ],
)
def test_days_that_do_not_fit_are_refused_with_dates_and_remedy(settings, message):
    with pytest.raises(InputError, match=message):
        choose_split(calls_between("2024-01-01", "2024-01-10 23:50"), settings, ZONE)


def test_days_without_any_call_are_refused():
    calls = pd.concat([calls_between("2024-01-01", "2024-01-03"), calls_between("2024-02-01", "2024-02-03")])
    with pytest.raises(InputError, match="none falls on the training days, 2024-01-29 to 2024-01-31"):
        choose_split(calls, SplitSettings(train_days=3, test_days=2), ZONE)
    with pytest.raises(InputError, match="no calls"):
        choose_split(calls.iloc[:0], SplitSettings(), ZONE)


def test_gaps_in_an_export_are_found():
    calls = calls_between("2024-01-01", "2024-01-10 23:50")
    days = choose_split(calls, SplitSettings(train_days=7, test_days=3), ZONE).to_days(ZONE)
    assert days_missing_calls(calls, days) == []
    cut = calls[~calls.between(utc("2024-01-04 06:00"), utc("2024-01-06 00:00"))]
    assert days_missing_calls(cut, days) == [date(2024, 1, 4), date(2024, 1, 5)]


def test_mistyped_years_neither_move_the_split_nor_make_up_for_missing_days():
    calls = calls_between("2024-03-01", "2024-03-20 23:55")
    strays = pd.Series([utc("2014-03-05 12:00"), utc("2025-03-05 23:50"), utc("2042-03-06 04:55")])
    mixed = pd.concat([calls, strays], ignore_index=True)
    settings = SplitSettings(train_days=10, test_days=5)
    assert mixed[stray_calls(mixed)].tolist() == strays.tolist()
    assert choose_split(mixed, settings, ZONE) == choose_split(calls, settings, ZONE)
    with pytest.raises(InputError, match="Too few days"):
        choose_split(mixed, SplitSettings(), ZONE)


def test_a_second_export_after_a_gap_is_no_stray():
    calls = pd.concat([calls_between("2023-01-01", "2023-12-31"), calls_between("2024-03-01", "2024-03-03")])
    assert not stray_calls(calls).any()


def test_windows_follow_each_other_in_local_days_and_all_must_have_calls():
    settings = SplitSettings(last_day=date(2024, 3, 12), train_days=4, test_days=2, windows=3)
    calls = calls_between("2024-03-03", "2024-03-20")
    first, _, last = choose_split(calls, settings, ZONE).windows(3, ZONE)
    assert first == Split(utc("2024-03-03 06:00"), utc("2024-03-07 06:00"), utc("2024-03-09 06:00"))
    assert last == Split(utc("2024-03-07 06:00"), utc("2024-03-11 05:00"), utc("2024-03-13 05:00"))
    with pytest.raises(InputError, match=r"3 windows of 2 test days need 10. Lower evaluation.windows"):
        choose_split(calls_between("2024-03-04", "2024-03-20"), settings, ZONE)
    with pytest.raises(InputError, match="none falls on the test days, 2024-03-07 to 2024-03-08"):
        choose_split(calls[~first.in_test(calls)], settings, ZONE)
