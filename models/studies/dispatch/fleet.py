"""The study's fleet: units with home stations that go off and on line, and few enough that calls queue."""

from bisect import bisect_left
from dataclasses import replace
from functools import cache

import numpy as np

from ems_features.arrays import Floats, Ints, Records
from ems_features.errors import InputError
from models.policies.home_stations import home_policy
from models.policies.training import Training
from models.simulator.roster import Roster
from models.simulator.simulation import simulate
from models.simulator.state import NEVER, NOBODY, SHIFT
from models.simulator.world import World
from models.studies.dispatch.settings import DispatchSettings

_PAPER_RULES = {"dispatch_en_route": False, "move_up": False, "diversion": False, "queue": "arrival"}


def staffed(
    world: World, homes: Ints, calls: Records, settings: DispatchSettings, rng: np.random.Generator
) -> World:
    """The world under the paper's rules, with each unit's spells on line during those calls as its shifts."""
    start_s, end_s = float(calls["received_s"].min()), float(calls["ready_s"].max())
    spells = [_spells_online(start_s, end_s, settings, stream) for stream in rng.spawn(len(homes))]
    shifts = np.zeros(sum(map(len, spells)), dtype=SHIFT)
    shifts["unit"] = np.repeat(np.arange(len(homes)), [len(own) for own in spells])
    shifts["start_s"], shifts["end_s"] = np.concatenate(spells).T
    shifts["following"] = np.where(shifts["end_s"] == NEVER, NOBODY, np.arange(len(shifts)) + 1)
    shifts["finished_s"] = np.nan
    fleet = replace(world.fleet, sizes=(len(homes),), current_plan=None, roster=Roster((), homes, shifts))
    return replace(world.with_rules(**_PAPER_RULES), fleet=fleet)


def _spells_online(
    start_s: float, end_s: float, settings: DispatchSettings, rng: np.random.Generator
) -> Floats:
    """[spell, start and end] of a two-state Markov chain. The last never ends, so every call is served."""
    leaves, returns, window_s = settings.offline_probability, settings.online_probability, settings.window_s
    online_s, spells = start_s // window_s * window_s, []
    if rng.random() < leaves / (leaves + returns):
        online_s += window_s * rng.geometric(returns)
    while leaves and (offline_s := online_s + window_s * float(rng.geometric(leaves))) < end_s:
        spells.append((online_s, offline_s))
        online_s = offline_s + window_s * rng.geometric(returns)
    return np.array([*spells, (online_s, NEVER)], dtype=float)


def queued_share(training: Training, fleet_size: int, settings: DispatchSettings) -> float:
    """The share of the training calls that find no unit available, when the nearest is sent at once."""
    calls = training.calls(training.rng("dispatch fleet"))
    policy = home_policy(training.spread_by_demand(fleet_size))
    world = staffed(training.world, policy.start, calls, settings, training.rng("dispatch spells"))
    return float((simulate(world, calls, policy).state.outcomes["dispatched_s"] > calls["ready_s"]).mean())


def choose_fleet_size(training: Training, settings: DispatchSettings) -> int:
    """The size that is set, or else the one at which the share of calls that queue is closest to the aim."""
    room = int(training.world.fleet.capacity.sum())
    if settings.fleet_size:
        if settings.fleet_size > room:
            raise InputError(
                f"studies.dispatch.fleet_size is {settings.fleet_size}, and the stations hold {room} units "
                "in all. Lower it, or raise fleet.capacity or fleet.capacities."
            )
        return settings.fleet_size

    @cache
    def shortfall(size: int) -> float:
        return settings.queued_share - queued_share(training, size, settings)

    ample = 1
    while ample < room and shortfall(ample) < 0:
        ample = min(2 * ample, room)
    enough = bisect_left(range(ample), 0.0, lo=1, key=shortfall)
    return min((enough, max(enough - 1, 1)), key=lambda size: abs(shortfall(size)))
