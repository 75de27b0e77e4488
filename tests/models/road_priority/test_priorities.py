import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from ems_features.road_features import POI_COLUMNS
from models.road_priority.priorities import PRIORITY_MODELS, assign_priorities, choose_model, score_models
from models.road_priority.settings import MODEL_NAMES, PrioritySettings
from models.road_priority.task import Prediction, Task, group_roads
from models.studies.road_priority import score_by_distance, sweep_weights

SETTINGS = PrioritySettings(candidates=("opre_rrs",))
NOISE_KMH = 2


def make_task(roads=600, labelled=500):
    """Two-way roads whose true priority follows their class, their length and one kind of POI."""
    rng = np.random.default_rng(0)
    usual_kmh = rng.choice([30.0, 50.0, 90.0], roads)
    frame = pd.DataFrame(rng.poisson(2, (roads, 12)), columns=POI_COLUMNS).assign(
        road_id=np.arange(roads).astype(str),
        road_class=usual_kmh.astype(str),
        class_speed_kmh=usual_kmh,
        length_m=rng.uniform(30, 500, roads),
        connections=rng.integers(1, 7, roads),
        tortuosity=1.0,
    )
    segments = frame.loc[frame.index.repeat(2)].reset_index(drop=True)
    segments = segments.assign(segment_id=segments.index, opposite_segment_id=np.arange(2 * roads) ^ 1)
    # Rows of thirty roads, end to end; every second segment runs back.
    road, is_back = np.divmod(np.arange(2 * roads), 2)
    west_node = road + road // 30
    segments = segments.assign(
        from_node=west_node + is_back,
        to_node=west_node + 1 - is_back,
        x_m=200.0 * (road % 30),
        y_m=200.0 * (road // 30),
        start_heading_deg=90.0 - 180 * is_back,
        end_heading_deg=90.0 - 180 * is_back,
    )
    truth = (
        0.6 * segments["class_speed_kmh"]
        + 3 * np.log(segments["length_m"])
        - 4 * np.log1p(segments[POI_COLUMNS[0]])
    ).to_numpy()
    labels = np.where(segments.index < 2 * labelled, rng.normal(truth, NOISE_KMH), np.nan)
    return Task(segments, labels, group_roads(segments)), truth


def test_undriven_roads_get_their_true_priority_and_driven_ones_keep_their_own():
    task, truth = make_task()
    priorities = assign_priorities(task, SETTINGS)
    np.testing.assert_array_equal(priorities["priority_kmh"][:1000], task.priority_kmh[:1000])
    np.testing.assert_allclose(priorities["priority_kmh"][1000:], truth[1000:], atol=1.5)
    assert priorities["basis"].tolist() == ["observed"] * 1000 + ["predicted"] * 200
    assert priorities["model"].fillna("").tolist() == [""] * 1000 + ["opre_rrs"] * 200


@pytest.mark.slow
def test_scores_reach_the_noise_and_leave_out_small_areas():
    task, _ = make_task()
    area = np.array(["east"] * 500 + ["west"] * 480 + ["tiny"] * 220)
    scores = score_models(task, area, SETTINGS)
    assert scores["model"].unique().tolist() == list(PRIORITY_MODELS)
    assert scores["area"].unique().tolist() == ["all", "east", "west"]
    region = scores.set_index(["area", "model"]).loc["all"].loc[["opre_rrs", "linear"]]
    assert region["test_segments"].tolist() == [200, 200]
    np.testing.assert_allclose(region["rmse"], NOISE_KMH, rtol=0.15)
    everyone = scores.query("area == 'all'")
    assert (everyone["rmse"] < 1.6 * NOISE_KMH).all()  # the labels spread over 15 km/h
    assert (everyone["rar"] > 0.9).all()
    pd.testing.assert_frame_equal(scores, score_models(task, area, SETTINGS))


def test_models_never_see_the_labels_they_are_scored_on(monkeypatch):
    task, _ = make_task()
    seen = []

    def spy(training, settings):
        seen.append(training.is_labelled)
        return PRIORITY_MODELS["linear"](training, settings)

    monkeypatch.setattr("models.road_priority.priorities.PRIORITY_MODELS", {"spy": spy})
    scores = score_models(task, np.full(1200, "one"), SETTINGS)
    assert seen[0].sum() + scores["test_segments"][0] == task.is_labelled.sum()
    np.testing.assert_array_equal(seen[0][0::2], seen[0][1::2])  # both directions on one side


def test_a_street_drawn_as_two_one_way_lines_is_one_road():
    segments = pd.DataFrame(
        {
            "segment_id": range(4),
            "road_id": ["up", "up", "down", "other"],
            "opposite_segment_id": pd.array([2, None, 0, None], dtype="Int64"),
        }
    )
    assert group_roads(segments).tolist() == [0, 0, 0, 1]


def test_validation_turns_down_a_penalty_that_flattens_the_speeds():
    settings = PrioritySettings(penalty_weights=((0.7, 0.3),), penalty_scales=(10, 0.001, 1))
    prediction = PRIORITY_MODELS["opre_rrs"](make_task()[0], settings)
    assert prediction.parameters == {"alpha": 0.7, "beta": 0.3, "scale": 0.001}


def test_a_class_never_driven_is_predicted_like_the_nearest_in_usual_speed():
    task, truth = make_task()
    is_alley = (task.segments.index >= 1000) & (task.segments["class_speed_kmh"] == 30)
    segments = task.segments.copy()
    segments.loc[is_alley, ["road_class", "class_speed_kmh"]] = ["alley", 15.0]
    priorities = assign_priorities(replace(task, segments=segments), SETTINGS)
    np.testing.assert_allclose(priorities["priority_kmh"][is_alley], truth[is_alley], atol=1.5)


@pytest.mark.parametrize("labelled", [0, 49])
def test_thin_traces_give_no_prediction_and_no_score(labelled):
    task, _ = make_task(labelled=labelled)
    priorities = assign_priorities(task, SETTINGS)
    assert priorities["basis"].tolist() == ["observed"] * 2 * labelled + ["unknown"] * (1200 - 2 * labelled)
    assert priorities["priority_kmh"].count() == 2 * labelled
    assert score_models(task, np.full(1200, "one"), SETTINGS).empty


def test_an_unknown_model_is_refused_with_the_choices():
    with pytest.raises(ValidationError, match=f"choose among {', '.join(PRIORITY_MODELS)} "):
        PrioritySettings(candidates=("linear", "magic"))


def with_offsets(task, group):
    """Add to each group's labels an amount that no feature explains."""
    offset_kmh = np.random.default_rng(1).uniform(0, 30, group.max() + 1)[group]
    return replace(task, priority_kmh=task.priority_kmh + offset_kmh)


def held_out_rmse(name, task):
    training, is_test = task.hold_out(0.2, seed=0)
    predicted_kmh = PRIORITY_MODELS[name](training, SETTINGS).priority_kmh
    return np.sqrt(np.mean((predicted_kmh - task.priority_kmh)[is_test] ** 2))


@pytest.mark.slow
def test_neighbours_reveal_what_a_whole_street_has_in_common():
    task = with_offsets(make_task()[0], np.arange(1200) // 60)
    assert held_out_rmse("neighbour_boosting", task) < 0.5 * held_out_rmse("linear", task)
    assert choose_model(task, PrioritySettings()) == "neighbour_boosting"


def test_what_only_the_two_directions_share_is_neither_leaked_nor_trusted():
    task = with_offsets(make_task()[0], np.arange(1200) // 2)
    assert held_out_rmse("neighbour_boosting", task) == pytest.approx(held_out_rmse("linear", task), rel=0.1)


def test_the_model_is_chosen_without_the_held_out_roads(monkeypatch):
    task, truth = make_task()
    is_test = task.hold_out(SETTINGS.test_share, seed=SETTINGS.seed)[1]

    def model(error_kmh):
        def predict(training, settings):
            assert not training.is_labelled[is_test].any()
            return Prediction(truth + error_kmh, {})

        return predict

    models = {"linear": model(5), "svr": model(np.where(is_test, 1000, 0))}
    monkeypatch.setattr("models.road_priority.priorities.PRIORITY_MODELS", models)
    assert choose_model(task, PrioritySettings(candidates=("linear", "svr"))) == "svr"


def test_blocks_are_hidden_whole_but_for_one():
    task, _ = make_task()
    block = task.blocks(1000)
    training, is_hidden = task.hold_out(0.2, seed=3, together=block)
    assert is_hidden.sum() == 200
    assert len(set(block[is_hidden]) & set(block[training.is_labelled])) <= 1


def test_each_prediction_says_how_far_the_nearest_label_is():
    nearest_m = assign_priorities(make_task(labelled=480)[0], SETTINGS)["nearest_observed_m"]
    np.testing.assert_allclose(nearest_m, [0] * 960 + [200] * 60 + [400] * 60 + [600] * 60 + [800] * 60)


@pytest.mark.parametrize("name", PRIORITY_MODELS)
def test_the_fewest_labels_all_equal_give_that_value(name):
    task, _ = make_task(labelled=20)
    flat = replace(task, priority_kmh=np.where(task.is_labelled, 40.0, np.nan))
    np.testing.assert_allclose(PRIORITY_MODELS[name](flat, SETTINGS).priority_kmh, 40)


def test_the_sweep_measures_each_penalty_against_least_squares():
    task, _ = make_task()
    settings = PrioritySettings(penalty_weights=((0.7, 0.3),), penalty_scales=(0, 1))
    sweep = sweep_weights(task, settings, draws=1)
    assert sweep[["alpha", "beta", "scale"]].to_numpy().tolist() == [
        [0, 0, 0],
        [0, 1, 1],
        [0.7, 0.3, 1],
        [1, 0, 1],
    ]
    assert sweep["rmse"][0] == pytest.approx(held_out_rmse("linear", task))
    assert (sweep["rmse"][1:] > sweep["rmse"][0]).all()
    np.testing.assert_allclose(sweep["rar_gain"], sweep["rar"] - sweep["rar"][0])


def test_scores_by_distance_cover_the_hidden_blocks(monkeypatch):
    task, _ = make_task(labelled=480)
    high = {"high": lambda training, settings: Prediction(task.priority_kmh + 3, {})}
    monkeypatch.setattr("models.studies.road_priority.PRIORITY_MODELS", high)
    bands = score_by_distance(task, PrioritySettings(min_area_segments=2)).set_index("from_m")
    assert bands["test_segments"].sum() == 192
    np.testing.assert_allclose(bands[["bias_kmh", "mae"]], 3)
    assert bands["predicted_share"][150] == 0.25  # the first of four undriven rows, 200 m away


@pytest.mark.slow
def test_the_stages_load_without_the_slow_libraries():
    code = (
        "import sys, pipelines.stages.roads, pipelines.stages.studies.road_priority;"
        "print(*{'scipy.stats', 'sklearn', 'torch'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", code], text=True).strip()


def test_the_settings_accept_exactly_the_models_that_exist():
    assert tuple(PRIORITY_MODELS) == MODEL_NAMES
