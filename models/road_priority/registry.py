"""The priority models by name. Each is scored; `settings.MODEL_NAMES` allows it in `priority.candidates`."""

from models.road_priority.baselines import random_forest, svr
from models.road_priority.neighbours import neighbour_boosting
from models.road_priority.regression import linear, opre_rrs
from models.road_priority.settings import PrioritySettings
from models.road_priority.task import Prediction, PriorityModel, Task


def _bp_network(task: Task, settings: PrioritySettings) -> Prediction:
    from models.road_priority.networks import bp_network  # imports PyTorch

    return bp_network(task, settings)


def _ranknet(task: Task, settings: PrioritySettings) -> Prediction:
    from models.road_priority.networks import ranknet  # imports PyTorch

    return ranknet(task, settings)


PRIORITY_MODELS: dict[str, PriorityModel] = {
    "opre_rrs": opre_rrs,
    "linear": linear,
    "bp_network": _bp_network,
    "svr": svr,
    "random_forest": random_forest,
    "ranknet": _ranknet,
    "neighbour_boosting": neighbour_boosting,
}
