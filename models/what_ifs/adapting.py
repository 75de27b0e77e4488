"""How each trained policy meets a changed service. The reference goes the same way, to be fair to both."""

from collections.abc import Mapping
from dataclasses import dataclass

from ems_features.progress import silent
from models.policies.home_stations import home_policy
from models.policies.method import Parameters
from models.policies.registry import METHODS
from models.policies.training import Training
from models.simulator.policy import Policy
from models.what_ifs.plans import Planner

CURRENT_PLAN = "current_plan"


@dataclass(frozen=True)
class Learned:
    """The policies that a run has trained."""

    parameters: Mapping[tuple[str, int], Parameters]
    """By policy and fleet size."""

    def is_fitted_again(self, name: str) -> bool:
        """A plan or a list of posts is of no use with other stations, and a baseline is cheap to fit."""
        names_stations = any(
            {"units", "posts"} & learned.keys() for key, learned in self.parameters.items() if key[0] == name
        )
        return name != CURRENT_PLAN and (names_stations or METHODS[name].is_baseline)

    def adapted(self, name: str, training: Training) -> Policy:
        """For a training's one fleet size. A rule or network keeps what it learned at the nearest size."""
        (size,), plan = training.fleet_sizes, training.world.fleet.current_plan
        if name == CURRENT_PLAN and plan is not None:
            is_fixed = training.world.fleet.roster is not None
            return home_policy(plan if is_fixed else Planner.of(training, size).resized(plan, size))
        if self.is_fitted_again(name):
            parameters = METHODS[name].fit(training, silent)[size].parameters
        else:
            trained_sizes = [key[1] for key in self.parameters if key[0] == name]
            parameters = self.parameters[name, min(trained_sizes, key=lambda trained: abs(trained - size))]
        return METHODS[name].build(training, size, parameters)
