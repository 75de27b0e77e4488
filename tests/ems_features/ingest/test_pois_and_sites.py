"""POI categories, stations and hospitals."""

import json

import pytest
from pydantic import ValidationError

from ems_features.ingest.parsing.poi_categories import POI_CATEGORIES, poi_category
from ems_features.ingest.settings import PoiSettings, SiteSettings
from ems_features.ingest.sources.pois import read_pois
from ems_features.ingest.sources.sites import read_hospitals, read_stations


@pytest.mark.parametrize(
    ("name", "category"),
    [
        ("Doctors", "medical"),
        ("pharmacies", "medical"),
        ("guest_house", "hotel"),
        ("coffee_shop", "restaurant"),
        ("fast_food", "restaurant"),
        ("health_food_store", "shopping"),
        ("shop=anything", "shopping"),
        ("shop=hairdresser", "social_service"),
        ("medical_school", "education"),
        ("auto_insurance", "finance"),
        ("financial_service", "finance"),
        ("gas_station", "transport_service"),
        ("bus_station", "transport_hub"),
        ("radio_station", "media"),
        ("fire_station", "public_place"),
        ("amusement_park", "leisure"),
        ("barn", None),
    ],
)
def test_default_categories(name, category):
    assert poi_category(name) == category


def test_each_of_the_twelve_maps_to_itself():
    assert len(POI_CATEGORIES) == 12
    assert tuple(map(poi_category, POI_CATEGORIES)) == POI_CATEGORIES


def test_the_users_table_comes_first(tmp_path):
    path = tmp_path / "pois.csv"
    path.write_text("amenity,shop,lon,lat\napotheke,,1,2\natm,,1,2\n,pastry,1,2\n,pastry,1,2\nbench,,1,2\n")
    result = read_pois(PoiSettings(path=path, categories={"Apotheke": "medical", "atm": "none"}))
    assert result.table["category"].fillna("-").tolist() == ["medical", "-", "shopping", "-"]
    assert result.table["poi_id"].is_unique
    assert result.counts["rows_merged"].item() == 1
    with pytest.raises(ValidationError, match="no POI category"):
        PoiSettings(path=path, categories={"apotheke": "chemist"})


def test_site_ids_never_collide_and_ignore_row_order(tmp_path):
    rows = ["Main,1,2\n", "Main,1,3\n", ",1,4\n"]
    (tmp_path / "a.csv").write_text("name,lon,lat\n" + "".join(rows))
    (tmp_path / "b.csv").write_text("name,lon,lat\n" + "".join(reversed(rows)))
    stations = read_stations(SiteSettings(path=tmp_path / "a.csv")).table
    hospitals = read_hospitals(SiteSettings(path=tmp_path / "a.csv")).table
    assert stations.equals(read_stations(SiteSettings(path=tmp_path / "b.csv")).table)
    assert len({*stations["station_id"], *hospitals["hospital_id"]}) == 6


def test_no_geojson_feature_goes_uncounted(tmp_path):
    square = {"type": "Polygon", "coordinates": [[[1, 1], [3, 1], [3, 3], [1, 3], [1, 1]]]}
    features = [
        {"type": "Feature", "properties": {"name": "Área"}, "geometry": square},
        {"properties": {"name": "Bare"}, "geometry": {"type": "Point", "coordinates": [5, 6, 100]}},
        {"type": "Feature", "properties": None, "geometry": {"type": "Point", "coordinates": [None, 6]}},
        None,
    ]
    path = tmp_path / "hospitals.geojson"
    path.write_text(json.dumps({"features": features}, ensure_ascii=False), encoding="utf-16")
    result = read_hospitals(SiteSettings(path=path))
    assert result.table[["name", "lon", "lat"]].to_numpy().tolist() == [["Bare", 5, 6], ["Área", 2, 2]]
    assert result.rejected["line"].tolist() == [3, 4]
