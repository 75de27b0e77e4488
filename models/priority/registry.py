"""The priority models by name. Each one here is scored, and may be chosen as `priority.model`."""

from models.priority.linear_models import linear, opre_rrs
from models.priority.task import PriorityModel

PRIORITY_MODELS: dict[str, PriorityModel] = {
    "opre_rrs": opre_rrs,
    "linear": linear,
}
