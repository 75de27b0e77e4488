"""What a policy declares. It is fitted to plain arrays that the warehouse stores, then built from them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import Protocol

from ems_features.arrays import Floats
from ems_features.progress import Progress
from models.learning.checkpoints import Checkpoint, Parameters
from models.policies.training import Training
from models.simulator.policy import Policy

__all__ = ["Deployment", "Fit", "Gains", "Kind", "Method", "Parameters", "each_fleet_size"]


class Kind(StrEnum):
    """A policy's part in the comparison; the column `policy_results.kind`."""

    BASELINE = "baseline"
    """A standard method from the literature. It may be the `best_baseline` or `best_simple` reference."""
    SIMPLE = "simple"
    """A tuned rule, or a plan, list or table that can be printed. It may be the `best_simple` reference."""
    ADVANCED = "advanced"
    """Any other policy. It is worth adopting only if it beats the baselines and the simple policies."""
    TODAY = "today"
    """Today's practice; only for the policies in `models.policies.references.TODAYS_POLICIES`."""


class Deployment(Enum):
    """How a policy's fitted parameters name stations. A study that changes the stations must know."""

    STATIC = auto()
    """`units` holds the units based at each station. Under a roster, `posts` may rank those posts."""
    RANKED_POSTS = auto()
    """`posts` holds the station of each post, the most important first, as in a compliance table."""
    DYNAMIC = auto()
    """No parameter names a station: stations are scored from the state of the fleet."""


class Gains(Protocol):
    """The expected benefit of a unit at each station, as of a policy's latest decision."""

    def meaning(self, objective: str) -> str:
        """What the figures measure under that `policies.objective`."""

    def by_station_s(self) -> list[float]:
        """Each station's gain, for the unit that was just placed."""

    def of_move_s(self, origin: int, station: int) -> tuple[float, float]:
        """The gain of the unit chosen for a move-up, at its old station and its new, before the drive."""


@dataclass(frozen=True)
class Fit:
    """What was learned for one fleet size."""

    parameters: Parameters = field(default_factory=dict)
    curve: tuple[Checkpoint, ...] = ()


def each_fleet_size(fit: Callable[[Training, int], Fit]) -> Callable[[Training, Progress], dict[int, Fit]]:
    """Make a `Method.fit` from a function that fits one fleet size."""

    def fit_all(training: Training, progress: Progress) -> dict[int, Fit]:
        fits = {}
        for size in training.fleet_sizes:
            fits[size] = fit(training, size)
            progress(len(fits), len(training.fleet_sizes))
        return fits

    return fit_all


_LEARN_NOTHING = each_fleet_size(lambda training, size: Fit())


@dataclass(frozen=True, kw_only=True)
class Method:
    """All that the pipeline, the studies, the report and `ems recommend` know of a policy.

    Declare one in a module of this package, and import it in `registry`. `fit` and `build` see the training
    days only.
    """

    name: str
    """In `policies.names` and in the warehouse."""
    kind: Kind
    deployment: Deployment
    label: str
    """The name in the report."""
    description: str
    """What the policy does, for the report. It follows "It", and has no full stop."""
    score_meaning: str | Callable[[Policy], str]
    """What a station's score measures, for `ems recommend`; a function if that depends on what was built."""
    build: Callable[[Training, int, Parameters], Policy]
    """Makes the policy for a fleet size from the fitted parameters."""
    fit: Callable[[Training, Progress], dict[int, Fit]] = _LEARN_NOTHING
    """Gives the parameters by fleet size; see `each_fleet_size` and `tuning.tuned`. By default, none."""
    fits_sizes_in_parallel: bool = False
    """Whether a cluster fits each fleet size as its own task. Set it if they are slow and independent."""
    move_reason: str = "The policy prefers it there."
    """Why `ems recommend` advises a move-up, for a policy without `gains`."""
    gains: Callable[[Policy], Gains] | None = None
    """For a policy that can tell `ems recommend` what a unit is worth at each station."""

    @property
    def is_baseline(self) -> bool:
        """Whether it is one of the standard methods from the literature."""
        return self.kind is Kind.BASELINE

    @property
    def is_trained(self) -> bool:
        """Whether it has a `fit` of its own."""
        return self.fit is not _LEARN_NOTHING

    def ranked_posts(self, parameters: Parameters) -> Floats | None:
        """The station of each post, the most important first; None if the policy ranks no posts."""
        return None if self.deployment is Deployment.DYNAMIC else parameters.get("posts")
