"""Resilience: how much slower the service is without each station."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ems_features.arrays import Ints
from ems_features.progress import Progress
from models.evaluation.replay import Trial, compare, summarise
from models.intervals import UNKNOWN
from models.policies.method import Deployment, Method, Parameters
from models.policies.registry import METHODS
from models.policies.training import unit_stations
from models.simulator.fleet import Fleet
from models.simulator.policy import Policy
from models.simulator.roster import Roster
from models.simulator.state import NOBODY
from models.simulator.world import World
from models.studies.redeployment.robustness import TrainedPolicies
from models.studies.rows import Row, run_cases


def without_each_station(
    trained: TrainedPolicies, trial: Trial, chosen: Sequence[tuple[str, int]], progress: Progress
) -> list[Row]:
    """A row for each chosen policy and fleet size, and each station. No policy is trained again."""
    world = trial.world
    policies = {key: _at_current_plan(trained, key, world.fleet) for key in chosen}
    whole = {key: trial.run(policy) for key, policy in policies.items()}
    count = world.station_count
    between_s = world.geography.facility_s[:, :count, :count].mean(axis=0)

    def lose(case: tuple[tuple[str, int], int], _: Progress) -> Row:
        key, station = case
        homes = world.fleet.roster.homes if world.fleet.roster else policies[key].start
        is_lost = homes == station
        lost = _replay(trained, trial, key, station, np.where(is_lost, NOBODY, homes))
        moved = lost
        if is_lost.any():
            new_homes = world.fleet.rehoused(homes, np.arange(count) != station, between_s)
            moved = None if NOBODY in new_homes else _replay(trained, trial, key, station, new_homes)
        row: Row = {"policy": key[0], "fleet_size": key[1], "station_id": world.station_ids[station]}
        figures = dict.fromkeys(
            ("mean_response_s", "mean_response_change_s", "on_time_share_change"), UNKNOWN
        )
        if lost is not None:
            figures = summarise(lost) | compare(lost, whole[key])
        closure = UNKNOWN if moved is None else compare(moved, whole[key])["mean_response_change_s"]
        return (
            row
            | figures
            | {"units_lost": world.fleet.most_at_once(homes, station), "closure_change_s": closure}
        )

    cases = [(key, station) for key in chosen for station in range(count)]
    return list(run_cases(cases, lose, progress).values())


def _at_current_plan(trained: TrainedPolicies, key: tuple[str, int], fleet: Fleet) -> Policy:
    """Under a policy with no homes of its own, a station's units are those based there today."""
    policy, has_homes = trained.build(*key), METHODS[key[0]].deployment is not Deployment.DYNAMIC
    if has_homes or fleet.roster or fleet.current_plan is None or key[1] != fleet.current_size:
        return policy
    return replace(policy, start=unit_stations(fleet.current_plan))


def _replay(
    trained: TrainedPolicies, trial: Trial, key: tuple[str, int], closed: int, homes: Ints
) -> pd.DataFrame | None:
    """With a station closed and each unit at a new home, or gone. None if that leaves a time with no unit."""
    fleet, start = _fleet_without(trial.world, closed, homes), homes[homes != NOBODY]
    if not len(start) or (
        fleet.roster and not fleet.roster.weekly_on_duty(len(fleet.capacity)).any(axis=1).all()
    ):
        return None
    training = trained.training.with_world(fleet=fleet)
    method = METHODS[key[0]]
    parameters = _plans_without(method, trained.parameters[key], fleet, start)
    policy = method.build(training, min(key[1], len(start)), parameters)
    if method.deployment is not Deployment.STATIC:
        policy = replace(policy, start=start)
    return trial.with_world(fleet=fleet).run(policy)


def _plans_without(method: Method, parameters: Parameters, fleet: Fleet, start: Ints) -> Parameters:
    """A plan or a list of posts that still named the closed station would keep waiting to fill it."""
    is_open = fleet.capacity > 0
    if method.deployment is Deployment.STATIC:
        units = parameters["units"] * is_open if fleet.roster else np.bincount(start, minlength=len(is_open))
        parameters = parameters | {"units": units.astype(float)}
    if (ranked := method.ranked_posts(parameters)) is not None:
        posts = ranked[is_open[ranked.astype(np.int64)]] if fleet.roster else start
        return parameters | {"posts": posts.astype(float)}
    return parameters


def _fleet_without(world: World, closed: int, homes: Ints) -> Fleet:
    fleet, capacity = world.fleet, world.fleet.capacity.copy()
    capacity[closed] = 0
    return replace(fleet, capacity=capacity, roster=fleet.roster and _roster_with(fleet.roster, homes))


def _roster_with(roster: Roster, homes: Ints) -> Roster:
    stays = homes != NOBODY
    shifts = roster.shifts[stays[roster.shifts["unit"]]]
    shifts["unit"] = (np.cumsum(stays) - 1)[shifts["unit"]]
    shifts["following"] = np.where(shifts["following"] == NOBODY, NOBODY, np.arange(len(shifts)) + 1)
    lines = tuple(line for line, kept in zip(roster.lines, stays, strict=True) if kept)
    return Roster(lines, homes[stays], shifts)
