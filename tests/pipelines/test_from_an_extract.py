"""A region whose only map is an OpenStreetMap extract."""

import numpy as np
import pandas as pd
import pytest
import shapely

from ems_features.ingest.settings import RoadSettings
from ems_features.ingest.sources.roads import read_roads
from pipelines.config.file import ConfigFile
from tests.rotation import in_turn
from warehouse.store import Store

EXTRACT = """<osm version="0.6">
<node id="1" lon="10" lat="50"/><node id="2" lon="10.01" lat="50"/>
<node id="3" lon="10.2" lat="50"/><node id="4" lon="10.201" lat="50"/><node id="8" lon="10.01" lat="50.01"/>
<node id="5" lon="10" lat="50.001"><tag k="amenity" v="fire_station"/><tag k="name" v="Town"/></node>
<node id="6" lon="10.2" lat="50.001"><tag k="amenity" v="fire_station"/><tag k="name" v="Island"/></node>
<node id="7" lon="10.01" lat="50.001"><tag k="amenity" v="hospital"/><tag k="emergency" v="no"/></node>
<way id="1"><nd ref="1"/><nd ref="2"/><tag k="highway" v="primary"/></way>
<way id="2"><nd ref="3"/><nd ref="4"/><tag k="highway" v="primary"/></way>
<way id="3"><nd ref="2"/><nd ref="8"/><tag k="highway" v="primary"/></way>
</osm>"""


@pytest.fixture
def region(tmp_path):
    (tmp_path / "map.osm").write_text(EXTRACT)
    (tmp_path / "ems.toml").write_text('timezone = "Europe/Berlin"\nroads.path = "map.osm"\n')
    return tmp_path


@pytest.mark.slow
def test_the_extract_supplies_what_it_has_and_the_run_says_what_it_lacks(ems, region):
    done = ems("run", "-c", region, "--select=zones", "--select=pois")
    said = " ".join((done.out + done.err).split())
    assert done.code == 0
    assert "map.osm has no hospital" in said
    assert "fire stations (2) stand in" in said
    store = Store(region / "store")
    assert store.query("SELECT name FROM stations")["name"].tolist() == ["Town"]
    assert len(store.query("SELECT * FROM pois")) == 3


def test_the_config_comes_before_the_extract(region):
    overrides = ["stations.path=own.csv", 'pois.categories.hospital="none"']
    config = ConfigFile.locate(region, overrides).load()
    assert (config.stations.path.name, config.pois.path.name) == ("own.csv", "map.osm")
    config = ConfigFile.locate(region, ["roads.supplies=[]"]).load()
    assert config.stations is config.pois is None


def test_match_takes_an_extract(ems, region):
    fixes = "".join(f"a,2024-06-01T10:00:{10 * step:02}Z,10.00{2 * step + 1},50\n" for step in range(5))
    (region / "gps.csv").write_text("vehicle_id,time,lon,lat\n" + fixes)
    done = ems(
        "match", "--roads", region / "map.osm", "--gps", region / "gps.csv", "--output", region / "o.csv"
    )
    assert done.code == 0
    assert pd.read_csv(region / "o.csv")["road_id"].tolist() == [1]


@pytest.mark.skipif(not in_turn(["Honolulu"]), reason="takes minutes; set EMS_LONG_TESTS")
def test_honolulu_reaches_policy_results_with_no_edit(ems, real_data, quick_training, tmp_path):
    extract, rng, days = real_data / "osm/honolulu.osm.pbf", np.random.default_rng(0), 42
    count = 150 * days
    streets = (
        read_roads(RoadSettings(path=extract)).table.query("road_class == 'residential'").geometry.to_numpy()
    )
    lon, lat = shapely.get_coordinates(shapely.get_point(rng.choice(streets, count), 0)).T
    hours = np.sort(24 * rng.integers(days, size=count) + rng.normal(14, 6, count) % 24)
    times = pd.Timestamp("2024-03-01") + pd.to_timedelta(hours, "h")
    calls = {"Incident No": range(count), "Call Received": times.strftime("%m/%d/%Y %I:%M:%S %p")}
    pd.DataFrame({**calls, "Latitude": lat, "Longitude": lon}).to_csv(tmp_path / "calls.csv", index=False)

    region = tmp_path / "honolulu"
    inputs = ("--calls", tmp_path / "calls.csv", "--roads", extract)
    for command in (
        ("init", region, *inputs, "--timezone", "Pacific/Honolulu"),
        ("run", "-c", region, *(f"--set={override}" for override in quick_training)),
    ):
        done = ems(*command)
        assert done.code == 0, done.err
    results = Store(region / "store").query("SELECT * FROM policy_results")
    response_s = results.pivot(index="fleet_size", columns="policy", values="mean_response_s")
    assert response_s["ertm"].between(120, 1200).all()
    assert (response_s["ertm"] < response_s["random"]).all()
