"""Placing cars in simulations run side by side (the paper's Algorithm 3), and each choice's advantage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter

from ems_features.arrays import Bools, Floats, Ints, Records
from ems_features.local_time import SLOT_S
from models.simulator.simulation import Simulation
from models.simulator.state import CLOCK, NOBODY, UNIT, Decision, Status
from models.simulator.world import World
from models.studies.critical_care.factors import Situations
from models.studies.critical_care.regions import Regions

# However long a car has been at a scene, it is not expected to leave at once.
_LEAST_SCENE_SHARE_LEFT = 0.25
STEP_S = 150.0


class Choices(NamedTuple):
    """Regions to choose, one in each of several simulations."""

    play: Ints
    now_s: Floats
    seen: Situations
    is_allowed: Bools
    """[choice, region]: the posts with the fewest cars, so that none gets two until all have one."""
    cars: Ints
    """[choice, region]: those already counted there."""


Chooser: TypeAlias = Callable[[Choices], Ints]


class PostTrip(NamedTuple):
    """A car's drive to a post."""

    set_out_s: float
    car: int
    origin: int
    """The station that it left, or that of its call's area."""
    post: int
    arrives_s: float


@dataclass
class Rollout:
    """A simulation, and the drives to posts that were ordered in it."""

    simulation: Simulation
    trips: list[PostTrip] = field(default_factory=list)


def assign_cars(drive_s: Floats) -> Ints:
    """For each car of [car, post], its post: one each, at the least total driving time."""
    # Of equal totals, as along one road, take the one that moves the fewest cars.
    return np.asarray(linear_sum_assignment(drive_s + 1e-3 * (drive_s > 0))[1])


@dataclass(frozen=True)
class PlacementRule:
    """How cars are placed when they come free, and at each tick."""

    regions: Regions
    tick_s: float
    rescores: bool = True
    """Whether the regions are scored afresh for each idle car. The paper scores them once for all."""
    is_greedy: bool = False
    """Set only if the chooser is deterministic, which allows a short cut."""

    def play(self, world: World, stretches: Sequence[Records], start: Ints, choose: Chooser) -> list[Rollout]:
        """Run each stretch of calls to its end. Choices are batched, since one is as slow as dozens."""
        plays = [Rollout(Simulation(world, calls, start, tick_s=self.tick_s)) for calls in stretches]
        pending = np.array([play.simulation.step() for play in plays])
        while (pending != Decision.DONE).any():
            if len(numbers := np.flatnonzero(pending == Decision.UNIT_FREE)):
                pending[numbers] = self._post_free_cars(_BoardBatch(plays, numbers, self.regions), choose)
            else:
                numbers = np.flatnonzero(pending == Decision.TICK)
                pending[numbers] = self._move_idle_cars(_BoardBatch(plays, numbers, self.regions), choose)
        return plays

    def _post_free_cars(self, batch: "_BoardBatch", choose: Chooser) -> list[Decision]:
        rows, cars = np.arange(len(batch.plays)), batch.clock["unit"]
        drive_s = np.array(
            [play.simulation.board.drive_s[car] for play, car in zip(batch.plays, cars, strict=True)]
        )
        seen = batch.situations(rows, batch.region, batch.is_posted, drive_s, np.zeros(drive_s.shape, bool))
        posts = choose(batch.choices(rows, seen, batch.region, batch.is_posted))
        now_s, origins = batch.clock["now_s"], self.regions.area_of_site[batch.units["site"][rows, cars]]
        columns = (now_s, cars, origins, posts, now_s + drive_s[rows, posts])
        trips = map(PostTrip, *(column.tolist() for column in columns))
        decisions = []
        for play, trip in zip(batch.plays, trips, strict=True):
            play.trips.append(trip)
            decisions.append(play.simulation.step(trip.post))
        return decisions

    def _move_idle_cars(self, batch: "_BoardBatch", choose: Chooser) -> list[Decision]:
        is_idle = batch.units["status"] == Status.AT_STATION
        wanted = (self._choose_in_turn if self.rescores else self._choose_at_once)(batch, is_idle, choose)
        for row in np.flatnonzero((wanted != batch.region).any(axis=1)):
            cars, play, now_s = np.flatnonzero(is_idle[row]), batch.plays[row], batch.clock["now_s"][row]
            origins, posts = batch.region[row, cars], wanted[row, cars]
            between_s = self.regions.between_s[batch.clock["period"][row]]
            assigned = posts[assign_cars(between_s[origins[:, None], posts])]
            for car, origin, post in zip(cars.tolist(), origins.tolist(), assigned.tolist(), strict=True):
                if post != origin:
                    play.simulation.move(car, post)
                    play.trips.append(PostTrip(now_s, car, origin, post, now_s + between_s[origin, post]))
        return [play.simulation.step() for play in batch.plays]

    def _choose_in_turn(self, batch: "_BoardBatch", is_idle: Bools, choose: Chooser) -> Ints:
        """Each idle car takes the best region, given where the others are or have just been told to go."""
        wanted, stations = batch.region.copy(), np.arange(len(self.regions.is_post))

        def ask(rows: Ints, cars: Ints) -> Ints:
            here, others = batch.region[rows, cars], batch.is_posted[rows]
            others[np.arange(len(rows)), cars] = False
            drive_s = self.regions.between_s[batch.clock["period"][rows], here]
            seen = batch.situations(rows, wanted[rows], others, drive_s, here[:, None] == stations)
            return choose(batch.choices(rows, seen, wanted[rows], others))

        if self.is_greedy and is_idle.any():
            # At most ticks every car would stay, which one question to all of them shows.
            rows, cars = np.nonzero(is_idle)
            restless = rows[ask(rows, cars) != batch.region[rows, cars]]
            is_idle = is_idle & np.isin(np.arange(len(is_idle)), restless)[:, None]
        for car in np.flatnonzero(is_idle.any(axis=0)):
            rows = np.flatnonzero(is_idle[:, car])
            wanted[rows, car] = ask(rows, np.full(len(rows), car))
        return wanted

    def _choose_at_once(self, batch: "_BoardBatch", is_idle: Bools, choose: Chooser) -> Ints:
        """Every choice sees the same inputs, with the drive of the nearest idle car: the best N are taken."""
        wanted, is_settled = batch.region.copy(), batch.is_posted & ~is_idle
        drives_s = self.regions.between_s[batch.clock["period"][:, None], batch.region]
        drive_s = np.where(is_idle[:, :, None], drives_s, np.inf).min(axis=1)
        is_here = _cars_by_region(batch.region, is_idle, drive_s.shape[1]) > 0
        for car in np.flatnonzero(is_idle.any(axis=0)):
            rows = np.flatnonzero(is_idle[:, car])
            seen = batch.situations(
                rows, batch.region[rows], batch.is_posted[rows], drive_s[rows], is_here[rows]
            )
            wanted[rows, car] = choose(batch.choices(rows, seen, wanted[rows], is_settled[rows]))
            is_settled[rows, car] = True
        return wanted


class _BoardBatch:
    """The boards of some simulations, as arrays with a row for each. Nothing hidden from a policy is read."""

    def __init__(self, plays: list[Rollout], numbers: Ints, regions: Regions) -> None:
        self._numbers, self._regions = numbers, regions
        self.plays = [plays[number] for number in numbers]
        boards = [play.simulation.board for play in self.plays]
        # Joining bytes is many times faster than stacking record arrays.
        self.clock = np.frombuffer(b"".join([board.clock.tobytes() for board in boards]), CLOCK)
        units = np.frombuffer(b"".join([board.units.tobytes() for board in boards]), UNIT)
        self.units = units = units.reshape(len(boards), -1)
        self.is_posted = units["station"] != NOBODY
        call_region = regions.of_area[regions.area_of_site[units["site"]]]
        self.region = np.where(self.is_posted, units["station"], call_region)
        left_s = regions.scene_s - (self.clock["now_s"][:, None] - units["since_s"])
        on_scene_s = np.maximum(left_s, _LEAST_SCENE_SHARE_LEFT * regions.scene_s)
        to_scene_s = np.where(units["status"] == Status.TO_SCENE, regions.scene_s, np.inf)
        self._free_in_s = np.where(units["status"] == Status.ON_SCENE, on_scene_s, to_scene_s)
        self._slot = regions.slot_at(self.clock["now_s"])

    def situations(
        self, rows: Ints, region: Ints, is_posted: Bools, drive_s: Floats, is_here: Bools
    ) -> Situations:
        period = self.clock["period"][rows]
        return Situations(
            self._slot[rows], period, region, is_posted, self._free_in_s[rows], drive_s, is_here
        )

    def choices(self, rows: Ints, seen: Situations, region: Ints, is_counted: Bools) -> Choices:
        is_post = self._regions.is_post
        cars = _cars_by_region(region, is_counted, len(is_post))
        is_allowed = is_post & (cars == cars[:, is_post].min(axis=1, keepdims=True))
        return Choices(self._numbers[rows], self.clock["now_s"][rows], seen, is_allowed, cars)


def _cars_by_region(region: Ints, is_counted: Bools, region_count: int) -> Ints:
    cells = (region + region_count * np.arange(len(region))[:, None])[is_counted]
    return np.bincount(cells, minlength=len(region) * region_count).reshape(-1, region_count)


def expected_costs(play: Rollout, regions: Regions, times_s: Floats) -> Floats:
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


def _latest_trips(play: Rollout, times_s: Floats) -> Floats:
    """[field of `PostTrip`, car, time]: what each car was last told. A call is a trip to the post NOBODY."""
    state = play.simulation.state
    homes, outcomes = state.board.units["home"].tolist(), state.outcomes
    starts = [PostTrip(-1, car, home, home, -1) for car, home in enumerate(homes)]
    calls = np.full((len(outcomes), len(PostTrip._fields)), float(NOBODY))
    calls[:, 0], calls[:, 1] = outcomes["dispatched_s"], outcomes["unit"]
    trips = np.vstack([starts + play.trips, calls])
    trips = trips[np.argsort(trips[:, 0], kind="stable")]
    latest = np.zeros((len(homes), len(times_s) + 1), dtype=np.int64)
    first_seen = np.searchsorted(times_s, trips[:, 0])
    np.maximum.at(latest, (trips[:, 1].astype(np.int64), first_seen), np.arange(len(trips)))
    return np.asarray(trips.T[:, np.maximum.accumulate(latest, axis=1)[:, :-1]])


def advantages(
    plays: Sequence[Rollout], regions: Regions, play: Ints, now_s: Floats, *, rollouts: int, horizon_s: float
) -> Floats:
    """The discounted seconds saved after each choice, given its rollout (`play`) and time (`now_s`).

    Each run of `rollouts` plays met the same calls, and their mean is the baseline. Critical calls are too
    few for their responses to say much about a choice. The cost is instead the response that the forecast's
    calls could expect, step by step, from the cars then available.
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
