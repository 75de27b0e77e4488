"""`ems route` and the study of rerouting, on the small generated city."""

import io

import duckdb
import numpy as np
import pandas as pd
import pytest
import shapely

from ems_features.geo import LocalPlane
from ems_features.periods import period_index
from pipelines.config.file import ConfigFile

HEADER = "from_lon,from_lat,to_lon,to_lat,depart_at"


@pytest.fixture
def route(ems, store, city_folder, tmp_path):
    def call(text, *options):
        (tmp_path / "pairs.csv").write_text(text)
        return ems(
            "route", "-c", city_folder, f"--set=store={store}", f"--pairs={tmp_path}/pairs.csv", *options
        )

    return call


@pytest.fixture
def pairs(published):
    """Every station to every hospital, at times spread over a week."""
    frame = published(
        "SELECT station_id AS origin_id, hospital_id AS destination_id, s.lon AS from_lon, s.lat AS from_lat,"
        " h.lon AS to_lon, h.lat AS to_lat FROM stations s, hospitals h ORDER BY ALL"
    )
    return frame.assign(depart_at=pd.date_range("2024-03-04", periods=len(frame), freq="17h", tz="UTC"))


def rows(result):
    assert result.code == 0, result.err
    return pd.read_csv(io.StringIO(result.out))


def test_times_are_those_of_the_table_in_the_period_of_departure(route, pairs, published, city_folder):
    table = published("FROM travel_times WHERE origin_id LIKE 'station%'")
    names, timezone = table["period"].unique(), ConfigFile.locate(city_folder).load().timezone
    expected = pairs.assign(period=names[period_index(pairs["depart_at"], timezone, list(names))]).merge(
        table
    )
    travel_s = rows(route(pairs.to_csv(index=False)))["travel_s"]
    assert travel_s.tolist() == pytest.approx(expected["travel_s"].tolist(), abs=0.06)


def test_priority_routes_are_never_faster_and_their_lines_join_the_doors(route, published):
    pairs = published(
        "SELECT s.lon AS from_lon, s.lat AS from_lat, c.lon AS to_lon, c.lat AS to_lat,"
        " received_at AS depart_at FROM stations s, (FROM calls LIMIT 30) c ORDER BY ALL"
    )
    fastest = rows(route(pairs.to_csv(index=False)))
    priority = rows(route(pairs.to_csv(index=False), "--by=priority", "--geometry"))
    assert (priority["travel_s"] >= fastest["travel_s"]).all()
    assert (priority["travel_s"] > fastest["travel_s"]).any()
    plane = LocalPlane.around(pairs["from_lon"], pairs["from_lat"])
    for row in priority.itertuples():
        points = shapely.get_coordinates(shapely.from_wkt(row.geometry))
        doors = [row.from_lon, row.from_lat, row.to_lon, row.to_lat]
        assert points[[0, -1]].ravel() == pytest.approx(doors, abs=1e-6)
        assert np.hypot(*np.diff(plane.to_metres(*points.T))).sum() == pytest.approx(row.length_m, rel=0.02)


def test_rows_stay_as_written_and_those_without_a_route_are_counted(route, pairs, tmp_path):
    lon, lat, to_lon, to_lat = pairs.loc[0, ["from_lon", "from_lat", "to_lon", "to_lat"]]
    lines = [
        f'007,{lon + 1},{lat},{to_lon},{to_lat},2024-03-04 08:00,"far, away"',
        f"1e3,{lon:.9f},{lat},{to_lon},{to_lat},1711377000,NA",
        f"3,{lon},{lat},{to_lon},{to_lat},noon, é ",
        f"4,{lon},{lat},{to_lat},{to_lon},2024-03-04 08:00,",
    ]
    output = tmp_path / "out.csv"
    result = route("\n".join([f"id,{HEADER},travel_s", *lines]), "--output", output)
    header, *written = output.read_text().splitlines()
    assert header == f"id,{HEADER},input_travel_s,travel_s"
    assert [line.rpartition(",")[0] for line in written] == lines
    assert [not line.endswith(",") for line in written] == [False, True, False, False]
    for text in (
        "Routed 1 of 4",
        "1: the origin is over 3,000 m",
        "1: the departure is not",
        "swapped (line 5)",
    ):
        assert text in result.err


def test_formulas_stay_text_and_negative_longitudes_stay_as_written(route):
    result = route(f"=id,{HEADER}\n@x,-1.50,+2,-3,4,1711377000\n")
    assert result.out == f"'=id,{HEADER},travel_s\n'@x,-1.50,+2,-3,4,1711377000,\n"


@pytest.mark.parametrize("body", ["", "1,2,3,4,1711377000\n", "1,2,3,4,never\n"])
def test_a_file_with_nothing_to_route_keeps_its_shape(route, body):
    result = route(f"{HEADER}\n{body}", "--geometry")
    assert result.out == f"{HEADER},travel_s,length_m,geometry\n" + body.replace("\n", ",,,\n")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("UPDATE table_versions SET is_stale = true WHERE table_name = 'road_speeds'", "out of date"),
        ("DELETE FROM table_versions WHERE table_name = 'road_priorities'", "not built yet"),
        ("UPDATE road_priorities SET priority_kmh = NULL WHERE segment_id = 3", "have no priority"),
    ],
)
def test_tables_that_would_mislead_are_refused(route, pairs, store, tmp_path, change, message):
    with duckdb.connect((store / "ems.duckdb").resolve()) as connection:
        connection.execute(change)
    result = route(pairs.to_csv(index=False), "--by=priority", "--output", tmp_path / "out.csv")
    assert result.code == 2
    assert message in result.err
    assert not list(tmp_path.glob("*out.csv*"))


def test_the_pairs_are_not_overwritten(route, tmp_path):
    assert "would overwrite" in route(HEADER, "--output", tmp_path / "pairs.csv").err
    assert (tmp_path / "pairs.csv").read_text() == HEADER


def test_the_study_credits_routes_with_less_on_days_that_did_not_choose_them(
    ems, store, city_folder, published
):
    assert ems("study", "rerouting", "-c", city_folder, f"--set=store={store}").code == 0
    study = published("FROM study_rerouting").set_index(["route", "timed_on"])
    saving_s = study["mean_saving_s"]
    assert saving_s["fastest", "other_days"] < saving_s["fastest", "same_days"] == saving_s.max()
    assert study["mean_driven_s"].tolist() == pytest.approx(study["mean_recorded_s"].tolist(), rel=0.1)
