from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from ems_features.road_features import POI_COLUMNS
from models.priority.priorities import assign_priorities, score_models
from models.priority.registry import PRIORITY_MODELS
from models.priority.settings import PrioritySettings
from models.priority.task import Task, group_roads

SETTINGS = PrioritySettings()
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


def test_scores_reach_the_noise_and_leave_out_small_areas():
    task, _ = make_task()
    area = np.array(["east"] * 500 + ["west"] * 480 + ["tiny"] * 220)
    scores = score_models(task, area, SETTINGS)
    assert scores["model"].unique().tolist() == list(PRIORITY_MODELS)
    assert scores["area"].unique().tolist() == ["all", "east", "west"]
    region = scores.set_index(["area", "model"]).loc["all"].loc[["opre_rrs", "linear"]]
    assert region["test_segments"].tolist() == [200, 200]
    np.testing.assert_allclose(region["rmse"], NOISE_KMH, rtol=0.15)
    pd.testing.assert_frame_equal(scores, score_models(task, area, SETTINGS))


def test_models_never_see_the_labels_they_are_scored_on(monkeypatch):
    task, _ = make_task()
    seen = []

    def spy(training, settings):
        seen.append(training.is_labelled)
        return PRIORITY_MODELS["linear"](training, settings)

    monkeypatch.setattr("models.priority.priorities.PRIORITY_MODELS", {"spy": spy})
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
    with pytest.raises(ValidationError, match="choose among opre_rrs"):
        PrioritySettings(model="magic")
