"""The matcher on small hand-drawn towns, where the route and its times can be worked out on paper."""

from itertools import groupby, pairwise

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from ems_features.errors import InputError
from ems_features.geo import LocalPlane
from ems_features.matching import traces
from ems_features.matching.settings import MatchingSettings
from ems_features.network.segments import build_segments

PLANE = LocalPlane(14.4, 50.1)
START = pd.Timestamp("2024-03-01 08:00", tz="UTC")
MAIN_STREET = ["e0.0", "e1.0", "e2.0", "e3.0", "e4.0"]


def town(lines, *, oneway=(), speeds_kmh=None):
    """Segments from named lines in metres."""
    roads = gpd.GeoDataFrame(
        {
            "road_id": list(lines),
            "road_class": None,
            "is_oneway": [name in oneway for name in lines],
            "length_m": np.nan,
            "class_speed_kmh": [(speeds_kmh or {}).get(name, np.nan) for name in lines],
        },
        geometry=[shapely.linestrings(*PLANE.to_degrees(*np.transpose(line))) for line in lines.values()],
        crs="EPSG:4326",
    )
    return build_segments(roads)


def grid(**options):
    """Five by five blocks of 200 m. Road `e2.0` runs east from corner (2, 0), and `n2.0` north from it."""
    lines = {}
    for i in range(5):
        for j in range(6):
            lines[f"e{i}.{j}"] = [(200 * i, 200 * j), (200 * i + 200, 200 * j)]
            lines[f"n{j}.{i}"] = [(200 * j, 200 * i), (200 * j, 200 * i + 200)]
    return town(lines, **options)


def drive(*waypoints, every_s=1, noise_m=0.0, seed=0, vehicle="a"):
    """Fixes of steady motion between waypoints of (seconds, x, y)."""
    time_s, x, y = np.transpose(waypoints)
    at_s = np.unique(np.append(np.arange(time_s[0], time_s[-1], every_s), time_s[-1]))
    noise = np.random.default_rng(seed).normal(0, noise_m, (2, len(at_s)))
    lon, lat = PLANE.to_degrees(np.interp(at_s, time_s, x) + noise[0], np.interp(at_s, time_s, y) + noise[1])
    recorded_at = START + pd.to_timedelta(at_s, unit="s")
    return pd.DataFrame({"vehicle_id": vehicle, "recorded_at": recorded_at, "lon": lon, "lat": lat})


def match(fixes, segments, **settings):
    matched, paths = traces.match_traces(fixes, segments, MatchingSettings(**settings))
    assert len(matched) == len(fixes)
    assert (matched["segment_id"].isna() == matched["unmatched_reason"].notna()).all()
    assert (matched["segment_id"].isna() == matched["distance_m"].isna()).all()
    return matched, paths.assign(
        road=segments["road_id"].to_numpy()[paths["segment_id"]],
        took_s=(paths["left_at"] - paths["entered_at"]).dt.total_seconds(),
    )


@pytest.mark.parametrize("every_s", [1, 5, 20, 60])
def test_follows_a_noisy_drive_round_a_corner(every_s):
    fixes = drive((0, 100, 0), (70, 800, 0), (140, 800, 700), every_s=every_s, noise_m=5)
    matched, paths = match(fixes, grid())
    assert list(paths["road"]) == [*MAIN_STREET[:4], "n4.0", "n4.1", "n4.2", "n4.3"]
    assert paths["took_s"].sum() == pytest.approx(140, abs=2)
    assert matched["distance_m"].max() < 25


def test_reports_offsets_and_distances():
    matched, paths = match(drive((0, 350, 7), (30, 50, 7), every_s=10), grid())
    assert list(matched["offset_m"]) == pytest.approx([50, 150, 50, 150], abs=0.1)
    assert list(matched["distance_m"]) == pytest.approx([7] * 4, abs=0.1)
    assert list(paths["driven_m"]) == pytest.approx([150, 150], abs=0.1)


def test_shares_time_in_proportion_to_expected_time():
    lines = {"slow": [(0, 0), (300, 0)], "fast": [(300, 0), (900, 0)]}
    segments = town(lines, speeds_kmh={"slow": 18, "fast": 72})
    _, paths = match(drive((0, 100, 0), (90, 700, 0), every_s=90), segments)
    assert list(paths["took_s"]) == pytest.approx([60, 30], abs=0.1)  # 40 s and 20 s were expected


@pytest.mark.parametrize("every_s", [1, 30])
def test_a_wait_at_lights_is_driving_time(every_s):
    fixes = drive((0, 90, 0), (30, 390, 0), (120, 390, 0), (150, 690, 0), every_s=every_s)
    _, paths = match(fixes, grid())
    assert list(paths["took_s"]) == pytest.approx([11, 110, 20, 9], abs=1.5)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("every_s", [1, 30])
def test_parking_at_a_junction_invents_no_loops_and_is_not_driving_time(every_s, seed):
    waypoints = (0, 90, 200), (30, 390, 200), (1230, 390, 200), (1260, 690, 200)
    _, paths = match(drive(*waypoints, every_s=every_s, noise_m=8, seed=seed), grid())
    assert [road for road, _ in groupby(paths["road"])] == ["e0.1", "e1.1", "e2.1", "e3.1"]
    assert paths["trip_id"].nunique() == 2
    assert paths["took_s"].sum() == pytest.approx(60, abs=10)


def test_a_silence_that_hides_parking_is_not_driving_time():
    fixes = pd.concat([drive((0, 50, 0), (25, 300, 0)), drive((300, 340, 0), (336, 700, 0))])
    _, paths = match(fixes, grid())
    assert paths["took_s"].sum() == pytest.approx(61, abs=0.1)


@pytest.mark.parametrize("every_s", [1, 10])
def test_finds_a_u_turn_in_mid_block(every_s):
    segments = grid()
    _, paths = match(drive((0, 100, 0), (40, 500, 0), (80, 100, 0), every_s=every_s, noise_m=2), segments)
    assert list(paths["road"]) == ["e0.0", "e1.0", "e2.0", "e2.0", "e1.0", "e0.0"]
    assert segments["opposite_segment_id"][paths["segment_id"][2]] == paths["segment_id"][3]
    assert list(paths["driven_m"][2:4]) == pytest.approx([100, 100], abs=20)


@pytest.mark.parametrize(
    ("every_s", "wild", "north_m"), [(1, 1, 60), (1, 2, 200), (10, 1, 1000), (20, 1, 9e4)]
)
def test_wild_fixes_change_nothing_else(every_s, wild, north_m):
    fixes = drive((0, 100, 0), (80, 900, 0), every_s=every_s)
    rows = len(fixes) // 2 + np.arange(wild)
    fixes.loc[rows, "lat"] += north_m / 111_200
    matched, paths = match(fixes, grid())
    assert list(paths["road"]) == MAIN_STREET
    assert paths["trip_id"].nunique() == 1
    assert set(rows) <= set(np.flatnonzero(matched["unmatched_reason"] == "outlier"))
    assert matched["segment_id"].isna().sum() <= wild + 1


def motorway_and_frontage():
    lines = {
        "in": [(-400, 0), (0, 0)],
        "motorway": [(0, 0), (2000, 0)],
        "frontage": [(0, 0), (150, 25), (1850, 25), (2000, 0)],
        "out": [(2000, 0), (2400, 0)],
    }
    speeds_kmh = dict.fromkeys(lines, 100) | {"frontage": 40}
    return town(lines, oneway=["in", "motorway", "out"], speeds_kmh=speeds_kmh)


@pytest.mark.parametrize("every_s", [1, 20])
@pytest.mark.parametrize(("road", "y"), [("motorway", 0), ("frontage", 25)])
def test_tells_a_frontage_road_from_the_motorway(road, y, every_s):
    waypoints = (0, -300, 0), (20, 0, 0), (30, 150, y), (170, 1850, y), (180, 2000, 0), (200, 2300, 0)
    _, paths = match(drive(*waypoints, every_s=every_s, noise_m=6), motorway_and_frontage())
    assert list(paths["road"]) == ["in", road, "out"]


@pytest.mark.parametrize(("took_s", "road"), [(75, "motorway"), (240, "avenue")])
def test_the_time_between_two_fixes_decides_between_a_motorway_and_a_shorter_street(took_s, road):
    lines = {
        "in": [(-400, 0), (0, 0)],
        "motorway": [(0, 0), (1000, 300), (2000, 0)],
        "avenue": [(0, 0), (2000, 0)],
        "out": [(2000, 0), (2400, 0)],
    }
    segments = town(lines, speeds_kmh=dict.fromkeys(lines, 100) | {"avenue": 55})
    _, paths = match(drive((0, -100, 0), (took_s, 2100, 0), every_s=took_s), segments)
    assert list(paths["road"]) == ["in", road, "out"]


@pytest.mark.parametrize("every_s", [1, 20, 60])
def test_an_ambulance_far_above_the_usual_speed_keeps_its_street(every_s):
    lines = {"lane": [(0, 0), (8000, 0)], "ramp": [(0, 0), (0, 150)], "motorway": [(0, 150), (8000, 150)]}
    segments = town(lines, speeds_kmh={"lane": 30, "ramp": 50, "motorway": 100})
    matched, paths = match(drive((0, 200, 0), (300, 7700, 0), every_s=every_s, noise_m=4), segments)
    assert list(paths["road"]) == ["lane"]
    assert matched["segment_id"].notna().all()


@pytest.mark.parametrize("ends", [(3400, 400), (400, 3400)])
def test_a_fix_just_past_the_mapped_end_of_a_motorway_is_not_reached_by_side_streets(ends):
    lines = {
        "west": [(0, 0), (2000, 0)],
        "east": [(2000, 0), (3000, 0)],
        "lane": [(2000, 0), (2000, 300), (3400, 300), (3400, 50)],
    }
    segments = town(lines, speeds_kmh={"west": 100, "east": 100, "lane": 30})
    matched, paths = match(drive((0, ends[0], 0), (120, ends[1], 0), every_s=60), segments)
    assert list(paths["road"]) == ["west"]
    assert (matched["unmatched_reason"] == "outlier").sum() == 1


def test_reported_speed_decides_between_parallel_roads():
    fixes, segments = drive((0, 900, 15)), motorway_and_frontage()
    found = [match(fixes.assign(speed_kmh=speed), segments)[0]["segment_id"][0] for speed in (30, 110)]
    assert list(segments["road_id"][found]) == ["frontage", "motorway"]


@pytest.mark.parametrize(("heading_deg", "offset_m"), [(90, 50), (270, 150)])
def test_a_trip_of_one_fix_takes_its_direction_from_the_heading(heading_deg, offset_m):
    matched, paths = match(drive((0, 250, 4)).assign(heading_deg=heading_deg, speed_kmh=40), grid())
    assert matched["offset_m"][0] == pytest.approx(offset_m, abs=0.1)
    assert paths.empty


def test_survives_repeated_unordered_and_irregular_times():
    fixes = drive((0, 100, 0), (80, 900, 0)).iloc[[0, 1, 2, 9, 10, 37, 38, 39, 62, 80]]
    messy = pd.concat([fixes, fixes.iloc[[0, 4]], fixes.iloc[[6]].assign(lat=50.105)])
    matched, paths = match(messy.sample(frac=1, random_state=1), grid())
    assert (matched["unmatched_reason"] == "repeated_time").sum() == 3
    assert list(paths["road"]) == MAIN_STREET
    assert list(paths["took_s"]) == pytest.approx([10, 20, 20, 20, 10], abs=0.1)


def test_a_gap_splits_the_trip_and_invents_no_route():
    fixes = pd.concat([drive((0, 50, 0), (25, 300, 0)), drive((900, 650, 800), (925, 900, 800))])
    matched, paths = match(fixes, grid())
    assert list(paths["road"]) == ["e0.0", "e1.0", "e3.4", "e4.4"]
    assert list(paths["seq"]) == [0, 1, 0, 1]
    assert matched["segment_id"].notna().all()


@pytest.mark.parametrize("every_s", [1, 20])
def test_a_stretch_off_the_map_splits_the_trip_and_loses_nothing_else(every_s):
    out_and_back = (0, 700, 0), (80, 1500, 0), (160, 1500, 800), (240, 700, 800)
    fixes = drive(*out_and_back, every_s=every_s)
    matched, paths = match(fixes, grid())
    x = PLANE.to_metres(fixes["lon"], fixes["lat"])[0]
    assert (matched["unmatched_reason"][x > 1100] == "off_map").all()
    assert matched["segment_id"][x <= 1000].notna().all()
    assert list(paths["road"]) == ["e3.0", "e4.0", "e4.4", "e3.4"]
    assert paths["trip_id"].nunique() == 2


def test_a_lone_fix_on_the_map_between_stretches_off_it_is_kept():
    waypoints = (0, 1500, 0), (60, 900, 0), (120, 1500, 0), (180, 1500, 800), (240, 900, 800), (300, 300, 800)
    matched, _ = match(drive(*waypoints, every_s=60), grid())
    assert list(matched["segment_id"].notna()) == [False, True, False, False, True, True]


@pytest.mark.parametrize("every_s", [1, 5])
def test_follows_a_vehicle_the_wrong_way_along_a_one_way_street(every_s):
    fixes = drive((0, 900, 400), (80, 100, 400), every_s=every_s, noise_m=4)
    _, paths = match(fixes, grid(oneway=["e1.2", "e2.2"]))
    assert list(paths["road"]) == ["e4.2", "e3.2", "e2.2", "e1.2", "e0.2"]
    assert list(paths["is_wrong_way"]) == [False, False, True, True, False]


def test_keeps_to_the_law_when_the_fixes_allow_it():
    _, paths = match(drive((0, 700, 400), (80, 300, 400), every_s=80), grid(oneway=["e2.2"]))
    assert len(paths) == 5
    assert not paths["is_wrong_way"].any()


@pytest.mark.parametrize(("start", "end", "road"), [(50, 450, "east"), (450, 50, "west")])
def test_of_two_coincident_one_way_lines_takes_the_one_driven(start, end, road):
    segments = town({"east": [(0, 0), (500, 0)], "west": [(500, 0), (0, 0)]}, oneway=["east", "west"])
    _, paths = match(drive((0, start, 0), (40, end, 0), noise_m=4), segments)
    assert list(paths["road"]) == [road]
    assert not paths["is_wrong_way"].any()


def test_only_rows_timed_wholly_on_a_mission_are_on_it():
    fixes = drive((0, 100, 0), (80, 900, 0), every_s=20).assign(on_mission=[False, True, True, True, False])
    assert list(match(fixes, grid())[1]["on_mission"]) == [False, False, True, False, False]


def test_trips_do_not_depend_on_other_traces_or_on_chunks(monkeypatch):
    today = drive((0, 100, 0), (80, 900, 0), noise_m=4)
    yesterday = today.assign(recorded_at=today["recorded_at"] - pd.Timedelta(days=1))
    alone = match(today, grid())[1]
    monkeypatch.setattr(traces, "_CHUNK_FIXES", 10)
    together = match(pd.concat([today, yesterday, today.assign(vehicle_id="0")]), grid())[1]
    same = together[together["trip_id"] == "a@2024-03-01T08:00:00Z"]
    assert same.to_numpy().tolist() == alone.to_numpy().tolist()
    assert together["trip_id"].nunique() == 3


@pytest.mark.parametrize("seed", range(10))
def test_paths_of_random_traces_are_connected_and_in_time_order(seed):
    rng = np.random.default_rng(seed)
    time_s = np.cumsum(rng.choice([1, 3, 20, 60, 250], 200))
    x, y = (500 + np.cumsum(rng.normal(0, rng.choice([5, 100], 200), (2, 200)), axis=1)) % 1300
    lon, lat = PLANE.to_degrees(x, y)
    recorded_at = START + pd.to_timedelta(time_s, unit="s")
    fixes = pd.DataFrame({"vehicle_id": "a", "recorded_at": recorded_at, "lon": lon, "lat": lat})
    segments = grid(oneway=["e1.1", "e2.3", "n2.2", "n3.1"])
    _, paths = match(fixes, segments)
    ends = segments[["from_node", "to_node"]].to_numpy()[paths["segment_id"]]
    paths[["start", "end"]] = np.where(paths[["is_wrong_way"]], ends[:, ::-1], ends)
    assert (paths["took_s"] > 0).all()
    assert paths["driven_m"].between(0, 200.1).all()
    for before, after in pairwise(paths.itertuples()):
        assert before.left_at <= after.entered_at
        if before.trip_id == after.trip_id:
            assert (before.left_at, before.end) == (after.entered_at, after.start)


@pytest.mark.parametrize("seed", range(10))
def test_the_route_between_two_fixes_is_as_short_as_dijkstra_finds(seed):
    segments = grid()
    size = segments["from_node"].max() + 1
    links = coo_array((segments["length_m"], (segments["from_node"], segments["to_node"])), (size, size))
    ends = np.random.default_rng(seed).choice(len(segments), 2, replace=False)
    lon, lat = np.transpose([segments.geometry[end].coords[0] for end in ends])
    fixes = drive((0, 0, 0), (120, 0, 0), every_s=120).assign(lon=lon, lat=lat)
    shortest_m = dijkstra(links.tocsr())[tuple(segments["from_node"][ends])]
    assert match(fixes, segments)[1]["driven_m"].sum() == pytest.approx(shortest_m, abs=1)


def test_chunks_add_up_to_the_whole(monkeypatch):
    monkeypatch.setattr(traces, "_CHUNK_FIXES", 10)
    fixes = pd.concat(drive((0, 100, 0), (80, 900, 0), noise_m=4, vehicle=name) for name in "gfedcba")
    chunks = list(traces.match_in_chunks(fixes, grid(), MatchingSettings()))
    assert len(chunks) == 7
    whole = traces.match_traces(fixes, grid(), MatchingSettings())
    for table, parts in zip(whole, zip(*chunks, strict=True), strict=True):
        assert pd.concat(parts).to_csv(index=False) == table.to_csv(index=False)


def test_the_geometric_matcher_follows_a_drive_round_a_corner():
    fixes = drive((0, 100, 0), (70, 800, 0), (140, 800, 700), every_s=20, noise_m=3)
    _, paths = match(fixes, grid(), method="geometric")
    assert list(paths["road"]) == [*MAIN_STREET[:4], "n4.0", "n4.1", "n4.2", "n4.3"]


def test_the_geometric_matcher_puts_orientation_above_the_nearest_road():
    # The middle fix is 2 m from the cross street and 9 m from the street driven.
    matched, paths = match(drive((0, 302, 9), (20, 502, 9), every_s=10), grid(), method="geometric")
    assert list(paths["road"]) == ["e1.0", "e2.0"]
    assert list(matched["distance_m"]) == pytest.approx([9] * 3, abs=0.1)


def test_the_geometric_matcher_prefers_the_road_that_the_trace_crosses():
    # Two unconnected roads. The last fix is nearer to the north one, but the trace crossed the south one.
    segments = town({"south": [(0, 0), (900, 0)], "north": [(0, 20), (900, 20)]})
    for start_y, road in ((-5, "south"), (5, "north")):
        matched, _ = match(drive((0, 100, start_y), (20, 300, 12), every_s=20), segments, method="geometric")
        assert list(segments["road_id"][matched["segment_id"]]) == ["south", road]
        assert matched["trip_id"].nunique() == (1 if road == "south" else 2)


def test_refuses_swapped_axes():
    fixes = drive((0, 100, 0), (80, 900, 0)).rename(columns={"lon": "lat", "lat": "lon"})
    with pytest.raises(InputError, match="longitude and latitude swapped"):
        match(fixes, grid())


def test_refuses_traces_of_another_region():
    with pytest.raises(InputError, match=r"nowhere near the roads.* 300 km"):
        match(drive((0, 300_000, 0), (80, 300_800, 0)), grid())


def test_refuses_no_fixes():
    with pytest.raises(InputError, match="no GPS fixes"):
        match(drive((0, 0, 0)).iloc[:0], grid())
