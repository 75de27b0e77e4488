"""The priority models by name. To add one, import its function here and name it in `settings.MODEL_NAMES`."""

# ruff: noqa: F401

from models.road_priority.baselines import random_forest, svr
from models.road_priority.neighbours import neighbour_boosting
from models.road_priority.regression import linear, opre_rrs
from models.road_priority.settings import MODEL_NAMES, PrioritySettings
from models.road_priority.task import Prediction, PriorityModel, Task


def bp_network(task: Task, settings: PrioritySettings) -> Prediction:
    """Run `networks.bp_network`, importing PyTorch only now."""
    from models.road_priority import networks

    return networks.bp_network(task, settings)


def ranknet(task: Task, settings: PrioritySettings) -> Prediction:
    """Run `networks.ranknet`, importing PyTorch only now."""
    from models.road_priority import networks

    return networks.ranknet(task, settings)


PRIORITY_MODELS: dict[str, PriorityModel] = {name: globals()[name] for name in MODEL_NAMES}
