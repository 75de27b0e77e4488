"""OpenStreetMap extracts and OSMnx's GraphML."""

import bz2
import gzip
import itertools

import pandas as pd
import pytest
import shapely

from ems_features.errors import InputError
from ems_features.ingest.settings import PoiSettings, RoadSettings, SiteSettings
from ems_features.ingest.sources.pois import read_pois
from ems_features.ingest.sources.roads import read_roads
from ems_features.ingest.sources.sites import read_hospitals, read_stations
from ems_features.network.segments import build_segments

STEP_M = 111.3195  # a thousandth of a degree along the equator
FATES = ["rows_read", "rows_kept", "rows_merged", "rows_filtered", "rows_rejected"]


def tags(text):
    pairs = (pair.replace("~", " ").split("=") for pair in text.split())
    return "".join(f'<tag k="{key}" v="{value}"/>' for key, value in pairs)


def node(number, x, y=0, text=""):
    return f'<node id="{number}" lon="{1 + x / 1000}" lat="{y / 1000}">{tags(text)}</node>'


def way(number, nodes, text="highway=residential"):
    return f'<way id="{number}">' + "".join(f'<nd ref="{ref}"/>' for ref in nodes) + f"{tags(text)}</way>"


ROW = [node(number, number) for number in range(1, 7)]


@pytest.fixture
def extract(tmp_path):
    def write(*elements, name="map.osm", pack=bytes):
        (tmp_path / name).write_bytes(pack(f'<osm version="0.6">{"".join(elements)}</osm>'.encode()))
        return tmp_path / name

    return write


@pytest.fixture
def roads_tagged(extract):
    """Roads from west to east, one for each text, by that text. A residential one unless it says."""

    def read(texts):
        whole = [text if "highway=" in text else f"highway=residential {text}" for text in texts]
        result = read_roads(
            RoadSettings(path=extract(*ROW, *(way(n, [1, 2], text) for n, text in enumerate(whole, 1))))
        )
        assert result.counts[FATES].iloc[0].tolist() == [
            *(len(texts), len(result.table), 0, len(texts) - len(result.table), 0)
        ]
        return result.table.set_axis([list(texts)[int(n) - 1] for n in result.table["road_id"]])

    return read


def test_the_roads_an_ambulance_may_use(roads_tagged):
    open_ways = [
        "highway=service",
        "highway=busway access=no",
        "access=no psv=yes",
        "access=no emergency=yes",
        "access=no motor_vehicle=destination",
        "access=private",
        "highway=footway emergency=designated",
        "highway=service service=emergency_access access=no",
    ]
    closed_ways = [
        "highway=footway",
        "highway=steps emergency=yes",
        "highway=construction emergency=yes",
        "highway=via_ferrata",
        "highway=service service=parking_aisle",
        "highway=pedestrian area=yes",
        "highway=track tracktype=grade5",
        "access=no",
        "access=yes motor_vehicle=no",
        "emergency=no",
        "oneway=reversible",
    ]
    assert roads_tagged(open_ways + closed_ways).index.tolist() == open_ways


def test_every_form_of_one_way(roads_tagged):
    east = ["oneway=yes", "oneway=true", "oneway=1", "highway=motorway", "junction=roundabout"]
    east += ["junction=circular", "oneway=yes oneway:bicycle=no", "oneway:emergency=yes"]
    west = ["oneway=-1", "oneway=reverse", "highway=motorway oneway=-1"]
    both = ["", "oneway=alternating", "highway=motorway oneway=no", "junction=circular oneway=no"]
    both += [
        f"oneway=yes {text}" for text in ("oneway:emergency=no", "oneway:bus=no", "busway=opposite_lane")
    ]
    roads = roads_tagged(east + west + both)
    assert roads["is_oneway"].tolist() == [True] * len(east + west) + [False] * len(both)
    assert roads.index[[line.coords[0] > line.coords[1] for line in roads.geometry]].tolist() == west
    assert roads.index[roads["node_ids"] == "2 1"].tolist() == west


def test_a_limit_shapes_the_usual_speed(roads_tagged):
    expected = {
        "maxspeed=30": 24,
        "maxspeed=100": (80 + 30) / 2,
        "maxspeed=15~mph": 0.8 * 24.14016,
        "maxspeed=10~knots": 0.8 * 18.52,
        "maxspeed=20;30": 0.8 * 24,
        "maxspeed=walk": 0.8 * 7,
        "maxspeed=DE:urban": (40 + 30) / 2,
        "maxspeed=DE:zone:30": 24,
        "maxspeed=GB:zone20": 0.8 * 32.18688,
        "maxspeed=none": 30,
        "maxspeed=signals": 30,
        "maxspeed=0": 30,
        "maxspeed:forward=20 maxspeed=30": 0.8 * 24,
        "maxspeed:forward=10 maxspeed:backward=20 oneway=-1": 16,
        "maxspeed=50 access=private": 15,
    }
    assert roads_tagged(expected)["class_speed_kmh"].to_dict() == pytest.approx(expected)


def test_roads_meet_at_shared_nodes_and_nowhere_else(extract):
    # A bridge with a node right above one of the road's, a dead end on top of another, and a side street.
    others = [node(11, 2, -1), node(12, 2), node(13, 2, 1), node(14, 3), node(15, 3, 1), node(16, 4, 1)]
    ways = [way(1, [1, 2, 3, 4, 5]), way(2, [11, 12, 13]), way(3, [14, 15]), way(4, [4, 16])]
    segments = build_segments(read_roads(RoadSettings(path=extract(*ROW, *others, *ways))).table)
    assert segments.groupby("road_id")["is_connected"].all().tolist() == [True, False, False, True]
    assert segments["road_id"].tolist().count("1") == 4


def test_two_nodes_at_one_spot_make_no_empty_segment(extract):
    others = [node(12, 2), node(13, 2, 1), node(14, 2, -1)]
    path = extract(*ROW, *others, way(1, [1, 2, 12, 3]), way(2, [2, 13]), way(3, [12, 14]))
    segments = build_segments(read_roads(RoadSettings(path=path)).table)
    assert segments["is_connected"].tolist() == [True] * 8


def test_a_clipped_way_is_not_drawn_across_its_gap(extract):
    clipped = way(1, [98, 1, 2, 99, 4, 5, 6], "highway=primary oneway=-1")
    result = read_roads(RoadSettings(path=extract(*ROW, clipped, way(2, [97, 3]), way(3, [3, 3]))))
    assert result.table["node_ids"].tolist() == ["2 1", "6 5 4"]
    assert result.table["length_m"].tolist() == pytest.approx([STEP_M, 2 * STEP_M])
    assert result.counts[FATES].iloc[0].tolist() == [3, 1, 0, 1, 1]


@pytest.mark.parametrize(("name", "pack"), [("A.OSM.GZ", gzip.compress), ("a.osm.bz2", bz2.compress)])
def test_packed_unordered_and_edited_files(extract, name, pack):
    path = extract(way(1, [3, 1]), way(-2, [3, -1]), *ROW[::-1], node(-1, 4), name=name, pack=pack)
    assert read_roads(RoadSettings(path=path)).table["length_m"].tolist() == pytest.approx(
        [2 * STEP_M, STEP_M]
    )


def test_ways_that_carry_their_own_places(extract):
    inline = '<way id="1"><nd ref="1" lon="1" lat="0"/><nd ref="2" lon="1.001" lat="0"/>'
    path = extract(inline + tags("highway=primary") + "</way>")
    assert read_roads(RoadSettings(path=path)).table["length_m"].item() == pytest.approx(STEP_M)


def test_keep_takes_any_tag(extract):
    path = extract(*ROW, way(1, [1, 2], "highway=track surface=asphalt"), way(2, [2, 3]))
    assert read_roads(RoadSettings(path=path, keep={"surface": "asphalt"})).table["road_id"].item() == "1"


def test_unusable_files_are_refused(extract):
    for name in ("a.osm.pbf", "a.osm", "a.osm.gz", "a.graphml"):
        with pytest.raises(InputError, match="Cannot read"):
            read_roads(RoadSettings(path=extract(*ROW, name=name, pack=lambda content: content[:40])))
    with pytest.raises(InputError, match="no way with a `highway` tag"):
        read_roads(RoadSettings(path=extract(*ROW)))
    with pytest.raises(InputError, match="lacks the nodes"):
        read_roads(RoadSettings(path=extract(way(1, [1, 2]))))
    with pytest.raises(InputError, match=r"no ambulance or fire station.*stations\.path"):
        read_stations(SiteSettings(path=extract(*ROW)))


def test_a_hospital_mapped_three_times_is_one(extract):
    corners = [node(21, 0, 1), node(22, 4, 1), node(23, 4, 5), node(24, 0, 5)]
    grounds = '<relation id="1"><member type="way" ref="1" role="outer"/>'
    path = extract(
        *corners,
        node(1, 1, 2, "healthcare=hospital"),
        node(2, 3, 4, "amenity=hospital name=Eye~Clinic emergency=no"),
        node(3, 20, 1, "amenity=hospital name=Rehab"),
        node(4, 22, 1, "amenity=hospital name=Rehab~Centre emergency=no"),
        node(5, 40, 1, "amenity=hospital name=General emergency=yes"),
        way(1, [21, 22, 23, 24, 21], ""),
        grounds + tags("type=multipolygon amenity=hospital name=General") + "</relation>",
    )
    result = read_hospitals(SiteSettings(path=path))
    assert result.table["hospital_id"].tolist() == ["hospital:node/5", "hospital:relation/1"]
    assert result.table.loc[1, ["lon", "lat"]].tolist() == pytest.approx([1.002, 0.003])
    assert result.counts[FATES].iloc[0].tolist() == [6, 2, 2, 2, 0]


@pytest.mark.parametrize(
    ("ambulance", "kept", "note"), [(2, 6, "fire stations (4) stand in"), (3, 3, "are Open")]
)
def test_fire_stations_stand_in_for_too_few_ambulance_stations(extract, ambulance, kept, note):
    kinds = ["emergency=ambulance_station"] * ambulance + ["amenity=fire_station"] * 4
    result = read_stations(
        SiteSettings(path=extract(*(node(n, 5 * n, 1, kind) for n, kind in enumerate(kinds, 1))))
    )
    assert len(result.table) == kept
    assert note in result.counts["notes"].item()


def test_pois_are_places_and_not_street_furniture(extract):
    kinds = ["amenity=cafe", "amenity=bench", "railway=level_crossing", "railway=station", "highway=bus_stop"]
    points = [node(n, n, n % 2, kind) for n, kind in enumerate(kinds, 1)]
    pois = read_pois(PoiSettings(path=extract(*points, way(1, [1, 2, 3, 1], "shop=supermarket")))).table
    assert pois["category"].tolist() == ["restaurant", "transport_hub", "transport_hub", "shopping"]


@pytest.mark.parametrize("form", ["plain", "simplified", "projected", "undirected", "layer"])
def test_graphml_gives_the_roads_of_the_extract_that_it_was_made_from(extract, tmp_path, form):
    import osmnx

    # The bridge has a node right above one of the road's, which only a graph can tell from a junction.
    above = node(14, 2.5 if form == "layer" else 2)
    path = extract(
        *ROW,
        *(node(11, 5, 1), node(12, 1, 1), node(13, 2, -1), above, node(15, 2, 0.5)),
        way(1, [1, 2, 3], "highway=primary maxspeed=20"),
        way(2, [3, 4, 5, 6], "highway=secondary maxspeed=30"),
        way(3, [1, 12, 11, 5], "highway=residential oneway=-1"),
        way(4, [13, 14, 15], "highway=service bridge=yes"),
    )
    graph = osmnx.graph_from_xml(path, simplify=form != "plain", retain_all=True)
    convert = {"projected": osmnx.project_graph, "undirected": osmnx.convert.to_undirected}
    graph = convert.get(form, lambda graph: graph)(graph)
    saved = tmp_path / ("g.gpkg" if form == "layer" else "g.graphml")
    if form == "layer":
        osmnx.graph_to_gdfs(graph, nodes=False).to_file(saved)
    else:
        osmnx.save_graphml(graph, saved)

    roads = read_roads(RoadSettings(path=saved)).table
    ours, expected = build_segments(roads), build_segments(read_roads(RoadSettings(path=path)).table)
    for part in ("is_connected", "not is_connected"):
        lengths_m = [segments.query(part)["length_m"].sum() for segments in (ours, expected)]
        assert lengths_m[0] == pytest.approx(lengths_m[1], rel=0.006)
    one_way = shapely.line_merge(roads[roads["is_oneway"]].union_all(), directed=True)
    assert one_way.coords[0] == pytest.approx((1.005, 0))
    if form != "plain":
        joined = roads[roads["road_id"] == "1"].iloc[0]
        assert (joined["road_class"], joined["class_speed_kmh"]) == ("secondary", pytest.approx(0.8 * 24))


def test_liechtenstein_agrees_with_osmnx(real_data, tmp_path):
    import osmium
    import osmnx

    path = real_data / "osm/liechtenstein-latest.osm.pbf"
    # OSMnx reads only XML, and would take every way for a road.
    highways = osmium.filter.KeyFilter("highway").enable_for(osmium.osm.WAY)
    needed = {
        n.ref for road in osmium.FileProcessor(path, osmium.osm.WAY).with_filter(highways) for n in road.nodes
    }
    with osmium.SimpleWriter(tmp_path / "roads.osm") as writer:
        nodes = osmium.filter.IdFilter(needed).enable_for(osmium.osm.NODE)
        with osmium.io.Reader(path, osmium.osm.NODE | osmium.osm.WAY) as reader:
            osmium.apply(reader, highways, nodes, writer)
    graph = osmnx.graph_from_xml(tmp_path / "roads.osm", simplify=False, retain_all=True)
    spot = {n: (round(data["x"], 7), round(data["y"], 7)) for n, data in graph.nodes(data=True)}
    theirs = pd.DataFrame(
        [(str(data["osmid"]), spot[u], spot[v], data["length"]) for u, v, data in graph.edges(data=True)],
        columns=["road_id", "start", "end", "length_m"],
    )
    segments = build_segments(read_roads(RoadSettings(path=path)).table)
    theirs = theirs[theirs["road_id"].isin(segments["road_id"])]
    steps = set()
    for road_id, line in zip(segments["road_id"], segments.geometry, strict=True):
        course = [(round(x, 7), round(y, 7)) for x, y in line.coords]
        steps.update((road_id, *step) for step in itertools.pairwise(course))

    assert segments["road_id"].nunique() > 3000
    assert steps == set(theirs[["road_id", "start", "end"]].itertuples(index=False, name=None))
    ratio = segments.groupby("road_id")["length_m"].sum() / theirs.groupby("road_id")["length_m"].sum()
    assert ratio.between(0.999, 1.0035).all()  # OSMnx measures on a sphere, and we on the ellipsoid
