"""How much better each choice turned out than the other plays of the same calls.

Critical calls are few, so the responses to those that happened to come say little about a choice. The cost is
instead the response that the forecast's calls could expect, minute by minute, from the cars then available.
"""

from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

from ems_features.arrays import Floats, Ints
from ems_features.local_time import SLOT_S
from models.critical_care.placement import Play, Trip
from models.critical_care.regions import Regions
from models.simulator.state import NOBODY

STEP_S = 150.0


def expected_costs(play: Play, regions: Regions, times_s: Floats) -> Floats:
    """For each time, the seconds of driving and waiting expected for the calls of one step."""
    world = play.simulation.world
    set_out_s, _, origin, post, arrives_s = _latest_trips(play, times_s)
    period, now_s = world.period_at(times_s), times_s[None, :]
    drive_s = regions.to_area_s[period, post.astype(np.int64)]
    is_available = post != NOBODY
    if world.rules.dispatch_en_route:
        share_left = (arrives_s - now_s).clip(0) / (arrives_s - set_out_s).clip(1e-9)
        drive_s += share_left[:, :, None] * (regions.to_area_s[period, origin.astype(np.int64)] - drive_s)
    else:
        is_available &= arrives_s <= now_s
    drive_s[~is_available] = np.inf
    # With no car available, a call waits for the next; past the last time, one is taken to be a reach away.
    nearest_s = np.vstack([drive_s.min(axis=0), np.full(drive_s.shape[2], regions.reach_s)])
    steps = np.arange(len(times_s))
    served = np.minimum.accumulate(np.where(is_available.any(axis=0), steps, len(steps))[::-1])[::-1]
    response_s = nearest_s[served] + STEP_S * (served - steps)[:, None]
    return np.asarray((response_s * regions.area_calls[regions.slot_at(times_s)]).sum(1) * STEP_S / SLOT_S)


def _latest_trips(play: Play, times_s: Floats) -> Floats:
    """[field of `Trip`, car, time]: what each car was last told. A call is a trip to the post NOBODY."""
    state = play.simulation.state
    homes, outcomes = state.board.units["home"].tolist(), state.outcomes
    starts = [Trip(-1, car, home, home, -1) for car, home in enumerate(homes)]
    calls = np.full((len(outcomes), len(Trip._fields)), float(NOBODY))
    calls[:, 0], calls[:, 1] = outcomes["dispatched_s"], outcomes["unit"]
    trips = np.vstack([starts + play.trips, calls])
    trips = trips[np.argsort(trips[:, 0], kind="stable")]
    latest = np.zeros((len(homes), len(times_s) + 1), dtype=np.int64)
    first_seen = np.searchsorted(times_s, trips[:, 0])
    np.maximum.at(latest, (trips[:, 1].astype(np.int64), first_seen), np.arange(len(trips)))
    return np.asarray(trips.T[:, np.maximum.accumulate(latest, axis=1)[:, :-1]])


def advantages(
    plays: Sequence[Play], regions: Regions, play: Ints, now_s: Floats, *, rollouts: int, horizon_s: float
) -> Floats:
    """For choices made in those plays at those times, the discounted seconds saved afterwards.

    Each run of `rollouts` plays met the same calls, and their mean is the baseline.
    """
    after, before = np.zeros((2, len(play)))
    for first in range(0, len(plays), rollouts):
        group = plays[first : first + rollouts]
        received_s = group[0].simulation.state.calls["received_s"]
        # Off the ticks, so that no time is both before and after a choice.
        times_s = np.arange(
            received_s.min() - STEP_S / 2 - received_s.min() % STEP_S, received_s.max(), STEP_S
        )
        times_s = np.append(times_s, times_s[-1] + STEP_S).clip(0)
        costs = np.array([expected_costs(one, regions, times_s) for one in group])
        saved = np.pad(costs.mean(axis=0) - costs, ((0, 0), (1, 1)))
        to_come = lfilter([1], [1, -np.exp(-STEP_S / horizon_s)], saved[:, ::-1])[:, ::-1]
        own = np.flatnonzero((play >= first) & (play < first + rollouts))
        row, step = play[own] - first, np.searchsorted(times_s, now_s[own])
        after[own], before[own] = to_come[row, step + 1], saved[row, step]
    # A play that was already ahead tends to stay so, whatever is chosen.
    return np.asarray(after - before * (after @ before) / max(float(before @ before), 1e-9))
