from itertools import combinations_with_replacement

import numpy as np
import pytest

from ems_features.progress import silent
from models.policies import location_programs as programs
from models.policies import post_search, posts
from models.policies.gain_rule import make_areas
from models.policies.hyperparameters import TuningSettings
from models.policies.method import Fit
from models.policies.registry import METHODS
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.simulator.simulation import Simulation, simulate
from models.simulator.state import NEVER, NOBODY, Status
from pipelines.stages.shared.stored_policies import compliance_rows, post_rows
from tests.models.line_world import all_calls, line_world, poisson_calls

STATIONS = [1000, 5000, 9000, 13_000, 18_000]
SPECIALISTS = [
    "dmexclp_tuned",
    "compliance_table",
    "priority_list",
    "compliance_table_tuned",
    "vacancy_plan",
    "vacancy_plan_tuned",
]
SOME_TUNING = TuningSettings(rounds=2, pairs=4, calls=300)


def training_on(calls, *, size, objective="mean_response", fleet=None, weights=None, **rules):
    world = line_world(stations=STATIONS, calls=calls, fleet={"ambulances": size, **(fleet or {})}, **rules)
    settings = PolicySettings(tuning=SOME_TUNING, objective=objective, priority_weights=weights or {})
    return Training.before(world.received_s[-1] + 1, world, settings=settings, seed=0)


def fitted(name, training):
    return METHODS[name].fit(training, silent)[training.fleet_sizes[0]].parameters


def board_with(units_at):
    world = line_world(stations=STATIONS, calls=[(0, 0)], move_up=True)
    board = Simulation(world, all_calls(world), np.array(units_at)).board
    board.units["may_move"] = True
    board.drive_s[:] = np.abs(np.array(STATIONS)[units_at, None] - STATIONS) / 10
    return board


@pytest.mark.parametrize("seed", range(8))
def test_each_level_of_a_nested_table_is_the_best_by_brute_force(seed):
    rng = np.random.default_rng(seed)
    covers, demand, capacity = rng.random((30, 5)) < 0.35, rng.random(30), rng.integers(1, 4, size=5)
    usual = seed % 5 + 1
    ranked = programs.nested_posts(
        *programs.covering_sets(covers, demand), 5, 0.3, capacity, usual_level=usual
    )
    table = posts.units_by_level(ranked, 5)

    def coverage(units):
        return demand @ (1 - 0.3 ** (covers @ units))

    for level in range(1, 6):
        least = table[level - 1] if level > usual else 0
        most = table[level + 1] if level < usual else capacity
        plans = [np.bincount(plan, minlength=5) for plan in combinations_with_replacement(range(5), level)]
        best = max(coverage(plan) for plan in plans if ((least <= plan) & (plan <= most)).all())
        assert coverage(table[level]) == pytest.approx(best, rel=3e-4)
    assert (table <= capacity).all()


@pytest.mark.parametrize(
    ("units_at", "missing", "first"),
    [([2], [4], 4), ([2, 3], [2, 4], 4), ([4, 2], [2], 2), ([1, 1, 4], [0, 2], 2)],
)
def test_a_free_unit_is_offered_the_missing_posts_of_the_next_level(units_at, missing, first):
    ranked, scores = np.array([2, 4, 2, 0, 1]), np.zeros(5)
    for policy, offered in (
        (posts.nearest_first(ranked, 5, 0), missing),
        (posts.in_order(ranked, 5), [first]),
    ):
        policy.score(board_with(units_at), policy.parameters, scores)
        assert list(np.flatnonzero(scores)) == offered


@pytest.mark.parametrize(
    ("units_at", "resting", "longest_move_s", "move"),
    [
        ([2, 0, 1], [], NEVER, (2, 4)),
        ([2, 0, 1], [2], NEVER, (1, 4)),
        ([2, 0, 1], [], 500, (2, 2)),
        ([2, 0, 1], [], 300, (NOBODY, NOBODY)),
        ([2, 4, 2], [], NEVER, (NOBODY, NOBODY)),
    ],
)
def test_the_nearest_surplus_unit_moves_to_the_first_post_in_reach(units_at, resting, longest_move_s, move):
    policy, board = posts.nearest_first(np.array([4, 2, 2, 0]), 5, longest_move_s), board_with(units_at)
    board.units["may_move"][resting] = False
    assert policy.move_up(board, policy.parameters) == move


@pytest.mark.parametrize(("move_up", "second_response_s"), [(False, 800), (True, 0)])
def test_a_move_up_refills_the_first_post_before_the_next_call(move_up, second_response_s):
    rules = {"move_up": move_up, "max_moves_per_call": 1, "scene_s": 5000, "warm_up_s": 0}
    world = line_world(stations=STATIONS, calls=[(0, 9000), (1000, 9000)], **rules)
    replay = simulate(world, all_calls(world), posts.nearest_first(np.array([2, 0]), 5, NEVER))
    assert replay.response_s == pytest.approx([0, second_response_s], abs=1)


def test_local_search_finds_the_best_of_all_lists():
    calls = poisson_calls(np.random.default_rng(0), 300, gap_s=10_000, where=[5000, 5000, 5000, 18_000])
    training = training_on(calls, size=2)
    real = [all_calls(training.world)]
    best = min(np.ndindex(5, 5), key=lambda pair: training.mean_cost(posts.in_order(np.array(pair), 5), real))
    found = post_search.improve(
        training, np.array([3, 3]), lambda ranked: posts.in_order(ranked, 5), 2, np.random.default_rng(0)
    )
    assert sorted(found) == sorted(best) == [1, 4]


@pytest.mark.parametrize("name", SPECIALISTS)
@pytest.mark.parametrize(("objective", "station"), [("mean_response", 2), ("on_time_share", 0)])
def test_a_lone_unit_waits_where_the_objective_wants_it(name, objective, station):
    # The median call is at S2, but the most are at S0, and the target reaches no other station.
    where = [1000] * 8 + [9000] * 5 + [13_000] * 4 + [18_000] * 3
    calls = [(number * 50_000, where[number % 20]) for number in range(300)]
    training = training_on(calls, size=1, objective=objective, target_s=100)
    replay = simulate(
        training.world, all_calls(training.world), METHODS[name].build(training, 1, fitted(name, training))
    )
    # One radius cannot single out the median, but a wide one gets next to it.
    slack = name == "dmexclp_tuned" and objective == "mean_response"
    assert abs(replay.board.units["station"][0] - station) <= slack


@pytest.mark.parametrize("name", SPECIALISTS[1:])
def test_the_posts_fit_the_stations(name):
    calls = poisson_calls(np.random.default_rng(0), 200, gap_s=3000, where=[1000])
    training = training_on(calls, size=4, fleet={"capacity": 1, "capacities": {"S1": 0}})
    assert sorted(fitted(name, training)["posts"]) == [0, 2, 3, 4]


@pytest.mark.parametrize("name", SPECIALISTS)
@pytest.mark.parametrize(("weights", "stations"), [({}, (0, 1)), ({"P0": 20, "P1": 1}, (3, 4))])
def test_a_lone_unit_waits_near_the_urgent_calls_once_they_weigh_more(name, weights, stations):
    ranks = np.resize([0, 1, 1, 1], 300)
    calls = [(number * 50_000, (18_000, 1000)[rank]) for number, rank in enumerate(ranks)]
    training = training_on(calls, size=1, ranks=ranks, weights=weights, target_s=100)
    policy = METHODS[name].build(training, 1, fitted(name, training))
    replay = simulate(training.world, all_calls(training.world), policy)
    assert np.bincount(replay.state.outcomes["posted_station"]).argmax() in stations


def test_the_gains_areas_weigh_their_calls_by_priority():
    ranks = np.resize([0, 1, 1, 1], 40)
    calls = [(number * 5000, (18_000, 1000)[rank]) for number, rank in enumerate(ranks)]
    plain, weighed = (
        make_areas(training_on(calls, size=1, ranks=ranks, weights=weights))
        for weights in ({}, {"P0": 5, "P1": 1})
    )
    assert list(plain.nearest) == [0, 4]
    assert weighed.weight / plain.weight == pytest.approx([1 / 2, 5 / 2])


@pytest.mark.parametrize(("off_duty", "vacant"), [(0, [0, 1, 4]), (2, [4]), (1, [0, 4])])
def test_a_plan_closes_its_last_posts_as_units_go_off_duty(off_duty, vacant):
    policy, board, scores = (
        posts.nearest_vacancy(np.array([2, 4, 0, 1]), 5),
        board_with([2, 3, 3, 3]),
        np.zeros(5),
    )
    board.units["status"][4 - off_duty :] = Status.OFF_DUTY
    policy.score(board, policy.parameters, scores)
    assert list(np.flatnonzero(scores)) == vacant


@pytest.mark.parametrize("name", ["dmexclp", "ertm", *SPECIALISTS])
def test_a_policy_copes_with_more_units_than_it_was_fitted_for(name):
    calls = poisson_calls(np.random.default_rng(0), 100, gap_s=3000)
    shift = {"start": "00:00", "end": "00:00", "station": "S0"}
    small, large = (training_on(calls, size=1, fleet={"shifts": [shift | {"units": n}]}) for n in (2, 9))
    replay = simulate(large.world, all_calls(large.world), METHODS[name].build(small, 2, fitted(name, small)))
    assert np.isfinite(replay.response_s).all()


def test_the_printed_table_and_list_by_hand():
    fits = {(name, 3): Fit({"posts": np.array([1.0, 0, 1])}) for name in SPECIALISTS[1:]}
    stations = np.array(["a", "b"]), {"b": "Bridge", "a": "Airport"}
    assert compliance_rows(fits, *stations).to_numpy().tolist() == [
        [3, 1, "b", "Bridge", 1, True],
        [3, 2, "b", "Bridge", 1, False],
        [3, 2, "a", "Airport", 1, True],
        [3, 3, "b", "Bridge", 2, True],
        [3, 3, "a", "Airport", 1, False],
    ]
    listed = post_rows(fits, *stations).query("policy == 'vacancy_plan'")
    assert listed[["rank", "station_name", "units"]].to_numpy().tolist() == [
        [1, "Bridge", 1],
        [2, "Airport", 1],
        [3, "Bridge", 2],
    ]
    listed = post_rows(fits, *stations).query("policy == 'priority_list'")
    assert listed.drop(columns="policy").to_numpy().tolist() == [
        [3, 1, "b", "Bridge", 1],
        [3, 2, "a", "Airport", 1],
        [3, 3, "b", "Bridge", 2],
    ]
