"""The road stages, on the generated city and against its hidden truth."""

import numpy as np
import pandas as pd
import pytest

from ems_features.road_features import POI_COLUMNS
from pipelines.config.file import ConfigFile
from pipelines.demo.traffic import TrafficLevel, traffic_levels
from pipelines.orchestration.runner import run_pipeline
from warehouse.store import Store
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.roads import ROAD_FEATURES, ROAD_PRIORITIES, ROAD_PRIORITY_SCORES
from warehouse.tables.speeds import ROAD_SPEEDS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def roads(city, city_store):
    """Each segment's learned values, beside its road's true speed in the traffic that missions met."""
    missions = city.routes[city.routes["on_mission"]]
    levels = traffic_levels(pd.DatetimeIndex(missions["entered_at"]))
    share = np.bincount(levels, missions["length_m"], len(TrafficLevel)) / missions["length_m"].sum()
    link_kmh = 1 / (share @ (1 / city.traffic.speed_kmh))
    true_kmh = pd.Series(link_kmh).groupby(city.traffic.links["road_id"]).mean()
    segments = city_store.read(ROAD_SEGMENTS, ["segment_id", "road_id", "class_speed_kmh"])
    # Periods weigh by their passes, as the true speed does by the missions' traffic.
    speeds = city_store.read(ROAD_SPEEDS)
    weight = speeds.groupby("period")["observations"].transform("sum") / speeds["observations"].sum()
    speed_kmh = 1 / (weight / speeds["speed_kmh"]).groupby(speeds["segment_id"]).sum()
    return (
        segments.assign(true_kmh=segments["road_id"].map(true_kmh))
        .assign(speed_kmh=segments["segment_id"].map(speed_kmh))
        .merge(city_store.read(ROAD_PRIORITIES).drop(columns="observations"), how="left")
    )


def run_with(city_folder, store, asset, **changes):
    config = ConfigFile.locate(city_folder).load()
    run_pipeline(config.model_copy(update={"store": store, **changes}), [asset])
    return Store(store)


def test_learned_speeds_are_nearer_the_truth_than_class_speeds(roads):
    error = roads["speed_kmh"] / roads["true_kmh"] - 1
    assert error.notna().all()
    assert abs(error.mean()) < 0.05
    assert error.abs().mean() < 0.6 * (roads["class_speed_kmh"] / roads["true_kmh"] - 1).abs().mean()


def test_priorities_follow_true_speeds_and_lie_above_expected_ones(roads):
    assert set(roads["basis"]) == {"observed", "predicted"}
    for _, part in roads.groupby("basis"):
        assert np.corrcoef(part["priority_kmh"], part["true_kmh"])[0, 1] > 0.75
        assert part["priority_kmh"].mean() > part["speed_kmh"].mean()


def test_models_rank_held_out_roads_better_than_chance(city_store):
    scores = city_store.read(ROAD_PRIORITY_SCORES).query("area == 'all'")
    assert {"opre_rrs", "linear", "bp_network", "svr", "random_forest", "ranknet"} < set(scores["model"])
    assert (scores["rar"] > 0.65).all()
    assert (scores["ap"] > scores["random_ap"] + 0.1).all()


def test_features_need_only_roads(city, city_folder, tmp_path):
    features = run_with(city_folder, tmp_path, "road_features", pois=None, gps=None).read(ROAD_FEATURES)
    assert len(features) == len(city.traffic.links)
    assert tuple(name for name in features if name.startswith("poi_")) == POI_COLUMNS
    assert features[list(POI_COLUMNS)].isna().all(axis=None)


def test_thin_traces_end_in_a_warning_and_no_score(city, city_folder, tmp_path):
    priority = ConfigFile.locate(city_folder).load().priority.model_copy(update={"min_observations": 10**6})
    store = run_with(city_folder, tmp_path, "road_priority_scores", priority=priority)
    assert store.read(ROAD_PRIORITY_SCORES).empty
    assert set(store.read(ROAD_PRIORITIES)["basis"]) == {"unknown"}
    assert store.query("FROM stage_notes")["message"].str.contains("too thin to predict").any()
