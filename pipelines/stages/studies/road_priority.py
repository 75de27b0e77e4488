"""The studies of road priority."""

from ems_features.errors import InputError
from models.road_priority.priorities import can_fit
from models.road_priority.settings import PrioritySettings, WeightStudySettings
from models.road_priority.task import Task
from models.studies.road_priority import score_by_distance, sweep_weights
from pipelines.engine.stage import Frames, StageRun, study
from pipelines.stages.roads import read_task
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.roads import (
    ROAD_FEATURES,
    ROAD_PRIORITIES,
    STUDY_PRIORITY_DISTANCE,
    STUDY_PRIORITY_WEIGHTS,
)


@study(
    reads=[ROAD_SEGMENTS, ROAD_FEATURES, ROAD_PRIORITIES],
    writes=[STUDY_PRIORITY_WEIGHTS],
    settings=lambda config: (config.priority, config.studies.priority_weights),
)
def priority_weights(run: StageRun, all_settings: tuple[PrioritySettings, WeightStudySettings]) -> Frames:
    """Sweep the weights of the two penalties of OpRe-RRS, against least squares."""
    settings, sweep_settings = all_settings
    task = _labelled_task(run, settings)
    sweep = sweep_weights(
        task, settings, draws=sweep_settings.draws, progress=run.progress("Sweeping the penalties")
    )
    return {STUDY_PRIORITY_WEIGHTS: sweep}


@study(
    reads=[ROAD_SEGMENTS, ROAD_FEATURES, ROAD_PRIORITIES],
    writes=[STUDY_PRIORITY_DISTANCE],
    settings=lambda config: config.priority,
)
def priority_distance(run: StageRun, settings: PrioritySettings) -> Frames:
    """Score the priority models by distance from the nearest observed road."""
    task = _labelled_task(run, settings)
    scores = score_by_distance(task, settings, progress=run.progress("Scoring on hidden blocks"))
    if scores.empty:
        run.warn(
            f"No band of distance has {settings.min_area_segments} held-out segments, so "
            "study_priority_distance is empty. Add more days of GPS, or lower priority.min_area_segments."
        )
    return {STUDY_PRIORITY_DISTANCE: scores}


def _labelled_task(run: StageRun, settings: PrioritySettings) -> Task:
    task = read_task(run)
    if not can_fit(task, settings):
        raise InputError(
            f"The study needs {settings.min_labelled_roads} roads with an observed priority, and the traces "
            f"give {len(task.labelled_roads)}. Add more days of GPS, or lower priority.min_observations."
        )
    return task
