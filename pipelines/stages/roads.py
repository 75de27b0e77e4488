"""The stages that describe roads and give each a priority."""

import pandas as pd
import shapely

from ems_features.road_features import RoadFeatureSettings, build_road_features
from ems_features.road_speeds import PATH_COLUMNS, SpeedSettings, select_passes
from ems_features.zones import zone_ids
from models.road_priority.priorities import assign_priorities, can_fit, score_models
from models.road_priority.settings import PrioritySettings
from models.road_priority.task import Task, label_segments
from pipelines.engine.stage import Frames, StageRun, stage
from pipelines.stages.shared.mission_paths import PATH_READS, MissionPaths
from warehouse.tables.inputs import POIS
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.roads import ROAD_FEATURES, ROAD_PRIORITIES, ROAD_PRIORITY_SCORES


@stage(
    group="roads",
    reads=[ROAD_SEGMENTS],
    optional_reads=[POIS],
    writes=[ROAD_FEATURES],
    settings=lambda config: config.road_features,
)
def road_features(run: StageRun, settings: RoadFeatureSettings) -> Frames:
    """Describe every segment by its shape, its junctions and, where there are POIs, its surroundings."""
    pois = run.read(POIS, ["category", "lon", "lat"]) if run.has(POIS) else None
    return {ROAD_FEATURES: build_road_features(run.read(ROAD_SEGMENTS), pois, settings)}


@stage(
    group="roads",
    reads=[ROAD_SEGMENTS, ROAD_FEATURES, *PATH_READS],
    writes=[ROAD_PRIORITIES],
    settings=lambda config: (config.speeds, config.priority),
    is_model=True,
)
def road_priorities(run: StageRun, all_settings: tuple[SpeedSettings, PrioritySettings]) -> Frames:
    """Label the segments that were driven often enough, and predict the others."""
    speed_settings, settings = all_settings
    segments = run.read(ROAD_SEGMENTS)
    parts = MissionPaths(run, speed_settings.max_days).parts(PATH_COLUMNS)
    passes = pd.concat(
        (select_passes(paths, segments, speed_settings).frame for paths in parts), ignore_index=True
    )
    labels = label_segments(segments, passes, settings)
    task = Task.build(segments, run.read(ROAD_FEATURES), labels["observed_priority_kmh"].to_numpy())
    priorities = assign_priorities(task, settings).assign(observations=labels["observations"])
    predicted = priorities[priorities["basis"] == "predicted"]
    if len(predicted):
        run.note(
            f"Road priority is observed on {task.is_labelled.sum():,} segments, "
            f"and predicted by {predicted['model'].iloc[0]} on {len(predicted):,}."
        )
    elif not can_fit(task, settings):
        run.warn(
            f"The traces are too thin to predict road priority: {len(task.labelled_roads):,} roads have "
            f"{settings.min_observations} on-mission speeds, and a model needs "
            f"{settings.min_labelled_roads} such roads. The others have no priority, and "
            "road_priority_scores is empty. Add more days of GPS, or lower priority.min_observations."
        )
    return {ROAD_PRIORITIES: priorities}


@stage(
    group="roads",
    reads=[ROAD_SEGMENTS, ROAD_FEATURES, ROAD_PRIORITIES],
    writes=[ROAD_PRIORITY_SCORES],
    settings=lambda config: config.priority,
    is_model=True,
)
def road_priority_scores(run: StageRun, settings: PrioritySettings) -> Frames:
    """Refit every priority model without some of the observed roads, and score it on those."""
    task = read_task(run)
    middles = shapely.get_coordinates(shapely.centroid(task.segments["geometry"].to_numpy()))
    area = zone_ids(middles[:, 0], middles[:, 1], settings.area_resolution)
    scores = score_models(task, area, settings, progress=run.progress("Scoring priority models"))
    return {ROAD_PRIORITY_SCORES: scores}


def read_task(run: StageRun) -> Task:
    """The segments, their features and the priorities that were observed."""
    segments = run.read(ROAD_SEGMENTS)
    priorities = run.read(ROAD_PRIORITIES, ["priority_kmh", "basis"])
    observed_kmh = priorities["priority_kmh"].where(priorities["basis"] == "observed").to_numpy(dtype=float)
    return Task.build(segments, run.read(ROAD_FEATURES), observed_kmh)
