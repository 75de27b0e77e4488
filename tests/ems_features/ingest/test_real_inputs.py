"""The known answers for public data."""

import tomllib

import pytest

from ems_features.errors import InputError
from ems_features.ingest.settings import CallSettings, GpsSettings, PoiSettings, RoadSettings, SiteSettings
from ems_features.ingest.sources.calls import read_calls
from ems_features.ingest.sources.gps import read_fixes
from ems_features.ingest.sources.pois import read_pois
from ems_features.ingest.sources.roads import read_roads
from ems_features.ingest.sources.sites import read_hospitals, read_stations


def section(folder, name, settings_class):
    keys = tomllib.loads((folder / "ems.toml").read_text())[name]
    return settings_class(**keys | {"path": folder / keys["path"]})


@pytest.mark.parametrize(
    ("city", "timezone", "fates", "response_s", "test_days", "test_calls"),
    [
        (
            "nashville",
            "America/Chicago",
            [97_316, 97_299, 0, 0, 17],
            [458, 406],
            ("2019-02-01", "2019-02-20"),
            4901,
        ),
        (
            "san_francisco",
            "America/Los_Angeles",
            [10_410, 3834, 224, 6352, 0],
            [669, 577],
            ("2020-04-16", "2020-04-20"),
            1352,
        ),
    ],
)
def test_calls(real_data, city, timezone, fates, response_s, test_days, test_calls):
    roads = read_roads(section(real_data / city, "roads", RoadSettings)).table
    result = read_calls(section(real_data / city, "calls", CallSettings), timezone=timezone, roads=roads)
    calls = result.table.calls
    assert result.counts.iloc[0, 2:7].tolist() == fates
    assert calls["recorded_response_s"].agg(["mean", "median"]).round().tolist() == response_s
    days = calls["received_at"].dt.tz_convert(timezone).dt.tz_localize(None).dt.normalize()
    assert days.between(*test_days).sum() == test_calls


@pytest.mark.parametrize(
    ("city", "counts"), [("nashville", [40, 9, 284]), ("san_francisco", [45, 11, 51_572])]
)
def test_places(real_data, city, counts):
    folder = real_data / city
    stations = read_stations(section(folder, "stations", SiteSettings)).table
    hospitals = read_hospitals(section(folder, "hospitals", SiteSettings)).table
    pois = read_pois(section(folder, "pois", PoiSettings))
    assert [len(stations), len(hospitals), pois.counts["rows_read"].item()] == counts
    assert pois.table["category"].notna().mean() > 0.9


def test_every_taxi_fix_is_kept(real_data):
    fixes = read_fixes(section(real_data / "san_francisco", "gps", GpsSettings)).table
    assert (len(fixes), fixes["vehicle_id"].nunique()) == (1_058_678, 50)


def test_drives_need_no_mapping(real_data):
    drives = sorted((real_data / "drives").iterdir())
    assert len(drives) == 21
    for drive in drives:
        assert (
            len(read_fixes(GpsSettings(path=drive / "gps.csv")).table)
            == len((drive / "gps.csv").read_text().splitlines()) - 1
        )
        truth = (drive / "truth.csv").read_text().split()[1:]
        assert set(truth) <= set(read_roads(RoadSettings(path=drive / "roads.parquet")).table["road_id"])


@pytest.mark.parametrize(
    ("name", "settings", "count"),
    [
        ("sf_portal_export.csv", {}, 61),
        ("sf_api_export.csv", {"columns": {"point": "case_location"}}, 295),
        ("seattle_fire_911.csv", {}, 293),
        ("seattle_fire_911.geojson", {}, 300),
        (
            "london_lfb_bng.csv",
            {"columns": {"lon": "easting rounded", "lat": "northing rounded"}, "crs": 27700},
            300,
        ),
    ],
)
def test_exports(real_data, name, settings, count):
    result = read_calls(CallSettings(path=real_data / "exports" / name, **settings), timezone="UTC")
    assert len(result.table.calls) == count


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("virginia_beach_ems_ungeocoded.csv", r"every row.*\(0, 0\)"),
        ("nyc_ems_dispatch.tsv", "no coordinates"),
    ],
)
def test_exports_without_places_are_refused(real_data, name, message):
    with pytest.raises(InputError, match=message):
        read_calls(CallSettings(path=real_data / "exports" / name), timezone="UTC")
