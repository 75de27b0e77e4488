"""Times as they are written."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

from ems_features.ingest.parsing.times import parse_times

ZONE = "America/Chicago"


def parse(cells, *, day_first=False):
    return parse_times(pa.array(cells), timezone=ZONE, is_day_first=lambda: day_first)


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-25 14:30:00",
        " 2024-03-25T14:30",
        "2024-03-25T19:30:00.000000000Z",
        "2024-03-25 19:30:00 UTC",
        "2024-03-26T01:00:00+05:30",
        "2024-03-25 14:30:00-05",
        "2024-03-25 14:30:00 CDT",
        "03/25/2024 02:30:00 PM",
        "3/25/24 2:30\u202fpm",
        "03/25/2024 07:30:00 PM +0000",
        "25-MAR-24 14:30",
        "Monday, March 25, 2024 2:30 PM",
        "20240325143000",
        20240325143000,
        "1711395000",
        1711395000,
        1711395000000,
        1711395000000000000,
        45376.604166667,
        datetime(2024, 3, 25, 14, 30),
        datetime(2024, 3, 25, 19, 30, tzinfo=UTC),
    ],
)
def test_spellings_of_one_instant(cell):
    assert parse([cell, None]).earlier.tolist() == [datetime(2024, 3, 25, 19, 30), None]


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-25",
        "14:30:00",
        "2023-02-29 10:00",
        "2024-13-01 10:00",
        "2024-03-25 25:00",
        "2024-03-25 14:30 AM",
        "2024-03-25 14:30 IST",
        "1900-01-01 00:00:00",
        "9999-12-31 23:59:59",
        "0",
        "45376",
        "1e300",
        "soon",
        "",
    ],
)
def test_what_is_no_instant_is_not_guessed(cell):
    assert np.isnat(parse([cell]).earlier).all()


def test_noon_midnight_and_hour_24():
    times = parse(["1/1/2024 12:05 AM Z", "1/1/2024 12:05 PM Z", "2024-01-31T24:05:00Z"]).earlier
    assert times.tolist() == [
        datetime(2024, 1, 1, 0, 5),
        datetime(2024, 1, 1, 12, 5),
        datetime(2024, 2, 1, 0, 5),
    ]


def test_clock_changes():
    times = parse(["2024-03-10 02:30", "2024-11-03 01:30"])
    assert times.earlier.tolist() == [datetime(2024, 3, 10, 8, 30), datetime(2024, 11, 3, 6, 30)]
    assert times.later.tolist() == [datetime(2024, 3, 10, 8, 30), datetime(2024, 11, 3, 7, 30)]


def test_mixed_formats_agree_with_the_standard_library():
    rng = np.random.default_rng(0)
    formats = ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %I:%M:%S %p", "%d.%m.%y %H:%M:%S", "%d %b %Y %H:%M:%S.%f"]
    clocks = [datetime(2015, 1, 1) + timedelta(seconds=int(s)) for s in rng.integers(0, 3e8, 5000)]
    cells = [clock.strftime(formats[rng.integers(4)]) for clock in clocks]
    expected = [clock.replace(tzinfo=ZoneInfo(ZONE)).astimezone(UTC).replace(tzinfo=None) for clock in clocks]
    assert parse(cells, day_first=True).earlier.tolist() == expected
