"""The priority models on a filled store: python -m benchmarks.priority_models CONFIG STORE.

Times the stages, prints their scores, and checks the predictions on the segments that really need them.
Those have too few passes for a label, but each pass still tests the predicted quantile.
"""

import sys
import time
from importlib import import_module

import numpy as np
import pandas as pd

from benchmarks.stores import stage_run
from ems_features.road_speeds import PATH_COLUMNS, select_passes
from models.road_priority.priorities import PRIORITY_MODELS, score
from models.road_priority.settings import PrioritySettings
from models.road_priority.task import Task
from pipelines.stages.roads import read_task, road_features, road_priorities, road_priority_scores
from warehouse.tables.matching import MATCHED_PATHS
from warehouse.tables.roads import ROAD_PRIORITY_SCORES


def check_on_unlabelled(task: Task, passes: pd.DataFrame, settings: PrioritySettings) -> pd.DataFrame:
    """The share of passes below the prediction, ideally the quantile, and the pinball loss in km/h."""
    segment = passes["segment_id"].to_numpy()
    is_long = passes["driven_m"] >= settings.min_driven_share * task.segments["length_m"].to_numpy()[segment]
    passes = passes[is_long & ~task.is_labelled[segment]]
    segment = passes["segment_id"].to_numpy()
    band = pd.cut(task.nearest_label_m()[segment], [0, 150, 300, np.inf], right=False)
    results = {}
    for name in ("opre_rrs", "random_forest", "neighbour_boosting"):
        excess = passes["speed_kmh"].to_numpy() - PRIORITY_MODELS[name](task, settings).priority_kmh[segment]
        frame = pd.DataFrame({"below": excess < 0, "pinball": excess * (settings.quantile - (excess < 0))})
        results[name] = frame.groupby(band).mean().assign(passes=frame.groupby(band).size())
    return pd.concat(results)


def exact_svr(task: Task, settings: PrioritySettings) -> str:
    """What `svr` would score with its chosen parameters and no approximation of the kernel."""
    training, is_test = task.hold_out(settings.test_share, seed=settings.seed)
    chosen = PRIORITY_MODELS["svr"](training, settings).parameters
    features, labels_kmh = training.feature_matrix, training.priority_kmh[training.is_labelled]
    spread_kmh, start = labels_kmh.std(), time.process_time()
    machine = import_module("sklearn.svm").SVR(
        gamma=chosen["gamma"], C=chosen["cost"] * spread_kmh, epsilon=0.1 * spread_kmh
    )
    predicted_kmh = machine.fit(features[training.is_labelled], labels_kmh).predict(features[is_test])
    scores = score(task.priority_kmh[is_test], training.clip(predicted_kmh))
    return f"RAR {scores.rar:.3f}, MAE {scores.mae:.2f}, in {time.process_time() - start:.0f} CPU s"


def main(config_path: str, store: str) -> None:
    config, run = stage_run(config_path, store)
    start = time.process_time()
    for library in ("sklearn.ensemble", "torch"):
        import_module(library)
    print(f"Importing scikit-learn and PyTorch: {time.process_time() - start:.1f} CPU s")
    for stage in (road_features, road_priorities, road_priority_scores):
        start = time.process_time()
        frames = stage.compute(run, stage.settings(config))
        print(f"{stage.name}: {time.process_time() - start:.1f} CPU s")
    print(frames[ROAD_PRIORITY_SCORES].query("area == 'all'").round(3).to_string(index=False))
    task = read_task(run)
    paths = run.read(MATCHED_PATHS, PATH_COLUMNS, where="on_mission")
    passes = select_passes(paths, task.segments, config.speeds).frame
    print(check_on_unlabelled(task, passes, config.priority).round(3))
    print("SVR with the exact kernel:", exact_svr(task, config.priority))


if __name__ == "__main__":
    main(*sys.argv[1:])
