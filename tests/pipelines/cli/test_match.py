"""`ems match` on one straight street, where every row can be worked out on paper."""

import subprocess
import sys

import pandas as pd
import pytest

ROADS = """road_id,wkt
long,"LINESTRING (14 50, 14.004 50, 14.008 50)"
side,"LINESTRING (14.004 50, 14.004 50.004)"
"last, east","LINESTRING (14.008 50, 14.012 50)"
"""
# Steady motion east, 0.001° every 10 s from 2024-02-29 23:59:00 UTC.
FIXES = "vehicle_id,time,lon,lat\n" + "".join(
    f"m1,{1709251140 + 10 * step},{14.001 + step / 1000:.3f},50.00005\n" for step in range(0, 11, 2)
)
ROWS = [
    ["m1", "m1@2024-02-29T23:59:00Z", 0, "long", "2024-02-29T23:59:00.000Z", "2024-03-01T00:00:10.000Z"],
    [
        "m1",
        "m1@2024-02-29T23:59:00Z",
        1,
        "last, east",
        "2024-03-01T00:00:10.000Z",
        "2024-03-01T00:00:40.000Z",
    ],
]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "roads.csv").write_text(ROADS)
    (tmp_path / "gps.csv").write_text(FIXES)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def match(ems, folder):
    return lambda *more: ems(
        "match", "--roads", "roads.csv", "--gps", "gps.csv", "--output", "out.csv", *more
    )


@pytest.mark.parametrize("method", ["hmm", "geometric"])
def test_writes_a_row_per_source_road(match, method):
    assert match("--method", method)[:2] == (0, "")
    rows = pd.read_csv("out.csv")
    assert list(rows) == ["vehicle_id", "trip_id", "seq", "road_id", "entered_at", "left_at"]
    assert rows.to_numpy().tolist() == ROWS


def test_accounts_for_every_fix(match, folder):
    more = "m2,2024-03-01T09:00:00.25+01:00,14.1,50\nm1,never,14,50\nm1,1709251140,14.001,50.00005\n"
    (folder / "gps.csv").write_text(FIXES + more)
    err = match("--fixes-output", "fixes.csv").err
    assert "Fixes: 9 rows read; 7 kept, 1 merged, 0 filtered, 1 rejected" in err
    assert "gps.csv, line 9" in err
    assert "unmatched: 1 off_map" in err
    fixes = pd.read_csv("fixes.csv")
    assert list(fixes["road_id"][:6]) == ["long"] * 4 + ["last, east"] * 2
    assert list(fixes["distance_m"][:6]) == [5.6] * 6
    assert fixes.iloc[6].dropna().drop("trip_id").tolist() == ["m2", "2024-03-01T08:00:00.250Z", "off_map"]


def test_ids_that_begin_like_formulas_stay_text(match, folder):
    (folder / "roads.csv").write_text(ROADS.replace("long", "=long").replace('"last, east"', "-7"))
    (folder / "gps.csv").write_text(FIXES.replace("m1", "-1"))
    match("--fixes-output", "fixes.csv", "--roads-output", "ids.csv")
    for name in ("out.csv", "fixes.csv", "ids.csv"):
        assert set(pd.read_csv(name)["road_id"]) - {"side"} == {"'=long", "-7"}
    assert (folder / "out.csv").read_text().splitlines()[1].startswith("-1,'-1@2024")


def test_a_single_fix_gives_only_the_header(match, folder):
    (folder / "gps.csv").write_text("\n".join(FIXES.splitlines()[:2]))
    assert match().code == 0
    assert (folder / "out.csv").read_text() == "vehicle_id,trip_id,seq,road_id,entered_at,left_at\n"


def test_roads_without_ids_can_be_joined_to_their_lines(match):
    pd.read_csv("roads.csv")[["wkt"]].to_csv("roads.csv", index=False)
    match("--roads-output", "ids.csv")
    lines = pd.read_csv("out.csv").merge(pd.read_csv("ids.csv"))["geometry"]
    assert list(lines) == ["LINESTRING (14 50, 14.004 50, 14.008 50)", "LINESTRING (14.008 50, 14.012 50)"]


def test_takes_columns_from_set_or_from_a_config(ems, match, folder):
    (folder / "gps.csv").write_text(FIXES.replace("vehicle_id", "wagon"))
    assert match().code == 2
    assert match("--set", "gps.columns.vehicle_id=wagon").code == 0
    (folder / "ems.toml").write_text(
        'timezone = "Europe/Prague"\nroads.path = "roads.csv"\nfleet.ambulances = [2]\n'
        '[gps]\npath = "gps.csv"\ncolumns.vehicle_id = "wagon"\n'
    )
    assert ems("match", "-c", "ems.toml", "--output", "again.csv").code == 0
    assert pd.read_csv("again.csv").to_numpy().tolist() == pd.read_csv("out.csv").to_numpy().tolist() == ROWS


@pytest.mark.parametrize(
    ("fixes", "more", "message"),
    [
        (FIXES.replace("lon,lat", "lat,lon"), (), "longitude and latitude swapped"),
        (FIXES.replace(",50.", ",52."), (), "nowhere near the roads"),
        (FIXES, ("--set", "matching.gps_eror_m=3"), "matching.gps_eror_m"),
        (FIXES, ("--fixes-output", "gps.csv"), "it is an input"),
        (FIXES, ("--fixes-output", "fixes.gpkg"), "ends in .csv"),
        (FIXES, ("--fixes-output", "missing/fixes.csv"), "Cannot write missing/fixes.csv"),
    ],
    ids=["swapped", "elsewhere", "misspelt", "overwriting", "format", "folder"],
)
def test_a_mistake_is_explained_and_leaves_the_files_alone(match, folder, fixes, more, message):
    (folder / "gps.csv").write_text(fixes)
    (folder / "out.csv").write_text("earlier")
    result = match(*more)
    assert result.code == 2
    assert message in result.err
    assert (folder / "out.csv").read_text() == "earlier"
    assert sorted(path.name for path in folder.iterdir()) == ["gps.csv", "out.csv", "roads.csv"]


@pytest.mark.slow
def test_imports_neither_dagster_nor_torch():
    code = "import sys, pipelines.cli.app, pipelines.cli.match; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"dagster", "torch", "sklearn", "duckdb"} & set(modules.split())
