"""Times in two columns, mislabelled zones, and places and ids that are not plain numbers."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ems_features.errors import InputError
from ems_features.ingest.parsing.places import parse_points, to_degrees, to_lon_lat, to_map_units
from ems_features.ingest.parsing.times import parse_times
from ems_features.ingest.parsing.values import to_ids
from ems_features.ingest.settings import CallSettings
from ems_features.ingest.sources.calls import read_calls


@pytest.fixture
def read(tmp_path):
    def read(text, timezone="UTC", **settings):
        (tmp_path / "calls.csv").write_text(text, encoding="utf-8")
        return read_calls(CallSettings(path=tmp_path, **settings), timezone=timezone)

    return read


def parse(cells, **options):
    times = parse_times(pa.array(cells), timezone="America/Chicago", is_day_first=lambda: True, **options)
    return times.earlier.tolist()


@pytest.mark.parametrize(
    "cell",
    [
        "20240325 0930",
        "20240325T093000",
        202403250930,
        "2024-03-25 0930",
        "25/03/24 09h30",
        "25MAR2024:09:30:00",
        "2024 Mar 25 09:30:00 AM",
        "March 25th, 2024 at 9:30 am",
        "Mon Mar 25 09:30:00 CDT 2024",
        "09:30 25/03/2024",
        "2024年3月25日 9:30",
    ],
)
def test_more_spellings_of_one_instant(cell):
    assert parse([cell]) == [datetime(2024, 3, 25, 14, 30)]


def test_a_two_digit_year_comes_first_where_the_days_show_it():
    days = [time.date().isoformat() for time in parse([f"24-03-{day} 10:00" for day in (25, 26, 27)])]
    assert days == ["2024-03-25", "2024-03-26", "2024-03-27"]
    assert [time.year for time in parse([f"{day}-03-24 10:00" for day in (25, 26, 27)])] == [2024] * 3


@pytest.mark.parametrize(
    "cell",
    ["2024-03-25T09:30Z", "2024-03-25 09:30+02:00", 1711359000, datetime(2024, 3, 25, 9, 30, tzinfo=UTC)],
)
def test_a_wrong_zone_label_can_be_ignored(cell):
    assert parse([cell], ignore_offsets=True) == [datetime(2024, 3, 25, 14, 30)]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Date,Time", "25/03/2024,9:30 AM"),
        ("DateOfCall,TimeOfCall", "25-Mar-24,09:30:00"),
        ("incident_date,incident_time", "20240325,930"),
        ("Call Date,Call Time", "2024-03-25T00:00:00.000,1899-12-30 09:30:00"),
        ("date,call_time", "45376,0.395833333"),
        ("date,time", "2024-03-24,2024-03-25 09:30"),
    ],
)
def test_obvious_dates_and_times_pair_up(read, header, cells):
    calls = read(f"{header},lon,lat\n{cells},4,50\n").table.calls
    assert calls["received_at"].tolist() == [pd.Timestamp("2024-03-25 09:30Z")]


def test_two_columns_can_be_named_and_hours_alone_are_not_minutes(read):
    columns = {"received_at": ["Tag", "Uhr"]}
    calls = read("Tag,Uhr,lon,lat\n04.03.2024,09.30,4,50\n", columns=columns).table.calls
    assert calls["received_at"].tolist() == [pd.Timestamp("2024-03-04 09:30Z")]
    with pytest.raises(InputError, match="'Tag' with 'Uhr' is not a date with a time"):
        read("Tag,Uhr,lon,lat\n04.03.2024,14,4,50\n", columns=columns)
    with pytest.raises(InputError, match="as only a time may"):
        read("Tag,Uhr,lon,lat\n04.03.2024,14,4,50\n", columns={"id": ["Tag", "Uhr"]})


def test_a_time_of_day_takes_the_call_s_date_and_rolls_over_midnight(read):
    text = (
        "received,on_scene,lon,lat\n"
        "2024-03-08 10:00,09:59,4,50\n"
        "2024-03-09 23:55,00:07,4,50\n"
        "2024-03-10 01:55,03:05,4,50\n"  # the clocks go forward
        "2024-03-11 20:00,20:08,4,50\n"
    )
    calls = read(text, timezone="America/Chicago").table.calls
    np.testing.assert_array_equal(calls["recorded_response_s"], [np.nan, 720, 600, 480])


def test_times_taken_are_not_read_as_times_of_day(read):
    rows = "".join(f"2024-03-08 {hour}:00,00:07:30,4,50\n" for hour in (10, 15, 23))
    result = read("received,on_scene,lon,lat\n" + rows)
    assert result.table.calls["recorded_response_s"].isna().all()
    assert "was left empty (3 rows)" in result.counts["notes"].item()


def test_rows_with_neither_date_nor_time_cost_only_themselves(read):
    result = read('date,time,on_scene,location\n(d),(h),(h),\n,,,x\n2024-03-25,14:30,14:38,"(36.1, -86.7)"\n')
    assert (result.table.calls["recorded_response_s"].item(), result.rejected["line"].tolist()) == (
        480,
        [2, 3],
    )


def test_angles():
    west = ["86.78W", "W 86.78", "86°46'48\"W", "86 46 48 w", "-86° 46.8′", "86:46:48W", "(86.78)", "86,78-"]
    assert to_degrees(pa.array(west), "EW") == pytest.approx([-86.78] * len(west))
    assert np.isnan(to_degrees(pa.array(["36.1N", "86°61'W", "-86.7E", "86.5 30", "west", None]), "EW")).all()


@pytest.mark.parametrize(
    "cell",
    [
        "36.16N 86.78W",
        "86°46'48\"W, 36°09'36\"N",
        "N36.16 W86.78",
        "MULTIPOINT (-86.78 36.16)",
        "36,16; -86,78",
        "SRID=4326;POINT(-86.78 36.16)",
    ],
)
def test_pairs_in_one_cell(cell):
    assert np.ravel(parse_points(pa.array([cell]), None)) == pytest.approx([-86.78, 36.16])


def test_thousands_marks_in_projected_coordinates():
    assert to_map_units(pa.array(["532,350", "1,532,350", "532,350.5", "532 350"])).tolist() == [
        532_350,
        1_532_350,
        532_350.5,
        532_350,
    ]
    assert to_map_units(pa.array(["532.350", "532.350,5"], "large_string")).tolist() == [532_350, 532_350.5]
    np.testing.assert_array_equal(to_map_units(pa.array(["532,350", "1532,5"])), [np.nan, 1532.5])


def test_gcj02_against_the_coordtransform_library_s_example():
    lon, lat = to_lon_lat(np.array([116.41024449916938, 4]), np.array([39.91640428150164, 50]), "GCJ-02")
    assert [*lon, *lat] == pytest.approx([116.404, 4, 39.915, 50], abs=1e-7)


def test_swapped_and_far_places_are_named_without_roads(read):
    places = ["-86.7,36.1", "-86.8,36.2", "-86.6,36.1", "36.1,-86.7", "86.7,36.1"]
    text = "time,lon,lat\n" + "".join(f"2024-03-25 10:00,{place}\n" for place in places)
    result = read(text)
    assert result.rejected["line"].item() == 5
    assert "swapped" in result.rejected["reason"].item()
    assert "over 500 km from most others (1 row)" in result.counts["notes"].item()


def test_a_column_of_longitude_then_latitude(read):
    for cell, settings in (("(-122.4 37.7)", {}), ("(-86.7 37.7)", {"swap_axes": True})):
        assert read(f"time,point\n2024-03-25 10:00,{cell}\n", **settings).table.calls["lat"].item() == 37.7


def test_an_id_with_an_exponent_is_restored_only_if_it_is_whole():
    ids = pa.array(["1.202E+03", "1.202000e+03", "2.01E+11", "1.25E+01", "A+1"])
    assert to_ids(ids).to_pylist() == ["1202", "1202", "2.01E+11", "1.25E+01", "A+1"]
