"""What the policies are replayed on: a service's test days, and the same days in each of its variations."""

from collections import Counter

import numpy as np

from ems_features.arrays import Texts
from models.evaluation.policy_runs import Experiment, Variation
from models.evaluation.scores import ALL, Variant
from pipelines.stages.shared.service import Service

# A column of free text would otherwise give hundreds of groups.
_MOST_UNRANKED_CODES = 8


def set_up_experiment(service: Service, replications: int) -> Experiment:
    """The training and test days of the service and of each of its variations."""
    seen: Counter[str] = Counter()
    variations = {}
    for name, varied in service.variations():
        seen[name] += 1
        variations[Variant(name, seen[name])] = Variation(varied.training(), varied.trial(replications))
    return Experiment(service.training(), service.trial(replications), variations, _priority_groups(service))


def _priority_groups(service: Service) -> Texts:
    """The priority group that each call is reported under."""
    names, codes = service.settings.priorities, service.calls["priority"]
    if names != (ALL,) or codes.isna().all():
        return np.array(names, dtype=object)[service.world.priority_rank]
    commonest = codes.value_counts().index[:_MOST_UNRANKED_CODES]
    return np.asarray(codes.where(codes.isin(commonest), "other"), dtype=object)
