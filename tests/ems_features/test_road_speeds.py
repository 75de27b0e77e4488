import numpy as np
import pandas as pd
import pytest

from ems_features.road_speeds import SpeedSettings, expected_speeds, select_passes

START = pd.Timestamp("2024-03-01", tz="UTC")


def make_segments(classes, usual_kmh=50.0):
    return pd.DataFrame(
        {
            "segment_id": range(len(classes)),
            "road_class": classes,
            "length_m": 100.0,
            "class_speed_kmh": usual_kmh,
        }
    )


def make_paths(segment_id, travel_s, **columns):
    return pd.DataFrame(
        {
            "segment_id": segment_id,
            "entered_at": START,
            "left_at": START + pd.to_timedelta(travel_s, unit="s"),
            "driven_m": 100.0,
            "on_mission": True,
            "is_wrong_way": False,
        }
        | columns
    )


def learn(segments, paths, **options):
    settings = SpeedSettings(**options)
    return expected_speeds(segments, select_passes(paths, segments, settings).frame, settings)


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


def test_speed_is_total_distance_over_total_time():
    speeds = learn(make_segments(["a"]), make_paths(0, [5, 15] * 500))  # 72 and 24 km/h, whose mean is 48
    assert speeds["observed_kmh"][0] == pytest.approx(36)
    assert speeds["speed_kmh"][0] == pytest.approx(36, rel=0.002)
    assert speeds["observations"][0] == 1000


def test_a_single_pass_is_averaged_with_imagined_ones_at_the_class_speed():
    first = learn(make_segments(["a"] * 20), make_paths(range(20), [40] + [10] * 19), prior_passes=3).iloc[0]
    assert 360 / first["speed_kmh"] == pytest.approx((40 + 3 * 360 / first["prior_kmh"]) / 4)


def test_undriven_segments_take_after_their_class_and_undriven_classes_after_the_region():
    segments = make_segments(["slow"] * 201 + ["fast"] * 201 + [None])
    driven = np.repeat([*range(200), *range(201, 401)], 20)
    speeds = learn(segments, make_paths(driven, np.where(driven < 200, 18, 9)))
    assert speeds["speed_kmh"][[200, 401, 402]].tolist() == pytest.approx([20, 40, 360 / 13.5], rel=0.02)
    assert speeds["observed_kmh"].isna().tolist() == (speeds["observations"] == 0).tolist()


def test_one_busy_road_does_not_set_the_speed_of_its_quiet_class():
    driven = np.array([0] * 10_000 + list(range(1, 200)) * 5)
    speeds = learn(make_segments(["a"] * 201), make_paths(driven, np.where(driven == 0, 5, 18)))
    assert speeds["speed_kmh"][200] == pytest.approx(20, rel=0.05)


def test_a_part_of_a_segment_weighs_by_its_distance():
    speeds = learn(make_segments(["a"]), make_paths(0, [10, 10], driven_m=[100.0, 20.0]))
    assert speeds["observed_kmh"][0] == pytest.approx(120 / 20 * 3.6)


def test_without_usable_driving_the_usual_speeds_stay():
    speeds = learn(make_segments(["a", "b"], [30.0, 80.0]), make_paths(0, [10], on_mission=False))
    assert speeds["speed_kmh"].tolist() == pytest.approx([30, 80])
