"""`compliance_table`: for each number of available units, the stations at which they should stand."""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Ints
from models.policies import location_programs as programs
from models.policies import posts
from models.policies.home_stations import busy_fraction
from models.policies.method import Fit, Method, Parameters, each_fleet_size
from models.policies.shortlist import best_first, trial_radii_s
from models.policies.training import Training
from models.simulator.policy import Policy
from models.simulator.state import NEVER

_BUSY_FRACTIONS = (0.3, 0.12, 0.5)
_LONGEST_MOVES_S = (600.0, 180.0, 360.0, 900.0, 1500.0, NEVER)
_FINALISTS = 3


class Program(NamedTuple):
    radius_s: float | None
    """None adds up the coverage at every radius, which is to minimise the expected drive."""
    busy_fraction: float


def draft_tables(training: Training, size: int) -> dict[Program, Ints]:
    """The ranked posts of every program worth trying, solved roughly."""
    pairs = training.settings.tuning.pairs
    worth_trying = [
        Program(radius_s, busy)
        for radius_s in (None, *trial_radii_s(training, pairs))
        for busy in _BUSY_FRACTIONS[:pairs]
    ]
    return training.once(
        ("draft tables", size),
        lambda: {program: _solve(training, size, program, exactly=False) for program in worth_trying},
    )


def _solve(training: Training, size: int, program: Program, *, exactly: bool) -> Ints:
    drive_s, demand, radius_s = training.zone_drive_s, training.zone_demand, program.radius_s
    sets = training.once(
        ("station sets", radius_s),
        lambda: (
            programs.nearest_sets(drive_s, demand)
            if radius_s is None
            else programs.covering_sets(drive_s <= radius_s, demand)
        ),
    )
    usual_level = max(round(size * (1 - busy_fraction(training, size))), 1)
    capacity = training.world.fleet.capacity
    return programs.nested_posts(
        *sets, size, program.busy_fraction, capacity, usual_level=usual_level, exactly=exactly
    )


def _fit(training: Training, size: int) -> Fit:
    rng, drafts = training.rng(f"compliance table {size}"), draft_tables(training, size)
    limits_s = _LONGEST_MOVES_S[: training.settings.tuning.pairs + 1 if training.world.rules.move_up else 1]

    def table(stations: Ints, longest_move_s: float = limits_s[0]) -> Policy:
        return posts.nearest_first(stations, training.world.station_count, longest_move_s)

    finalists = best_first(training, list(drafts), lambda program: table(drafts[program]), rng)[:_FINALISTS]
    solved = [_solve(training, size, program, exactly=True) for program in finalists]
    stations = best_first(training, solved, table, rng, effort=2)[0]
    longest_move_s = best_first(training, limits_s, lambda limit_s: table(stations, limit_s), rng, effort=2)[
        0
    ]
    return Fit({"posts": stations.astype(float), "longest_move_s": np.array(longest_move_s)})


def build(training: Training, size: int, parameters: Parameters) -> Policy:
    longest_move_s = float(parameters["longest_move_s"])
    return posts.nearest_first(parameters["posts"], training.world.station_count, longest_move_s)


COMPLIANCE_TABLE = Method(build, each_fleet_size(_fit), kind="simple")
