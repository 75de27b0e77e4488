"""Reading pairs of places."""

import pandas as pd
import pytest

from ems_features.errors import InputError
from ems_features.ingest.settings import SourceSettings
from ems_features.ingest.sources.pairs import read_pairs

HEADER = "from_lon,from_lat,to_lon,to_lat,depart_at\n"


@pytest.fixture
def read(tmp_path):
    def call(text, **settings):
        (tmp_path / "pairs.csv").write_text(text)
        return read_pairs(SourceSettings(path=tmp_path / "pairs.csv", **settings), timezone="America/Chicago")

    return call


def test_local_zoned_and_epoch_times_agree(read):
    times = ["2024-03-25 09:30", "2024-03-25T14:30:00Z", "2024-03-25T15:30:00+01:00", "1711377000"]
    pairs = read(HEADER + "".join(f"1,2,3,4,{time}\n" for time in times)).pairs
    assert set(pairs["depart_at"]) == {pd.Timestamp("2024-03-25 14:30Z")}


def test_bad_rows_keep_their_place_and_get_a_reason(read):
    rows = ["1,2,3,4,soon", "1,2,3", "0,0,3,4,1711377000", "1,2,,4,1711377000", "1.50,2,3,4,1711377000"]
    file = read(HEADER + "\n".join(rows))
    assert file.cells["from_lon"].to_pylist() == ["1", "1,2,3", "0", "1", "1.50"]
    assert list(file.pairs["line"]) == [2, 3, 4, 5, 6]
    *reasons, last = file.pairs["reason"]
    for reason, cause in zip(reasons, ["departure", "fields", "origin's", "destination's"], strict=True):
        assert cause in reason
    assert pd.isna(last)


def test_an_ambiguous_date_is_not_guessed(read):
    text = HEADER + "1,2,3,4,04/07/2020 10:00\n"
    with pytest.raises(InputError, match="--day-first"):
        read(text)
    assert read(text, day_first=True).pairs["depart_at"][0].month == 7
    assert read(text + "1,2,3,4,04/13/2020 10:00\n").pairs["depart_at"][0].month == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("from_lon,from_lat,to_lon,when\n", "no column to_lat, depart_at"),
        ("to_lon," + HEADER + "9,1,2,3,4,1711377000\n", "several columns named 'to_lon'"),
    ],
)
def test_a_file_without_its_columns_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_two_tables_joined_in_one_file_are_refused(read):
    other = "depart_at,from_lon,from_lat,to_lon,to_lat\n1711377000,1,2,3,4\n"
    with pytest.raises(InputError, match="several tables"):
        read(f"{HEADER}1,2,3,4,1711377000\n{other}")
