"""Compliance tables: for each number of available units, the stations at which they should stand."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Ints
from models.policies import posts
from models.policies.home_stations import busy_fraction
from models.policies.method import Deployment, Fit, Kind, Method, Parameters, each_fleet_size
from models.policies.post_search import best_posts, draft_posts, improve
from models.policies.training import Training
from models.policies.tuning import best_first
from models.simulator.policy import Policy
from models.simulator.state import NEVER

_LONGEST_MOVES_S = (600.0, 180.0, 360.0, 900.0, 1500.0, NEVER)
_CHOICES_AND_SPARE_POSTS = (
    *((posts.ANY_POST, spare) for spare in (0, 2, 4, 8)),
    *((choices, 0) for choices in (1, 2, 3)),
    (5, 4),
)
_MOVE_REASON = "The compliance table wants one more unit there, and this is the nearest that it can spare."


def usually_available(training: Training, size: int) -> int:
    """The mean number of available units, rounded: the level of a table that is most often in force."""
    return max(round(training.mean_on_duty(size) * (1 - busy_fraction(training, size))), 1)


class _Table(NamedTuple):
    stations: Ints
    longest_move_s: float = _LONGEST_MOVES_S[0]
    choices: int = posts.ANY_POST
    spare_posts: int = 0

    def policy(self, training: Training) -> Policy:
        return posts.nearest_first(self.stations, training.world.station_count, *self[1:])

    def parameters(self) -> Parameters:
        return {"posts": self.stations.astype(float), "longest_move_s": np.array(self.longest_move_s)}


def _solved(training: Training, size: int) -> _Table:
    def solve() -> _Table:
        rng, level = training.rng(f"compliance table {size}"), usually_available(training, size)
        stations = best_posts(training, size, level, lambda ranked: _Table(ranked).policy(training), rng)
        return _with_best_limit(training, _Table(stations), rng)

    return training.once(("compliance table", size), solve)


def _fit(training: Training, size: int) -> Fit:
    return Fit(_solved(training, size).parameters())


def _fit_tuned(training: Training, size: int) -> Fit:
    """The nearest missing post may be a minor one or a long drive, so a free unit's choice is tuned too."""
    rng, solved = training.rng(f"tuned compliance table {size}"), _solved(training, size)
    rules = [
        solved._replace(choices=choices, spare_posts=spare) for choices, spare in _CHOICES_AND_SPARE_POSTS
    ]
    first = _best(training, rules, rng)

    def follow(stations: Ints) -> Policy:
        return first._replace(stations=stations).policy(training)

    level = min(usually_available(training, size) + first.spare_posts, size)
    drafts = best_first(training, list(draft_posts(training, size, level).values()), follow, rng)
    start = best_first(training, [first.stations, *drafts[:2]], follow, rng, effort=3)[0]
    table = _with_best_limit(
        training, first._replace(stations=improve(training, start, follow, level, rng)), rng
    )
    rule = {name: np.array(float(getattr(table, name))) for name in ("choices", "spare_posts")}
    return Fit(table.parameters() | rule)


def _with_best_limit(training: Training, table: _Table, rng: np.random.Generator) -> _Table:
    if not training.world.rules.move_up:
        return table
    limits_s = _LONGEST_MOVES_S[: training.settings.tuning.pairs + 1]
    return _best(training, [table._replace(longest_move_s=limit_s) for limit_s in limits_s], rng)


def _best(training: Training, tables: list[_Table], rng: np.random.Generator, effort: float = 2) -> _Table:
    return best_first(training, tables, lambda table: table.policy(training), rng, effort=effort)[0]


def build(training: Training, size: int, parameters: Parameters) -> Policy:
    """The policy that follows a fitted table."""
    rule = {name: int(parameters[name]) for name in ("choices", "spare_posts") if name in parameters}
    table = _Table(parameters["posts"].astype(np.int64), float(parameters["longest_move_s"]), **rule)
    return table.policy(training)


COMPLIANCE_TABLE = Method(
    name="compliance_table",
    kind=Kind.SIMPLE,
    deployment=Deployment.RANKED_POSTS,
    label="Compliance table",
    description="follows a printed table of the stations to fill for each number of free ambulances",
    score_meaning=posts.MISSING_POST_MEANING,
    build=build,
    fit=each_fleet_size(_fit),
    fits_sizes_in_parallel=True,
    move_reason=_MOVE_REASON,
)
COMPLIANCE_TABLE_TUNED = replace(
    COMPLIANCE_TABLE,
    name="compliance_table_tuned",
    label="Tuned compliance table",
    description="follows a printed table, improved by simulation, of the stations to fill for each number"
    " of free ambulances",
    fit=each_fleet_size(_fit_tuned),
)
