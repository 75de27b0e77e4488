"""What must hold under any mix of rules, for every policy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ems_features.progress import silent
from models.evaluation.replay import Trial
from models.policies.registry import METHODS
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.simulator.drives import DriveModel, TransportModel
from models.simulator.service_times import Spread
from models.simulator.simulation import Simulation
from models.simulator.state import NOBODY, Decision, Status
from tests.models.line_world import all_calls, line_world, poisson_calls

pytestmark = pytest.mark.slow

STATIONS = [1000, 4500, 9000, 12_000, 18_500]
ROSTER = [
    {"start": "06:00", "end": "06:00", "station": "S1"},
    {"start": "07:00", "end": "19:00", "station": "S2", "units": 2},
    {"start": "18:30", "end": "07:30", "station": "S4", "weekdays": ["mon", "wed", "thu"]},
    {"start": "11:00", "end": "11:20", "station": "S0"},
]


def random_world(seed):
    rng = np.random.default_rng(seed)
    switch = {name: rng.random() < 0.6 for name in ("dispatch_en_route", "move_up", "diversion")}
    calls = poisson_calls(rng, 300, gap_s=rng.uniform(700, 2500))
    calls[:, 0] = calls[:, 0] // 300 * 300
    fleet = (
        {"shifts": ROSTER} if seed % 2 else {"current_plan": {"S0": 1, "S2": 2, "S3": int(rng.integers(3))}}
    )
    world = line_world(
        stations=STATIONS,
        hospitals=[6200, 14_900][: seed % 3],
        calls=calls,
        ranks=rng.integers(3, size=len(calls)),
        slowdowns=(1, 1.6),
        period_of_slot=[0, 0, 1],
        fleet=fleet | ({"capacity": 2, "capacities": {"S1": 1}} if rng.random() < 0.6 else {}),
        queue=rng.choice(["arrival", "priority"]),
        min_rest_s=rng.choice([0, 1800]),
        max_moves_per_call=rng.choice([0.2, 0.6, 3]),
        dispatch_delay_s={"mean": 20 * (seed % 4), "sd": 30},
        turnout_s={"mean": 30 * (seed % 3), "sd": 10},
        unavailable_share=0.1 * (seed % 5 > 2),
        **switch,
    )
    if seed % 3 == 0:
        return world
    second_unit = Spread("records", np.array([0.0, 0, 0, 40, 300, 2500]))
    spreads = world.service_times.spreads | {"second_unit_s": [second_unit] * 3}
    drives = DriveModel(
        np.full(3, 0.8), np.full(3, 30.0), np.tile([0, 0.5, 2.5], (3, 1)), TransportModel(1.2, 20, 0.3), 1.3
    )
    return replace(world, drives=drives, service_times=replace(world.service_times, spreads=spreads))


def check_calls(calls):
    times = calls[["received_s", "dispatched_s", "departed_s", "on_scene_s", "available_s"]]
    assert (np.diff(times) >= 0).all(), "every call is served, in order"
    assert (calls.busy_s >= calls.available_s - calls.dispatched_s - 1e-6).all()
    assert np.isfinite(calls.driven_m).all()
    for _, own in calls.sort_values("dispatched_s").groupby("unit"):
        assert (own.dispatched_s.to_numpy()[1:] >= own.available_s.to_numpy()[:-1]).all(), (
            "one call at a time"
        )


@pytest.mark.parametrize("seed", range(24))
def test_the_books_balance_at_every_decision_of_an_erratic_policy(seed):
    world, rng = random_world(seed), np.random.default_rng(seed)
    calls, start = all_calls(world, seed), np.repeat(np.arange(5), world.fleet.current_plan)
    simulation, answer, moved_s, moves = Simulation(world, calls, start, offers_moves=True), NOBODY, {}, 0
    board = simulation.board
    while (decision := simulation.step(answer)) != Decision.DONE:
        is_posted = board.units["status"] <= Status.TO_STATION
        assert list(board.posted) == list(np.bincount(board.units["station"][is_posted], minlength=5))
        assert (board.posted <= board.capacity).all()
        with_room = np.flatnonzero(board.posted < board.capacity)
        answer = rng.choice(with_room) if len(with_room) else NOBODY
        if decision == Decision.MOVE_UP:
            unit = rng.choice(np.flatnonzero(board.units["may_move"]))
            assert simulation.now_s - moved_s.get(unit, -np.inf) >= world.rules.min_rest_s
            if answer in (NOBODY, board.units["station"][unit]):
                answer = NOBODY
            else:
                answer, moved_s[unit] = unit * 5 + answer, simulation.now_s
                moves += 1

    served = pd.DataFrame(simulation.state.outcomes).assign(received_s=calls["received_s"])
    check_calls(served)
    assert served.moves.sum() <= world.rules.move_up * world.rules.max_moves_per_call * len(calls) + 1e-6
    assert served.moves.sum() == moves
    assert not served.diversions[calls["priority_rank"] == 0].any()
    if world.fleet.roster:
        worked = served.merge(pd.DataFrame(simulation.state.shifts), on="unit")
        on_duty = worked[(worked.start_s <= worked.dispatched_s) & (worked.dispatched_s <= worked.end_s)]
        assert len(on_duty.drop_duplicates(["unit", "dispatched_s"])) == len(calls), "sent only while on duty"


@pytest.mark.parametrize("seed", range(6))
def test_every_policy_serves_every_call_within_the_budget_of_moves(seed):
    world = random_world(seed)
    edges_s = np.array([world.received_s[150] - 1, world.received_s[-1] + 1])
    training = Training.before(edges_s[0], world, settings=PolicySettings.least_training(), seed=seed)
    for name, method in METHODS.items():
        for size, fit in method.fit(training, silent).items():
            calls = Trial(world, edges_s, 1, seed).run(method.build(training, size, fit.parameters))
            assert len(calls) == (world.received_s > edges_s[0]).sum(), name
            check_calls(calls)
            may_move = world.rules.move_up and not method.is_baseline
            assert calls.moves.mean() <= may_move * world.rules.max_moves_per_call + 1e-9, name
