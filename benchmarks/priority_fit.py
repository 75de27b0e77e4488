"""Time OpRe-RRS on 100,000 generated roads: python benchmarks/priority_fit.py. The target is under 30 s."""

import time

import numpy as np
import pandas as pd

from ems_features.road_features import POI_COLUMNS
from models.road_priority.regression import Penalty, opre_rrs, predict_with
from models.road_priority.settings import PrioritySettings
from models.road_priority.task import Task

ROADS = 100_000
CLASSES = 13


def generate_task() -> Task:
    """Labelled roads with as many features as the paper's, and about as much noise."""
    rng = np.random.default_rng(0)
    road_class = np.minimum(rng.geometric(0.35, ROADS), CLASSES)
    pois = rng.poisson(rng.gamma(0.5, 3, (ROADS, 1)), (ROADS, len(POI_COLUMNS)))
    segments = pd.DataFrame(pois, columns=POI_COLUMNS).assign(
        road_class=road_class,
        class_speed_kmh=25.0 + 5 * road_class,
        length_m=rng.lognormal(4.7, 0.8, ROADS),
        connections=rng.integers(1, 8, ROADS),
        tortuosity=1 + rng.exponential(0.05, ROADS),
    )
    mean_kmh = 20 + 3 * road_class + 3 * np.log(segments["length_m"]) - 2 * np.log1p(pois.sum(axis=1))
    return Task(segments, np.maximum(rng.normal(mean_kmh, 10), 5), np.arange(ROADS))


def main() -> None:
    task = generate_task()
    start = time.process_time()
    predict_with(task, [Penalty(0.7, 0.3)])
    fitted = time.process_time()
    print(f"One fit at α 0.7, β 0.3 on {ROADS:,} roads: {fitted - start:.1f} CPU s")
    chosen = opre_rrs(task, PrioritySettings()).parameters
    print(f"Validation and the final fit: {time.process_time() - fitted:.1f} CPU s, choosing {chosen}")


if __name__ == "__main__":
    main()
