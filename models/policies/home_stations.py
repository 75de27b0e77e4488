"""The static policies: each unit has a home, from today's plan or an integer program, and returns to it."""

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import hot_kernel
from ems_features.progress import Progress
from models.policies import location_programs as programs
from models.policies import posts
from models.policies.method import Deployment, Fit, Kind, Method, Parameters, each_fleet_size
from models.policies.training import Training, unit_stations
from models.simulator.policy import Policy
from models.simulator.simulation import simulate
from models.simulator.state import Board

# At 1 the programs would value no unit at all; an overloaded fleet still needs a plan.
_BUSY_FRACTION_RANGE = (0.01, 0.95)

HOME_MEANING = "1 for the unit's home station"
"""What the scores of `home_policy` measure."""


@hot_kernel
def by_home(board: Board, parameters: None, scores: Floats) -> None:
    """Score 1 for the unit's home station, and 0 for the others."""
    for station in range(len(scores)):
        scores[station] = station == board.units[board.clock[0].unit].home


def home_policy(units_per_station: Ints | Floats) -> Policy:
    """The static policy for a plan: each unit starts at its home station and returns to it."""
    return Policy(by_home, None, unit_stations(units_per_station))


def needs_home(policy: Policy) -> bool:
    """Whether the policy sends each unit to its home, and so cannot place a unit that has none."""
    return policy.score is by_home


def busy_fraction(training: Training, fleet_size: int) -> float:
    """The share of the training days in which a unit cannot be sent, with homes spread by demand."""

    def measure() -> float:
        calls = training.calls(training.rng("busy fraction"))
        replay = simulate(training.world, calls, home_policy(training.spread_by_demand(fleet_size)))
        return float(np.clip(replay.busy_fraction, *_BUSY_FRACTION_RANGE))

    return training.once(("busy fraction", fleet_size), measure)


def _fit_mclp(training: Training, size: int) -> Fit:
    covers = (training.zone_drive_s <= training.coverage_radius_s) & (training.world.fleet.capacity > 0)
    placed = programs.maximal_covering(covers, training.zone_demand, size)
    return Fit(_plan(training, training.spread_by_demand(size, placed)))


def _fit_mexclp(training: Training, size: int) -> Fit:
    covers, busy = training.zone_drive_s <= training.coverage_radius_s, busy_fraction(training, size)
    units = programs.expected_covering(
        covers, training.zone_demand, size, busy, training.world.fleet.capacity
    )
    return Fit(_plan(training, units) | {"busy_fraction": np.array(busy)})


def _fit_ertm(training: Training, size: int) -> Fit:
    busy, capacity = busy_fraction(training, size), training.world.fleet.capacity
    units = programs.expected_response(training.zone_drive_s, training.zone_demand, size, busy, capacity)
    return Fit(_plan(training, units) | {"busy_fraction": np.array(busy)})


def _plan(training: Training, units: Ints) -> Parameters:
    """Under a roster the posts are also ranked, so that the least useful close as units go off duty."""
    plan: Parameters = {"units": units.astype(float)}
    if training.world.fleet.roster:
        sets = programs.nearest_sets(training.zone_drive_s, training.zone_demand)
        busy = busy_fraction(training, int(units.sum()))
        plan["posts"] = programs.most_useful_first(*sets, units, busy).astype(float)
    return plan


def _build(training: Training, size: int, parameters: Parameters) -> Policy:
    """A roster's units come and go, so there a free one fills the nearest vacancy in the plan."""
    if training.world.fleet.roster:
        if "posts" not in parameters:
            parameters = _plan(training, parameters["units"].astype(np.int64))
        return posts.nearest_vacancy(parameters["posts"], training.world.station_count)
    return home_policy(parameters["units"])


def _score_meaning(policy: Policy) -> str:
    return HOME_MEANING if needs_home(policy) else posts.VACANCY_MEANING


def _fit_current(training: Training, progress: Progress) -> dict[int, Fit]:
    plan, size = training.world.fleet.current_plan, training.world.fleet.current_size
    if plan is None or size is None or training.world.fleet.practice:
        return {}
    return {size: Fit({"units": plan.astype(float)})}


MCLP = Method(
    name="mclp",
    kind=Kind.BASELINE,
    deployment=Deployment.STATIC,
    label="Fixed coverage plan",
    description="gives each ambulance a home station, chosen to put the most calls within reach",
    score_meaning=_score_meaning,
    build=_build,
    fit=each_fleet_size(_fit_mclp),
)
MEXCLP = Method(
    name="mexclp",
    kind=Kind.BASELINE,
    deployment=Deployment.STATIC,
    label="Fixed backup plan",
    description="gives each ambulance a home station, chosen to keep calls within reach when some are busy",
    score_meaning=_score_meaning,
    build=_build,
    fit=each_fleet_size(_fit_mexclp),
    fits_sizes_in_parallel=True,
)
ERTM = Method(
    name="ertm",
    kind=Kind.BASELINE,
    deployment=Deployment.STATIC,
    label="Fixed shortest-drive plan",
    description="gives each ambulance a home station, chosen to keep the average drive to a call short",
    score_meaning=_score_meaning,
    build=_build,
    fit=each_fleet_size(_fit_ertm),
    fits_sizes_in_parallel=True,
)
CURRENT_PLAN = Method(
    name="current_plan",
    kind=Kind.TODAY,
    deployment=Deployment.STATIC,
    label="Current plan",
    description="sends each free ambulance back to the station where it is based today",
    score_meaning=HOME_MEANING,
    build=lambda training, size, parameters: home_policy(parameters["units"]),
    fit=_fit_current,
)
