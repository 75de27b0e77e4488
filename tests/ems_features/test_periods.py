import numpy as np
import pandas as pd
import pytest

from ems_features.periods import period_index, week_shares, week_table
from ems_features.road_speeds import SpeedSettings

NAMES = ("weekday 06:30-19", "weekday 19-06:30", "weekend")


def test_periods_follow_the_local_clock_across_its_change():
    instants = pd.date_range("2024-03-25", "2024-04-08", freq="10min", tz="UTC")
    expected = [
        2 if local.weekday() > 4 else 0 if (6, 30) <= (local.hour, local.minute) < (19, 0) else 1
        for local in instants.tz_convert("Europe/Berlin")
    ]
    assert period_index(instants, "Europe/Berlin", NAMES).tolist() == expected
    assert not period_index(pd.Series(instants), "Europe/Berlin", ["all"]).any()


def test_a_weekend_may_fall_on_other_days():
    assert week_table(["Sun-Thu", "Fri", "Sat"])[:, 0].tolist() == [0, 0, 0, 0, 1, 2, 0]


def test_shares_of_the_week():
    np.testing.assert_allclose(week_shares(NAMES) * 168, [62.5, 57.5, 48])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["weekday", "weekend 00-23:30"], "No period holds Sat 23:30"),
        (["daily", "weekend 07-08"], "'daily' and 'weekend 07-08' overlap"),
        (["daily 07:15-07:15"], "is not a period"),
        (["rush"], "is not a period"),
        ([], "No period holds Mon 00:00"),
    ],
)
def test_periods_must_hold_the_week_exactly_once(names, message):
    with pytest.raises(ValueError, match=message):
        SpeedSettings(periods=names)


def test_a_missing_time_is_refused():
    with pytest.raises(ValueError, match="missing time"):
        period_index(pd.DatetimeIndex([None], tz="UTC"), "UTC", NAMES)
