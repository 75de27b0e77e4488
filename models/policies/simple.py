"""The three baselines that learn nothing. Each leaves ties to the engine, which takes the nearest station."""

from collections.abc import Callable

from ems_features.arrays import Floats
from ems_features.compiled import hot_kernel
from models.policies.method import Deployment, Kind, Method, Parameters
from models.policies.training import Training
from models.simulator.policy import Policy
from models.simulator.state import Board
from models.simulator.units import has_room


@hot_kernel
def random_choice(board: Board, parameters: None, scores: Floats) -> None:
    """Score highest a station drawn uniformly from those with room."""
    with_room = 0
    for station in range(len(scores)):
        scores[station] = with_room
        with_room += has_room(board, station)
    drawn = int(board.clock[0].uniform_draw * with_room)
    for station in range(len(scores)):
        scores[station] = -((scores[station] - drawn) % with_room)


@hot_kernel
def by_drive(board: Board, parameters: None, scores: Floats) -> None:
    """Score each station by minus the drive to it."""
    for station in range(len(scores)):
        scores[station] = -board.drive_s[board.clock[0].unit, station]


@hot_kernel
def by_fewest_units(board: Board, parameters: None, scores: Floats) -> None:
    """Score each station by minus the units at or heading for it."""
    for station in range(len(scores)):
        scores[station] = -board.posted[station]


def _build(score: Callable[[Board, None, Floats], None]) -> Callable[[Training, int, Parameters], Policy]:
    return lambda training, size, parameters: Policy(score, None, training.start(size))


RANDOM = Method(
    name="random",
    kind=Kind.BASELINE,
    deployment=Deployment.DYNAMIC,
    label="Random station",
    description="sends each free ambulance to a station drawn at random",
    score_meaning="highest for the station that was drawn",
    build=_build(random_choice),
)
NEAREST_STATION = Method(
    name="nearest_station",
    kind=Kind.BASELINE,
    deployment=Deployment.DYNAMIC,
    label="Nearest station",
    description="sends each free ambulance to the station nearest to it",
    score_meaning="minus the drive in seconds",
    build=_build(by_drive),
)
LEAST_AMBULANCES = Method(
    name="least_ambulances",
    kind=Kind.BASELINE,
    deployment=Deployment.DYNAMIC,
    label="Emptiest station",
    description="sends each free ambulance to the station that has fewest",
    score_meaning="minus the units at or heading for the station",
    build=_build(by_fewest_units),
)
