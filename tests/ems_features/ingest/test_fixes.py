"""Traces to fixes, and finding an input's files."""

import pandas as pd
import pytest

from ems_features.errors import InputError
from ems_features.ingest.settings import GpsSettings
from ems_features.ingest.sources.gps import read_fixes


def test_fixes_are_sorted_merged_and_kept_off_the_map(tmp_path):
    pd.DataFrame(
        {
            "cab": pd.Categorical(["b", "a", "a", "a", None, "a"]),
            "epoch": [1_700_000_000 + s for s in (0, 60, 0, 60, 0, 120)],
            "lon": [1.0, 100.0, 3.0, 4.0, 5.0, None],
            "lat": 50.0,
            "busy": [1.0, 0.0, 1.0, 1.0, None, 1.0],
        }
    ).to_parquet(tmp_path / "gps.parquet")
    result = read_fixes(GpsSettings(path=tmp_path, columns={"status": "busy"}, on_mission=["1"]))
    assert result.table[["vehicle_id", "lon", "on_mission"]].to_numpy().tolist() == [
        ["a", 3, True],
        ["a", 100, False],
        ["b", 1, True],
    ]
    assert result.counts.iloc[0, 2:7].tolist() == [6, 3, 1, 0, 2]
    assert result.rejected["line"].tolist() == [5, 6]
    assert '"lon": 5.0' in result.rejected["raw"][0]
    with pytest.raises(InputError, match=r"No fix has a status in `gps\.on_mission`"):
        read_fixes(GpsSettings(path=tmp_path, columns={"status": "busy"}, on_mission=["yes"]))


def test_a_trace_runs_on_through_the_repeated_hour(tmp_path):
    clocks = ["00:50", "01:10", "01:30", "01:50", "01:10", "01:30", "01:50", "02:10"]
    rows = [f"{unit},2024-11-03 {clock},1,2\n" for clock in clocks for unit in "ab"]
    (tmp_path / "gps.csv").write_text("unit,time,lon,lat\n" + "".join(rows))
    fixes = read_fixes(GpsSettings(path=tmp_path / "gps.csv"), timezone="America/Chicago").table
    assert fixes["recorded_at"].tolist() == 2 * list(
        pd.date_range("2024-11-03 05:50Z", periods=8, freq="20min")
    )


def test_a_file_is_one_vehicle_only_if_no_column_could_say_otherwise(tmp_path):
    (tmp_path / "m1.csv").write_text("time,lon,lat\n1700000000,1,2\n")
    assert read_fixes(GpsSettings(path=tmp_path)).table["vehicle_id"].tolist() == ["m1"]
    (tmp_path / "m2.csv").write_text("wagen,time,lon,lat\n7,1700000000,1,2\n")
    with pytest.raises(InputError, match=r"gps\.columns\.vehicle_id"):
        read_fixes(GpsSettings(path=tmp_path))
    fixes = read_fixes(GpsSettings(path=tmp_path, columns={"vehicle_id": ""})).table
    assert fixes["vehicle_id"].tolist() == ["m1", "m2"]


def test_folders_and_globs(tmp_path):
    root = tmp_path / "traces [new]"
    for name in ["2024/b.csv", "a.CSV", ".hidden.csv", "README.txt", "map.png"]:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("time,lon,lat\n1700000000,1,2\n")
    assert read_fixes(GpsSettings(path=root)).counts["file"].tolist() == ["2024/b.csv", "a.CSV"]
    assert read_fixes(GpsSettings(path=root / "**" / "*.csv")).counts["file"].tolist() == ["2024/b.csv"]
    for missing in ["c.csv", "*.parquet", "gone/c.csv"]:
        with pytest.raises(InputError, match=r"Correct `gps\.path`"):
            read_fixes(GpsSettings(path=root / missing))


@pytest.mark.parametrize("name", ["gps.parquet", "gps.gpkg", "gps.csv.gz", "gps.geojson"])
def test_a_damaged_file_is_named(tmp_path, name):
    (tmp_path / name).write_bytes(b"\x01\x02 not what the ending says")
    with pytest.raises(InputError, match=name):
        read_fixes(GpsSettings(path=tmp_path / name))


def test_the_later_file_corrects_a_fix(tmp_path):
    for name, lon in [("day2.csv", 1), ("day10.csv", 3), ("day2_fixed.csv", 2)]:
        (tmp_path / name).write_text(f"unit,time,lon,lat\na,1700000000,{lon},2\n")
    result = read_fixes(GpsSettings(path=tmp_path))
    assert result.table["lon"].tolist() == [3]
    assert result.counts["rows_merged"].tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    "exports",
    [
        [(0, 4), (4, 8)],  # split where the clocks go back
        [(0, 2), (2, 4), (4, 6), (6, 8)],
        [(0, 4), (0, 8)],
        [(0, 8), (0, 4)],
        [(0, 8), (1, 4), (4, 7)],
        [(0, 6), (2, 8), (0, 8)],
    ],
)
def test_exports_that_split_or_repeat_the_repeated_hour_double_no_fix(tmp_path, exports):
    clocks = ["00:50", "01:10", "01:30", "01:50", "01:10", "01:30", "01:50", "02:10"]
    rows = [f"a,2024-11-03 {clock},{place},2\n" for place, clock in enumerate(clocks, start=1)]
    for number, (first, end) in enumerate(exports):
        (tmp_path / f"{number}.csv").write_text("unit,time,lon,lat\n" + "".join(rows[first:end]))
    assert read_fixes(GpsSettings(path=tmp_path), timezone="America/Chicago").table["lon"].tolist() == list(
        range(1, 9)
    )
