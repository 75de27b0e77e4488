import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from ems_features.geo import WGS84, LocalPlane
from ems_features.network.settings import TravelSettings
from ems_features.network.travel_times import build_router
from ems_features.road_speeds import SpeedSettings, select_passes
from ems_features.road_speeds.drives import door_to_door, find_driving, join_driving
from ems_features.road_speeds.learning import error_table, hold_out, learn_speeds
from ems_features.road_speeds.segment_times import (
    Junction,
    describe_roads,
    fit_segment_times,
    junction_kinds,
    split_time,
)

FRIDAY = pd.Timestamp("2024-03-01", tz="UTC")
PLANE = LocalPlane(10.0, 50.0)
ONE_PERIOD = SpeedSettings(periods=["all"], area_m=1e6)
TWO_PERIODS = SpeedSettings(periods=["daily 00-12", "daily 12-24"], area_m=1e6)


def make_segments(classes, usual_kmh=50.0):
    """A street running east in blocks of 100 m; as many segments again run back along it."""
    count = len(classes)
    tail = np.r_[np.arange(count), np.arange(count) + 1]
    head = np.roll(tail, count)
    x = 100.0 * np.column_stack([tail, head])
    return gpd.GeoDataFrame(
        {
            "segment_id": range(2 * count),
            "from_node": tail,
            "to_node": head,
            "road_class": [*classes, *classes],
            "length_m": 100.0,
            "class_speed_kmh": np.tile(np.broadcast_to(usual_kmh, count), 2),
            "is_connected": True,
        },
        geometry=shapely.linestrings(*PLANE.to_degrees(x, np.full_like(x, 500))),
        crs=WGS84,
    )


def make_paths(segment_id, travel_s, *, start=FRIDAY, **columns):
    """One vehicle's passes, each beginning as the last one ends."""
    travel = pd.to_timedelta(np.array(travel_s, dtype=float), unit="s")
    left_at = start + pd.to_timedelta(np.cumsum(travel_s, dtype=float), unit="s")
    rows = {"segment_id": segment_id, "entered_at": left_at - travel, "left_at": left_at, "driven_m": 100.0}
    return pd.DataFrame(rows | {"vehicle_id": "a", "on_mission": True, "is_wrong_way": False} | columns)


def driving_of(segments, paths, settings=ONE_PERIOD):
    paths = paths.assign(trip_id="", seq=range(len(paths))).sample(frac=1, random_state=0)
    return find_driving(paths, segments, settings, timezone="UTC")[0]


def times_of(segments, paths, settings=ONE_PERIOD):
    passes = driving_of(segments, paths, settings).passes
    return fit_segment_times(describe_roads(segments, settings), passes, settings)


def test_every_pass_is_kept_or_counted_once():
    paths = make_paths(
        0,
        [10, 0, 10, 0, 1, 1200, 90],
        on_mission=[True, False, True, True, True, True, True],
        is_wrong_way=[False, False, True, False, False, False, False],
    )
    passes = select_passes(paths, make_segments(["a"]), SpeedSettings())
    assert passes.frame["speed_kmh"].tolist() == pytest.approx([36, 4])  # a red light is no stop
    assert list(passes.left_out.values()) == [1] * 5


@pytest.mark.parametrize(("usual_kmh", "kept"), [([30.0, 95.0], [1]), ([40.0, 40.0], [0, 1])])
def test_motorway_speed_on_a_side_street_is_left_out_if_the_roads_have_classes(usual_kmh, kept):
    passes = select_passes(make_paths([0, 1], [3, 3]), make_segments(["a", "b"], usual_kmh), SpeedSettings())
    assert passes.frame["segment_id"].tolist() == kept


def test_the_expected_time_is_the_mean_time():
    times = times_of(make_segments(["a"]), make_paths(0, [5, 15] * 500))  # the mean speed would give 7.5 s
    assert times.expected_s[0, 0] == pytest.approx(10, rel=0.002)
    assert times.observations[0, 0] == 1000


def test_a_part_of_a_segment_weighs_by_its_distance():
    times = times_of(make_segments(["a"]), make_paths(0, [10] * 1000, driven_m=[100.0, 20.0] * 500))
    assert times.expected_s[0, 0] == pytest.approx(20 / 1.2, rel=0.002)


def test_a_single_pass_moves_its_segment_part_of_the_way_from_the_model():
    times = times_of(make_segments(["a"] * 20), make_paths(range(20), [40] + [10] * 19))
    prior_s = times.prior_s[0, 0]
    assert times.expected_s[0, 0] == pytest.approx((40 + 3 * prior_s) / 4, rel=0.07)


def test_undriven_segments_take_after_their_class_and_undriven_classes_after_the_region():
    segments = make_segments(["slow"] * 201 + ["fast"] * 201 + [None])
    driven = np.repeat([*range(200), *range(201, 401)], 20)
    times = times_of(segments, make_paths(driven, np.where(driven < 200, 18, 9)))
    assert times.expected_s[0, [200, 401, 402]] == pytest.approx([18, 9, 13.5], rel=0.02)


def test_undriven_segments_take_after_their_area():
    driven = np.repeat(np.arange(0, 200, 2), 20)
    paths = make_paths(driven, np.where(driven < 100, 20, 10))
    times = times_of(make_segments(["a"] * 200), paths, SpeedSettings(periods=["all"], area_m=2000))
    assert times.expected_s[0, [51, 151]] == pytest.approx([20, 10], rel=0.06)


def test_one_busy_road_does_not_set_the_speed_of_its_quiet_class():
    driven = np.array([0] * 10_000 + list(range(1, 200)) * 5)
    times = times_of(make_segments(["a"] * 201), make_paths(driven, np.where(driven == 0, 5, 18)))
    assert times.expected_s[0, 200] == pytest.approx(18, rel=0.05)


def test_a_road_driven_only_at_quiet_times_still_slows_in_the_rush():
    quiet = make_paths(np.tile(range(100), 20), [10] * 2000)
    rush = make_paths(np.tile(range(50), 40), [20] * 2000, start=FRIDAY + pd.Timedelta(hours=12))
    times = times_of(make_segments(["a"] * 100), pd.concat([quiet, rush]), TWO_PERIODS)
    np.testing.assert_allclose(times.expected_s[:, [0, 99]], [[10, 10], [20, 20]], rtol=0.05)


def test_junctions_are_told_by_the_roads_that_meet():
    # A main road 0-1-2-3, a side street from 1 to 4, and there two more side streets.
    ends = [(0, 1, 60), (1, 2, 60), (2, 3, 60), (4, 1, 30), (1, 4, 30), (4, 5, 30), (4, 6, 30)]
    kinds = junction_kinds(pd.DataFrame(ends, columns=["from_node", "to_node", "class_speed_kmh"]))
    expected = ["SLOWER_ROAD", "NONE", "NONE", "FASTER_ROAD", "EQUAL_ROAD", "NONE", "NONE"]
    assert [Junction(kind).name for kind in kinds] == expected


def test_junction_delays_are_found_though_fixes_smear_them():
    rng = np.random.default_rng(0)
    usual_s, kind = rng.uniform(3, 15, 200), rng.integers(4, size=200)
    delay_s = np.array([0, 1, 4, 9])[kind]
    segment = rng.integers(200, size=(3000, 4))
    true_s = (1.5 * usual_s + delay_s)[segment].sum(axis=1, keepdims=True)
    smeared_s = true_s * usual_s[segment] / usual_s[segment].sum(axis=1, keepdims=True)
    passes = pd.DataFrame({"segment_id": segment.ravel(), "travel_s": smeared_s.ravel(), "share": 1.0})
    passes = passes.assign(drive=passes.index // 4, driven_m=0.01)
    running_s, junction_s = split_time(passes, usual_s=usual_s, road_class=np.zeros(200, int), kind=kind)
    np.testing.assert_allclose(junction_s, delay_s, atol=0.3)
    np.testing.assert_allclose(running_s, 1.5 * usual_s, rtol=0.02)


def test_drives_end_at_stops_and_with_their_mission_but_not_at_a_fast_pass():
    paths = make_paths(
        range(8),
        [10, 1, 10, 900, 10, 10, 10, 10],
        driven_m=[30.0, 100, 100, 100, 100, 100, 100, 40],
        on_mission=[True] * 5 + [False, True, True],
    )
    drives = driving_of(make_segments(["a"] * 8), paths).drives
    assert drives["recorded_s"].tolist() == [21, 10, 20]
    assert drives["straight_m"].tolist() == pytest.approx([230, 100, 140], abs=0.5)


def test_drives_reach_back_and_on_to_their_missions_ends_unless_a_stop_lies_between():
    def at(seconds):
        return FRIDAY + pd.to_timedelta(seconds, unit="s")

    drives = pd.DataFrame({"vehicle_id": "a", "depart_at": at([20, 100, 2000]), "recorded_s": 50.0})
    drives[["from_lon", "from_lat", "to_lon", "to_lat"]] = 0.0
    ends = pd.DataFrame(
        {"vehicle_id": ["a", "a", "a", "b"], "recorded_at": at([0, 155, 1000, 1990]), "lon": [1.0, 2, 3, 4]}
    ).assign(lat=5.0, is_first=[True, False, True, True], is_last=[False, True, False, False])
    moved = door_to_door(drives, ends, SpeedSettings())
    assert moved["recorded_s"].tolist() == pytest.approx([70, 55, 50])
    assert moved[["from_lon", "to_lon"]].to_numpy().tolist() == [[1, 0], [0, 2], [0, 0]]


def street_drives(vehicles, *, seconds=lambda vehicle: 10, count=200):
    """Drives along the ten blocks of a street, an hour apart, by the vehicles in turn."""
    return pd.concat(
        make_paths(range(10), [seconds(name)] * 10, start=FRIDAY + pd.Timedelta(hours=n), vehicle_id=name)
        for n, name in enumerate(np.resize(list(vehicles), count))
    )


def test_driving_found_in_parts_joins_into_the_whole():
    segments, paths = make_segments(["a"] * 10), street_drives("ab", count=5)
    parts = [driving_of(segments, part) for part in (paths[:20], paths[:0], paths[20:])]
    for joined, whole in zip(join_driving(parts), driving_of(segments, paths), strict=True):
        pd.testing.assert_frame_equal(joined, whole)


def overall(learned):
    return learned.errors.query("period == 'all' and distance == 'all'").set_index("method")


def test_the_router_gives_the_time_that_drives_take_from_door_to_door():
    segments = make_segments(["a"] * 10)
    driving = driving_of(segments, street_drives("abcde"), TWO_PERIODS)
    driving.drives["recorded_s"] += 20
    learned = learn_speeds(segments, driving, TWO_PERIODS, off_road_kmh=20)
    router, periods = build_router(segments, learned.speeds, TravelSettings())
    assert periods == TWO_PERIODS.periods
    assert router.segment_s[:, :10].sum(axis=1) == pytest.approx([120, 120], rel=0.015)
    assert learned.speeds["speed_kmh"][0] == pytest.approx(36, rel=0.01)
    assert overall(learned)["bias"].tolist() == pytest.approx([0, 72 / 120 - 1], abs=0.015)


@pytest.mark.slow
def test_a_fixed_time_per_drive_is_told_from_the_time_per_block():
    """10 s a block and 30 s a drive: 6, 15 and 40 blocks take 90, 180 and 430 s."""
    segments = make_segments(["a"] * 40)
    paths = pd.concat(
        make_paths(range(blocks), [10] * blocks, start=FRIDAY + pd.Timedelta(hours=n), vehicle_id=n % 5)
        for n, blocks in enumerate([6, 15, 40] * 150)
    )
    driving = driving_of(segments, paths)
    driving.drives["recorded_s"] += 30
    learned = learn_speeds(segments, driving, ONE_PERIOD, off_road_kmh=20)
    router, _ = build_router(segments, learned.speeds, TravelSettings())
    assert router.fixed_s == pytest.approx(30, abs=2)
    places = router.snap(*PLANE.to_degrees(np.array([0.0, 600, 1500, 4000]), np.full(4, 500.0)))
    assert router.matrix(places, places)[0] == pytest.approx([0, 90, 180, 430], rel=0.02)
    # Class speeds take 7.2 s a block, and no fixed time.
    assert overall(learned).loc["class_speeds", "bias"] == pytest.approx(61 * 7.2 / 700 - 1, abs=0.001)


def test_held_out_vehicles_teach_the_speeds_but_not_their_own_score():
    segments = make_segments(["a"] * 10)
    paths = street_drives("abcde", seconds=lambda vehicle: 20 if vehicle == "c" else 10)
    learned = learn_speeds(segments, driving_of(segments, paths), ONE_PERIOD, off_road_kmh=20)
    score = overall(learned).loc["learned"]
    assert (score["held_out"], score["drives"]) == ("vehicles", 40)
    assert score["bias"] == pytest.approx(-0.5, abs=0.005)
    assert learned.speeds["speed_kmh"][0] == pytest.approx(30, rel=0.01)


def test_a_drive_that_doubles_back_does_not_calibrate():
    segments = make_segments(["a"] * 10)
    there_back_there = [*range(10), *range(19, 9, -1), *range(10)]
    errands = [
        make_paths(
            there_back_there, [10] * 30, start=FRIDAY - pd.Timedelta(hours=n), vehicle_id="abcde"[n % 5]
        )
        for n in range(1, 51)
    ]
    driving = driving_of(segments, pd.concat([*errands, street_drives("abcde")]))
    learned = learn_speeds(segments, driving, ONE_PERIOD, off_road_kmh=20)
    np.testing.assert_allclose(learned.speeds["calibration"], 1, atol=0.005)
    assert learned.indirect_drives == 10


@pytest.mark.parametrize("vehicles", ["a" * 100, "a" * 99 + "b"])
def test_with_no_vehicle_to_spare_the_latest_drives_are_held_out(vehicles):
    drives = pd.DataFrame(
        {"vehicle_id": list(vehicles), "depart_at": pd.date_range(FRIDAY, periods=100)[::-1]}
    )
    is_held_out, basis = hold_out(drives, SpeedSettings())
    assert basis == "latest_drives"
    assert is_held_out.tolist() == [True] * 20 + [False] * 80


def test_errors_by_hand():
    drives = pd.DataFrame({"period": [0, 1], "straight_m": [900, 1000], "recorded_s": [100.0, 400.0]})
    errors = error_table(drives.assign(learned_s=[120.0, 360.0], class_speeds_s=50.0), ["day", "night"])
    learned = errors.query("method == 'learned'").set_index(["period", "distance"])
    assert learned.loc[("all", "all"), ["mape", "bias", "mean_error_s"]].tolist() == pytest.approx(
        [0.15, -0.04, -10]
    )
    assert learned["bias"].iloc[1:].to_dict() == pytest.approx(
        {("day", "all"): 0.2, ("night", "all"): -0.1, ("all", "0-1 km"): 0.2, ("all", "1-2 km"): -0.1}
    )


@pytest.mark.parametrize("rows", [0, 1])
def test_without_usable_driving_the_usual_speeds_stay(rows):
    segments = make_segments(["a", "b"], [30.0, 80.0])
    driving = driving_of(segments, make_paths(0, [10], on_mission=False).head(rows), TWO_PERIODS)
    no_ends = pd.DataFrame({"vehicle_id": "a", "recorded_at": [FRIDAY], "lon": 0.0, "lat": 0.0}).head(0)
    assert door_to_door(driving.drives, no_ends.assign(is_first=True, is_last=True), TWO_PERIODS).empty
    speeds, errors, _ = learn_speeds(segments, driving, TWO_PERIODS, off_road_kmh=20)
    assert (speeds["speed_kmh"] / speeds["calibration"]).tolist() == pytest.approx([30, 80, 30, 80])
    assert set(speeds["period"]) == {"all"}
    assert errors.empty


def test_one_short_drive_gives_speeds_and_no_score():
    segments = make_segments(["a"] * 3)
    learned = learn_speeds(segments, driving_of(segments, make_paths(0, [20])), ONE_PERIOD, off_road_kmh=20)
    assert 18 < learned.speeds["speed_kmh"][0] < 50
    assert learned.errors.empty
