from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from ems_features.local_time import day_start, instants_after, seconds_since, slot_of_day, slot_starts


@pytest.mark.parametrize(
    ("timezone", "day", "start", "slots"),
    [
        ("America/Chicago", date(2024, 7, 1), "2024-07-01 05:00", [*range(48)]),
        ("America/Chicago", date(2024, 3, 10), "2024-03-10 06:00", [*range(4), *range(6, 48)]),
        ("America/Chicago", date(2024, 11, 3), "2024-11-03 05:00", [*range(4), *range(2, 48)]),
        ("America/Havana", date(2024, 3, 10), "2024-03-10 05:00", [*range(2, 48)]),
        ("America/Havana", date(2024, 11, 3), "2024-11-03 04:00", [0, 1, *range(48)]),
        ("Asia/Kathmandu", date(2024, 7, 1), "2024-06-30 18:15", [*range(48)]),
    ],
)
def test_days_and_slots_follow_the_local_clock(timezone, day, start, slots):
    first = day_start(day, timezone)
    assert first == pd.Timestamp(start, tz="UTC")
    starts = slot_starts(first, day_start(day + timedelta(days=1), timezone))
    assert slot_of_day(starts, timezone).tolist() == slots


def test_seconds_and_instants_are_inverse_to_the_microsecond():
    instants = pd.to_datetime(["2024-01-01 00:00:00.000001", None], utc=True)
    np.testing.assert_array_equal(seconds_since(instants), [1_704_067_200.000001, np.nan])
    assert instants_after(seconds_since(instants)).tolist() == instants.tolist()
    assert seconds_since(instants, pd.Timestamp("2024-01-01 00:01", tz="UTC"))[0] == pytest.approx(-59.999999)
