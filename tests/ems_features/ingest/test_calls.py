"""Dispatch rows to calls."""

import geopandas as gpd
import pandas as pd
import pytest
from shapely import LineString

from ems_features.errors import InputError
from ems_features.ingest.settings import CallSettings
from ems_features.ingest.sources.calls import read_calls

FATES = ["rows_read", "rows_kept", "rows_merged", "rows_filtered", "rows_rejected"]


@pytest.fixture
def read(tmp_path):
    def read(*files, roads=None, **settings):
        for number, text in enumerate(files):
            (tmp_path / f"{number}.csv").write_text(text)
        return read_calls(CallSettings(path=tmp_path, **settings), timezone="America/Chicago", roads=roads)

    return read


def test_unit_rows_make_one_call_and_every_row_is_counted(read):
    result = read(
        "Call Number,Unit,Type,Priority,Received,On Scene,Location\n"
        '007,M1,ems,2,2024-06-01 10:00,2024-06-01 10:09,"(36.1, -86.7)"\n'
        '007,M2,EMS,3.0,2024-06-01 10:00,2024-06-01 10:06,"(36.1, -86.7)"\n'
        '007,M2,EMS,3.0,2024-06-01 10:00,2024-06-01 10:06,"(36.1, -86.7)"\n'
        '008,E1,fire,3,2024-06-01 10:30,,"(36.1, -86.7)"\n'
        "009,M1,ems,9,2024-06-01 09:00,2024-06-01 08:00,POINT (-86.6 36.2)\n"
        '010,M1,ems,2,never,,"(36.1, -86.7)"\n',
        keep={"type": "ems"},
        priorities=[3, 2],
        critical=[3],
    )
    calls, units = result.table
    assert calls[["call_id", "lon", "lat", "priority_rank", "is_critical"]].to_numpy().tolist() == [
        ["009", -86.6, 36.2, 2, False],
        ["007", -86.7, 36.1, 0, True],
    ]
    assert calls["received_at"][1] == pd.Timestamp("2024-06-01 15:00Z")
    assert calls["recorded_response_s"].fillna(-1).tolist() == [-1, 360]
    assert units[["unit_id", "response_seq"]].to_numpy().tolist() == [["M1", 0], ["M1", 0], ["M2", 1]]
    assert result.counts[FATES].to_numpy().tolist() == [[6, 2, 2, 1, 1]]
    assert result.rejected["line"].tolist() == [7]
    assert "before the call" in result.counts["notes"].item()


def test_without_ids_only_equal_rows_merge_and_ids_stay(read):
    first = "time,lon,lat,note\n2024-06-01 10:00,1,2,fall\n2024-06-01 10:00,1,2,burn\n"
    overlap = "NOTE,lat,lon,time\nburn,2,1,2024-06-01 10:00\ncut,2,1,2024-06-01 09:00\n"
    before = read(first).table.calls["call_id"].tolist()
    result = read(first, overlap)
    assert len(set(before)) == 2
    assert result.table.calls["call_id"].tolist()[1:] == before
    assert result.counts[FATES].to_numpy().tolist() == [[2, 1, 1, 0, 0], [2, 2, 0, 0, 0]]


def test_a_reused_or_rounded_id_does_not_merge_different_calls(read):
    result = read(
        "id,time,lon,lat\n1,2023-01-01 10:00,1,2\n1,2024-01-01 10:00,1,2\n1,2024-01-01 11:00,1.1,2\n"
        "2.01E+11,2024-02-01 10:00,1,2\n2.01E+11,2024-02-01 10:01,1,2\n"
    )
    ids = result.table.calls["call_id"].tolist()
    assert ids[:3] == ["1", "1#2", "1#3"]
    assert len(set(ids)) == 5


@pytest.mark.parametrize(
    ("received", "on_scene", "received_utc"),
    [("01:10", "01:20", "06:10"), ("01:55", "01:05", "06:55"), ("01:55", "02:05", "07:55")],
)
def test_the_repeated_hour_is_read_for_the_shortest_timeline(read, received, on_scene, received_utc):
    calls = read(f"received,on_scene,lon,lat\n2024-11-03 {received},2024-11-03 {on_scene},1,2\n").table.calls
    assert calls["received_at"].item() == pd.Timestamp(f"2024-11-03 {received_utc}Z")
    assert calls["recorded_response_s"].item() == 600


def test_date_order_comes_from_the_setting_the_file_or_its_neighbours(read):
    unclear = "time,lon,lat\n04/07/2020 10:00,1,2\n"
    with pytest.raises(InputError, match=r"calls\.day_first"):
        read(unclear)
    assert read(unclear, day_first=False).table.calls["received_at"][0].month == 4
    assert read(unclear + "13/07/2020 10:00,1,2\n").table.calls["received_at"][0].month == 7
    with pytest.raises(InputError, match="both day first and month first"):
        read(unclear + "13/07/2020 10:00,1,2\n07/14/2020 10:00,1,2\n")
    assert read(unclear, unclear.replace("04/07", "04/25")).table.calls["received_at"][0].day == 7


def test_the_input_may_have_its_own_zone_and_crs(read):
    result = read("time,x,y\n2024-06-01 10:00,500000,0\n", crs="EPSG:32631", timezone="Asia/Qatar")
    call = result.table.calls.iloc[0]
    assert (call["lon"], call["lat"]) == pytest.approx((3, 0))
    assert call["received_at"] == pd.Timestamp("2024-06-01 07:00Z")


def test_only_calls_absurdly_far_from_the_roads_are_rejected(read):
    roads = gpd.GeoDataFrame(geometry=[LineString([(10, 50), (12, 50)])], crs=4326)
    places = ["11,50.15", "11,50.2", "50,11", "-11,50"]  # 17 km, 22 km, swapped, a lost sign
    result = read("time,lon,lat\n" + "".join(f"2024-06-01 10:00,{place}\n" for place in places), roads=roads)
    assert result.table.calls["lat"].tolist() == [50.15]
    assert ["swapped" in reason for reason in result.rejected["reason"]] == [False, True, False]


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("when,lon,lat\n2024-06-01 10:00,1,2\n", {}, r"calls\.columns\.received_at.*when, lon, lat"),
        ("time,lon,lat\n2024-06-01 10:00,1,2\n", {"critical": ["A"]}, r"calls\.columns\.priority"),
        ("time,lon,lat\n2024-06-01,1,2\n", {}, "not a date with a time of day"),
    ],
)
def test_refusals(read, text, settings, message):
    with pytest.raises(InputError, match=message):
        read(text, **settings)


def test_a_destination_is_read_only_if_it_is_mapped(read):
    text = "time,lon,lat,destination\n2024-06-01 10:00,-86.7,36.1,St Mary\n"
    assert read(text).table.unit_responses["destination"].isna().all()
    mapped = read(text, columns={"destination": "destination"})
    assert mapped.table.unit_responses["destination"].tolist() == ["St Mary"]


def test_an_unusable_unit_place_is_left_empty_and_its_row_stays(read):
    cells = ["-86.75,36.15", ",", "0,0", "depot,36.1", "36.15,-86.75", "-86.75,136"]
    rows = "".join(f"2024-06-01 10:0{n},-86.7,36.1,{cell}\n" for n, cell in enumerate(cells))
    result = read("time,lon,lat,unit_lon,unit_lat\n" + rows)
    places = result.table.unit_responses[["unit_lon", "unit_lat"]]
    assert places.fillna(0).to_numpy().tolist() == [[-86.75, 36.15]] + [[0, 0]] * 5
    assert "not a usable place, and was left empty (3 rows)" in result.counts["notes"].item()
    assert "far from the call" in result.counts["notes"].item()


def test_a_unit_place_is_in_the_files_coordinate_system_and_may_be_one_column(read):
    result = read(
        "time,x,y,avl\n2024-06-01 10:00,500100,4000100,POINT (500000 4000000)\n",
        crs="EPSG:32616",
        columns={"unit_lon": "avl", "unit_lat": "avl"},
    )
    # An easting of 500 km is the zone's central meridian.
    place = result.table.unit_responses.loc[0, ["unit_lon", "unit_lat"]].tolist()
    assert place == pytest.approx([-87, 36.1447], abs=1e-4)
