"""Line layers to roads."""

import geopandas as gpd
import pytest
from shapely import LineString, MultiLineString, Point

from ems_features.errors import InputError
from ems_features.ingest.formats.files import files_read
from ems_features.ingest.settings import RoadSettings
from ems_features.ingest.sources.roads import read_roads

STEP_M = 1113.195  # a hundredth of a degree along the equator


def line(start, end):
    return LineString([(1 + start / 100, 0), (1 + end / 100, 0)])


@pytest.fixture
def read(tmp_path):
    def read(geometry, settings=None, **columns):
        gpd.GeoDataFrame(columns, geometry=geometry, crs=4326).to_parquet(tmp_path / "roads.parquet")
        return read_roads(RoadSettings(path=tmp_path / "roads.parquet", **settings or {}))

    return read


@pytest.mark.parametrize("name", ["r.gpkg", "r.shp", "r.geojson", "r.parquet", "r.csv"])
def test_formats_and_projections_agree(tmp_path, name):
    columns = {"id": [5, 6], "highway": ["primary", "service"], "oneway": ["-1", "no"]}
    layer = gpd.GeoDataFrame(columns, geometry=[line(0, 1), line(1, 3)], crs=4326).to_crs(32631)
    path = tmp_path / name
    {".parquet": layer.to_parquet, ".csv": layer.to_csv}.get(path.suffix, layer.to_file)(path)
    roads = read_roads(RoadSettings(path=path, crs="EPSG:32631" if name == "r.csv" else None)).table
    assert roads[["road_id", "is_oneway", "class_speed_kmh"]].to_numpy().tolist() == [
        ["5", True, 55],
        ["6", False, 18],
    ]
    assert roads["length_m"].tolist() == pytest.approx([STEP_M, 2 * STEP_M])
    assert roads.geometry[0].equals_exact(line(1, 0), 1e-8)
    assert (tmp_path / "r.dbf" in files_read(path, "roads")) == (name == "r.shp")


def test_parts_repeats_and_bad_shapes(read):
    joined, apart = MultiLineString([line(0, 1), line(1, 2)]), MultiLineString([line(3, 4), line(5, 8)])
    result = read(
        [joined, apart, apart, line(8, 9), Point(1, 1), None, line(1, 1), line(9, 10)],
        id=[1, 2, 2, 1, 3, 4, 5, 6],
        highway=["primary"] * 7 + ["steps"],
        length_m=[2300, 4800, 4800, None, 1, 1, 1, 1],
    )
    lengths = dict(zip(result.table["road_id"], result.table["length_m"], strict=True))
    assert lengths == pytest.approx({"1": 2300, "2": 1200, "2#2": 3600, "1#2": STEP_M})
    assert result.counts.iloc[0, 2:7].tolist() == [8, 3, 1, 1, 3]
    assert result.rejected["line"].tolist() == [5, 6, 7]


def test_made_ids_do_not_depend_on_other_rows(read):
    alone = read([line(1, 2)]).table["road_id"].item()
    assert read([line(0, 1), line(1, 2)]).table["road_id"][1] == alone


@pytest.mark.parametrize(
    ("values", "is_oneway"),
    [
        (["T", "F", None], [True, False, False]),
        (["T", "F", "B"], [True, True, False]),
        ([1, 0, 7], [True, False]),
    ],
)
def test_one_way_codes(read, values, is_oneway):
    assert read([line(0, 1), line(1, 2), line(2, 3)], oneway=values).table["is_oneway"].tolist() == is_oneway


def test_speeds_come_from_the_user_then_the_file_then_the_class(read):
    result = read(
        [line(i, i + 1) for i in range(4)],
        {"speeds_kmh": {1: 100}},
        road_class=["1", "primary", "Primary", "lane"],
        speed_kmh=[20, 20, 0, None],
    )
    assert result.table["class_speed_kmh"].tolist() == [100, 20, 55, 40]
    assert "40 km/h is assumed (1 row)" in result.counts["notes"].item()


def test_an_unreadable_length_is_measured_and_noted(read):
    result = read([line(0, 1)], length_m=["about a mile"])
    assert result.table["length_m"].item() == pytest.approx(STEP_M)
    assert "not a plain number" in result.counts["notes"].item()


def test_lengths_in_another_unit_are_refused(read):
    with pytest.raises(InputError, match="not in metres"):
        read([line(0, 1)], length_m=[STEP_M / 0.3048])


def test_one_of_several_layers_must_be_chosen(tmp_path):
    for name, end in [("rail", 1), ("streets", 2)]:
        gpd.GeoDataFrame(geometry=[line(0, end)], crs=4326).to_file(tmp_path / "city.gpkg", layer=name)
    with pytest.raises(InputError, match=r"rail, streets.*roads\.layer"):
        read_roads(RoadSettings(path=tmp_path / "city.gpkg"))
    roads = read_roads(RoadSettings(path=tmp_path / "city.gpkg", layer="streets")).table
    assert roads["length_m"].item() == pytest.approx(2 * STEP_M)


def test_a_shapefile_with_openstreetmaps_tags_under_shortened_names(tmp_path):
    columns = {
        "highway": "residential",
        "junction": ["roundabout", None, None],
        "maxspeed": ["15 mph", "20", None],
        "motor_vehi": [None, None, "no"],
    }
    lines = [line(start, start + 1) for start in range(3)]
    gpd.GeoDataFrame(columns, geometry=lines, crs=4326).to_file(tmp_path / "roads.shp")
    roads = read_roads(RoadSettings(path=tmp_path / "roads.shp")).table
    assert roads["is_oneway"].tolist() == [True, False]
    assert roads["class_speed_kmh"].tolist() == pytest.approx([0.8 * 24.14016, 16])


def test_a_city_layers_own_access_column_and_limits_in_mph(read):
    result = read([line(0, 1), line(1, 2)], road_class="local", access="No", maxspeed=[25, 35])
    assert result.table["class_speed_kmh"].tolist() == pytest.approx([0.8 * 40.2336, 0.8 * 56.32704])
    assert "read as mph" in result.counts["notes"].item()
