"""`ems export` on a store of a few rows, read back as a user would."""

import json
import resource
import shutil
import subprocess
import sys
from contextlib import contextmanager

import duckdb
import geopandas as gpd
import pandas as pd
import pyogrio
import pytest

from warehouse.store import Store

GEOGRAPHIC = [".parquet", ".geoparquet", ".gpkg", ".geojson"]
LINES = ["LINESTRING (-122.4 37.7, -122.5 37.8)", "LINESTRING (-122.5 37.8, -122.6 37.9)"]
CELL = "POLYGON ((-123 37, -122 37, -122 38, -123 37))"
ROWS = f"""
    INSERT INTO calls BY NAME SELECT *, 'z' AS zone_id, 0 AS priority_rank, true AS is_critical FROM (VALUES
        ('=1+1', TIMESTAMPTZ '2024-11-03 01:30:00-07', -122.123456789012, 37.75, '-5', 61.5),
        ('-7', TIMESTAMPTZ '2024-11-03 01:30:00.25-08', -122.5, 37.5, NULL, NULL)
    ) AS given(call_id, received_at, lon, lat, priority, recorded_response_s);
    INSERT INTO road_segments VALUES (0, 'a', 0, 1, 'x', 9, 30, 1, true, '{LINES[0]}'),
        (1, 'a', 1, 2, 'x', 9, 30, NULL, true, '{LINES[1]}');
    INSERT INTO road_priorities (segment_id, basis, observations)
    VALUES (1, 'b', 0), (9, 'b', 0), (0, 'b', 0);
    INSERT INTO zones VALUES ('z', -122.3, 37.3, 0, '{CELL}');
    INSERT INTO stations VALUES ('s', 'One', -122.25, 37.25);
    INSERT INTO station_plans VALUES ('p', 1, 's', 1);
    INSERT INTO call_stations VALUES ('-7', 's', 1, 1);
    INSERT INTO policies VALUES ('p', 1, 'w', '[2]', [-1.5, 2]), ('p', 1, 'none', '[0]', []);
    INSERT INTO table_versions BY NAME
    SELECT *, 'x' AS stage, 0 AS row_count, '' AS content_hash, '' AS fingerprint, '' AS basis,
        true AS is_stale
    FROM (VALUES ('road_priorities', false), ('unit_responses', false), ('policies', true))
        AS given(table_name, is_held);
    CREATE TABLE "my ""odd"" table" AS
    SELECT 1.5 AS "=sum", INTERVAL 1 HOUR AS wait, [1] AS list, 1 AS lon, 2 AS lat;
    CREATE TABLE many AS SELECT md5(range::VARCHAR) AS text, 1.0 AS lon, 2.0 AS lat FROM range(2000);
"""


@pytest.fixture(scope="module")
def region(tmp_path_factory):
    folder = tmp_path_factory.mktemp("region")
    store = Store(folder / "store")
    store.prepare()
    with duckdb.connect(store.publish().resolve()) as connection:
        connection.execute(ROWS)
    (folder / "ems.toml").write_text(
        'timezone = "UTC"\ncalls.path = "calls.csv"\ngps.path = "gps"\npois.path = "pois/*.csv"'
    )
    return folder


@pytest.fixture
def export(ems, region, tmp_path):
    return lambda table, file: ems("export", table, tmp_path / file, "-c", region)


@pytest.fixture
def exported(export, tmp_path):
    def call(table, ending):
        result = export(table, f"out{ending}")
        assert (result.code, result.out) == (0, ""), result.err
        frame = (gpd.read_parquet if "parquet" in ending else gpd.read_file)(tmp_path / f"out{ending}")
        assert frame.crs.to_epsg() == 4326
        return frame

    return call


@pytest.mark.parametrize("ending", GEOGRAPHIC)
def test_points_times_text_and_nulls_come_back(exported, ending):
    calls = exported("calls", ending)
    assert calls.geometry.x.tolist() == calls["lon"].tolist() == [-122.123456789012, -122.5]
    assert calls.geometry.y.tolist() == [37.75, 37.5]
    instants = pd.to_datetime(["2024-11-03T08:30:00.00Z", "2024-11-03T09:30:00.25Z"])
    assert calls["received_at"].tolist() == instants.tolist()
    assert calls["call_id"].tolist() == ["=1+1", "-7"]
    assert calls[["priority", "recorded_response_s"]].isna().to_numpy().tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize("ending", [".parquet", ".gpkg", ".geojson"])
@pytest.mark.parametrize(
    ("table", "places"),
    [
        ("road_segments", LINES),
        ("zones", [CELL]),
        ("road_priorities", [LINES[1], None, LINES[0]]),
        ("station_plans", ["POINT (-122.25 37.25)"]),
        ("call_stations", ["POINT (-122.5 37.5)"]),
        ("compliance_by_zone_hour", [CELL, CELL]),
        ('my "odd" table', ["POINT (1 2)"]),
        ("HOSPITALS", []),
    ],
)
def test_rows_get_their_places_in_order(exported, table, places, ending):
    assert [place and place.wkt for place in exported(table, ending).geometry] == places


def test_a_geopackage_layer_is_named_and_typed(export, tmp_path):
    export("road_segments", "out.gpkg")
    assert pyogrio.list_layers(tmp_path / "out.gpkg").tolist() == [["road_segments", "LineString"]]


def test_csv(export, tmp_path):
    def lines(table):
        assert export(table, "out.CSV").code == 0
        return (tmp_path / "out.CSV").read_text().splitlines()

    assert lines("calls")[1:] == [
        "'=1+1,2024-11-03T08:30:00.000000Z,-122.123456789012,37.75,z,-5,0,true,61.5",
        "-7,2024-11-03T09:30:00.250000Z,-122.5,37.5,z,,0,true,",
    ]
    assert lines("road_segments")[2] == f'1,a,1,2,x,9.0,30.0,,true,"{LINES[1]}"'
    assert lines('my "odd" table') == ["'=sum,wait,list,lon,lat", "1.5,01:00:00,[1],1,2"]
    assert lines("hospitals") == ["hospital_id,name,lon,lat"]


def test_lists_in_a_table_without_places(export, tmp_path):
    for ending in (".csv", ".parquet", ".gpkg"):
        assert export("policies", f"out{ending}").code == 0
    weights = [[-1.5, 2], []]
    assert [list(row) for row in pd.read_parquet(tmp_path / "out.parquet")["weights"]] == weights
    assert pd.read_csv(tmp_path / "out.csv")["weights"].map(json.loads).tolist() == weights
    assert gpd.read_file(tmp_path / "out.gpkg")["weights"].map(json.loads).tolist() == weights


def test_what_casts_doubt_is_said(export):
    doubts = export("road_priorities", "out.gpkg").err
    for text in ("road_priorities is out of date", "wrong segments", "1 rows have no known place"):
        assert text in doubts
    assert "unit_responses is out of date" in export("unit_utilisation", "out.csv").err
    assert "as of the last retraining" in export("policies", "out.csv").err
    assert "hospitals is empty" in export("hospitals", "out.csv").err
    assert "Warning" not in export("calls", "out.gpkg").err


@pytest.mark.parametrize(
    ("table", "file", "message"),
    [
        ("callz", "out.csv", "Did you mean `calls`?"),
        ("calls; DROP TABLE calls", "out.csv", "There is no table"),
        ("calls", "out.xlsx", ".gpkg"),
        ("calls", "missing/out.gpkg", "Cannot write"),
        ("calls", "out.csv/out.csv", "Cannot write"),
        ("policies", "out.geojson", "no place on a map"),
        ("calls", "open.gpkg", "a program has it open"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(export, tmp_path, table, file, message):
    for name in ("out.csv", "open.gpkg-wal"):
        (tmp_path / name).write_text("earlier")
    result = export(table, file)
    assert result.code == 2
    assert message in result.err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * 2


@pytest.mark.parametrize("file", ["calls.csv", "gps/new.parquet", "pois/new.csv"])
def test_an_input_is_never_overwritten_or_added_to(export, region, file):
    assert "names it as an input" in export("calls", region / file).err


@pytest.mark.parametrize("ending", [".csv", ".parquet", ".gpkg", ".geojson"])
@pytest.mark.parametrize("share", [0.5, 0.9999])
def test_running_out_of_room_keeps_the_earlier_file(export, tmp_path, ending, share):
    export("many", f"out{ending}")
    room = int(share * (tmp_path / f"out{ending}").stat().st_size)
    (tmp_path / f"out{ending}").write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        result = export("many", f"out{ending}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.code == 2
    assert "Cannot write" in result.err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@contextmanager
def held(path, *, read_only):
    code = f"import duckdb, sys; c = duckdb.connect(sys.argv[1], read_only={read_only}); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", code, path], **pipes) as client:
        try:
            assert client.stdout.readline()
            yield
        finally:
            client.kill()


@pytest.mark.parametrize("read_only", [True, False])
def test_the_reading_commands_work_while_a_client_holds_the_file(ems, region, tmp_path, read_only):
    store = shutil.copytree(region / "store", tmp_path / "store", symlinks=True)
    with duckdb.connect((store / "ems.duckdb").resolve()) as connection:
        connection.execute(
            "INSERT INTO table_versions VALUES ('road_segments', 'roads', 2, '', '', 0, 0, '')"
        )
    (tmp_path / "ems.toml").write_text('timezone = "UTC"')
    (tmp_path / "pairs.csv").write_text(
        "from_lon,from_lat,to_lon,to_lat,depart_at\n-122.4,37.7,-122.5,37.8,1711377000"
    )
    with held(store / "ems.duckdb", read_only=read_only):
        counted = ems("sql", "SELECT count(*) AS n FROM calls", "--format=csv", "-c", tmp_path)
        routed = ems("route", "--pairs", tmp_path / "pairs.csv", "-c", tmp_path)
        ems("export", "calls", tmp_path / "out.gpkg", "-c", tmp_path)
    assert counted.out == "n\n2\n"
    assert "Routed 1 of 1" in routed.err
    assert len(gpd.read_file(tmp_path / "out.gpkg")) == 2
