"""How a policy is made: fitted to plain arrays that the warehouse stores, then built from them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from ems_features.arrays import Floats
from ems_features.progress import Progress
from models.policies.training import Training
from models.simulator.policy import Policy

Parameters: TypeAlias = dict[str, Floats]
Kind: TypeAlias = Literal["baseline", "simple", "advanced", "today"]


class Checkpoint(NamedTuple):
    """A point on a learning curve, scored on the training days."""

    episode: int
    mean_response_s: float
    on_time_share: float


@dataclass(frozen=True)
class Fit:
    """What was learned for one fleet size."""

    parameters: Parameters = field(default_factory=dict)
    curve: tuple[Checkpoint, ...] = ()


def each_fleet_size(fit: Callable[[Training, int], Fit]) -> Callable[[Training, Progress], dict[int, Fit]]:
    """For a method whose fleet sizes share nothing."""

    def fit_all(training: Training, progress: Progress) -> dict[int, Fit]:
        fits = {}
        for size in training.fleet_sizes:
            fits[size] = fit(training, size)
            progress(len(fits), len(training.fleet_sizes))
        return fits

    return fit_all


_LEARN_NOTHING = each_fleet_size(lambda training, size: Fit())


@dataclass(frozen=True)
class Method:
    """A named policy's two steps. Both see the training days only."""

    build: Callable[[Training, int, Parameters], Policy]
    fit: Callable[[Training, Progress], dict[int, Fit]] = _LEARN_NOTHING
    kind: Kind = "baseline"
    """A published baseline; another simple method, such as a tuned rule or a printed plan, list or table; an
    advanced one, which must beat all of those to be worth its trouble; or today's practice."""

    @property
    def is_baseline(self) -> bool:
        return self.kind == "baseline"
