"""How each trained policy meets a changed service. The reference is refitted alike, so the two compare."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ems_features.progress import silent
from models.policies.as_recorded import follow_practice
from models.policies.method import Deployment, Kind, Parameters
from models.policies.registry import METHODS
from models.policies.training import Training
from models.references import TODAYS_POLICIES
from models.simulator.policy import Policy
from models.what_ifs.plans import Planner


@dataclass(frozen=True)
class Learned:
    """The policies that a run has trained."""

    parameters: Mapping[tuple[str, int], Parameters]
    """By policy and fleet size."""

    def is_fitted_again(self, name: str) -> bool:
        """A plan or a list of posts is of no use with other stations, and a baseline is cheap to fit."""
        method = METHODS[name]
        names_stations = method.deployment is not Deployment.DYNAMIC
        return method.kind is not Kind.TODAY and (names_stations or method.is_baseline)

    def adapted(self, name: str, training: Training) -> Policy:
        """For a training's one fleet size. A rule or network keeps what it learned at the nearest size."""
        (size,), fleet = training.fleet_sizes, training.world.fleet
        if name in TODAYS_POLICIES and fleet.current_plan is not None:
            if fleet.roster is None:
                fleet = replace(
                    fleet, current_plan=Planner.of(training, size).resized(fleet.current_plan, size)
                )
            return follow_practice(fleet)
        if self.is_fitted_again(name):
            parameters = METHODS[name].fit(training, silent)[size].parameters
        else:
            trained_sizes = [key[1] for key in self.parameters if key[0] == name]
            parameters = self.parameters[name, min(trained_sizes, key=lambda trained: abs(trained - size))]
        return METHODS[name].build(training, size, parameters)
