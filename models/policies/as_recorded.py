"""`as_recorded`: today's practice, as `models.service` has fitted it to the records."""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats
from ems_features.compiled import hot_kernel
from ems_features.progress import Progress
from models.policies.home_stations import HOME_MEANING, by_home, needs_home
from models.policies.method import Deployment, Fit, Kind, Method
from models.policies.training import Training, unit_stations
from models.simulator.fleet import Fleet
from models.simulator.policy import Policy
from models.simulator.state import Board


class Preferences(NamedTuple):
    """The parameters of `by_preference`: `PostingPractice` with the logarithm of each post's weight."""

    log_weight: Floats
    drive_scale_s: float


@hot_kernel
def by_preference(board: Board, preferences: Preferences, scores: Floats) -> None:
    """Score so that posts fill in proportion to their weights (Sainte-Laguë's rule), near ones first."""
    drive_s = board.drive_s[board.clock[0].unit]
    for station in range(len(scores)):
        claim = preferences.log_weight[station] - np.log(2 * board.posted[station] + 1)
        scores[station] = claim - drive_s[station] / preferences.drive_scale_s


def follow_practice(fleet: Fleet) -> Policy:
    """Today's practice, for a fleet with a plan or a roster. If none was fitted, units return home."""
    assert fleet.current_plan is not None
    start = fleet.roster.homes if fleet.roster else unit_stations(fleet.current_plan)
    if fleet.practice is None or fleet.practice.preference is None:
        return Policy(by_home, None, start)
    log_weight = np.log(np.maximum(fleet.practice.preference, 1e-9))
    return Policy(by_preference, Preferences(log_weight, float(fleet.practice.drive_scale_s)), start)


def _fit(training: Training, progress: Progress) -> dict[int, Fit]:
    fleet = training.world.fleet
    return {fleet.sizes[0]: Fit()} if fleet.practice else {}


def _score_meaning(policy: Policy) -> str:
    if needs_home(policy):
        return HOME_MEANING
    return "how well the station fits where units have waited, by the records"


AS_RECORDED = Method(
    name="as_recorded",
    kind=Kind.TODAY,
    deployment=Deployment.DYNAMIC,
    label="Today's practice",
    description="posts each free ambulance as nearly as the records show is done today",
    score_meaning=_score_meaning,
    build=lambda training, size, parameters: follow_practice(training.world.fleet),
    fit=_fit,
)
