import socket

import geopandas as gpd
import pandas as pd
import pytest


@pytest.fixture
def refused(run, store):
    """The message of a run that must exit 2 and leave what is published as it was."""

    def call(*overrides, **options):
        link = store / "ems.duckdb"
        before = link.readlink(), link.read_bytes()
        found = run(*overrides, **options)
        assert (found.code, found.out) == (2, "")
        assert "Traceback" not in found.err
        assert (link.readlink(), link.read_bytes()) == before
        return found.err[found.err.index("Error: ") :]

    return call


@pytest.mark.parametrize(
    ("override", "cause", "remedy"),
    [
        ("calls.path=nowhere.csv", "nowhere.csv", "calls.path"),
        ("calls.columns.lon=Easting", "Easting", "Longitude"),
        ("fleet.ambulanses=[6]", "`fleet.ambulanses` is an unknown key", "Did you mean `ambulances`?"),
        ("fleet.ambulances=[0]", "a fleet needs from 1", "give sizes such as"),
        ("evaluation.train_days=60", "Too few days", "Lower evaluation.train_days"),
        ("timezone=Central", "not a time zone", "America/Chicago"),
    ],
)
def test_a_mistake_in_the_config(refused, override, cause, remedy):
    message = refused(override)
    assert cause in message
    assert remedy in message


def test_a_file_without_a_needed_column(refused, city_folder, tmp_path):
    pd.read_csv(city_folder / "hospitals.csv").drop(columns="lat").to_csv(tmp_path / "h.csv", index=False)
    message = refused(f"hospitals.path={tmp_path / 'h.csv'}")
    assert "h.csv" in message
    assert "hospitals.columns" in message


def test_stations_far_from_the_roads_and_the_run_after(refused, run, published, city_folder, tmp_path):
    before = published("FROM stations")
    stations = gpd.read_file(city_folder / "stations.geojson")
    stations.set_geometry(stations.geometry.translate(1, 0)).to_file(tmp_path / "far.geojson")
    message = refused(f"stations.path={tmp_path / 'far.geojson'}")
    assert "Too far from the connected roads" in message
    assert "stations.crs" in message

    assert run().code == 0
    pd.testing.assert_frame_equal(published("FROM stations"), before)
    assert published("FROM table_versions WHERE is_stale").empty


def test_an_unknown_asset(refused):
    assert "Did you mean `travel_times`?" in refused(select=["travel_time"])


def test_no_config(ems, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = ems("run")
    assert found.code == 2
    assert "-c FILE" in found.err


def test_the_demo_overwrites_nobodys_files(ems, tmp_path):
    (tmp_path / "calls.csv").write_text("mine")
    found = ems("demo", tmp_path)
    assert found.code == 2
    assert "would overwrite" in found.err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_port_in_use(ems, city, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        found = ems("ui", "--port", taken.getsockname()[1], "-c", city.config_path, f"--set=store={tmp_path}")
    assert found.code == 2
    assert "Choose another with --port" in found.err
