"""Rounds of dispatch on the straight road, where a unit drives 100 s a kilometre."""

from functools import partial

import numpy as np
import pytest

from ems_features.errors import InputError
from ems_features.progress import silent
from models.evaluation.replay import Trial
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.studies.dispatch import rules, study
from models.studies.dispatch.fleet import choose_fleet_size, queued_share, staffed
from models.studies.dispatch.settings import DispatchSettings, RewardWeights
from models.studies.dispatch.windows import CellGrid, busiest, play, wait_s
from tests.models.line_world import all_calls, line_world, poisson_calls

DAY_S = 86_400
ALWAYS_ON = DispatchSettings(offline_probability=0)
# An old call far away, two in one cell, and a new one close by.
FOUR_CALLS = [(10, 9500), (20, 6500), (30, 6000), (40, 1000)]


def training_on(world, end_s=np.inf):
    return Training.before(end_s, world, settings=PolicySettings(), seed=0)


def served(rule, calls, homes=(0,), stations=(0,), **world_keys):
    world = line_world(stations=list(stations), calls=calls, scene_s=450, **world_keys)
    calls, grid = all_calls(world), CellGrid.fit(training_on(world), 3000)
    world = staffed(world, np.array(homes), calls, ALWAYS_ON, np.random.default_rng(0))
    return play(world, calls, grid, rule, window_s=300)


@pytest.mark.parametrize(
    ("rule", "dispatched_s"),
    [
        # Each call takes the unit for 450 s and the round trip, and it then waits for a round.
        (rules.by_time, [300, 2700, 4500, 6300]),
        (rules.by_location, [4800, 3000, 1200, 300]),
        (rules.by_requests, [4800, 3000, 300, 2100]),
        (partial(rules.by_reward, RewardWeights(calls=1, wait=0, round_trip=-1)), [4800, 300, 3000, 2100]),
        (None, [10, 2360, 4110, 5760]),
    ],
)
def test_each_rule_serves_the_queue_in_its_own_order(rule, dispatched_s):
    assert list(served(rule, FOUR_CALLS).state.outcomes["dispatched_s"]) == pytest.approx(dispatched_s, abs=1)


@pytest.mark.parametrize("rule", [rules.by_time, rules.by_location, rules.by_requests, None])
def test_the_baselines_send_the_nearest_unit(rule):
    run = served(rule, [(10, 9000)], homes=(0, 1, 2), stations=(0, 10_000, 20_000))
    assert run.state.outcomes["unit"][0] == 1


def test_the_reward_is_equation_one():
    earned = []

    def look(options):
        earned.append(rules.rewards(RewardWeights(calls=2, wait=36, round_trip=-3.6), options)[0])
        return rules.by_time(options)

    served(look, FOUR_CALLS)
    by_hand = [2 + 2.6 - 0.2, 4 + 5.5 - 1.3, 2 + 2.9 - 1.9]
    assert sorted(earned[0]) == pytest.approx(sorted(by_hand), abs=0.01)


def test_the_round_trip_expects_the_share_that_goes_to_hospital():
    trips_s = []

    def look(options):
        trips_s.append(options.round_trip_s.item())
        return 0, 0

    served(look, [(10, 2000)], hospitals=[5000], transport_share=0.25)
    assert trips_s == pytest.approx([200 + 0.75 * 200 + 0.25 * (300 + 500)], abs=1)


def test_units_are_on_line_for_the_share_that_the_chain_gives():
    world = line_world(stations=[0], calls=[(0, 0), (20 * DAY_S, 0)])
    settings = DispatchSettings(offline_probability=0.05, online_probability=0.15)
    world = staffed(world, np.zeros(20, dtype=int), all_calls(world), settings, np.random.default_rng(0))
    assert world.on_duty_s(20, 0, 20 * DAY_S) / (400 * DAY_S) == pytest.approx(0.75, abs=0.015)


def busy_world(days=3, **keys):
    calls = poisson_calls(np.random.default_rng(0), days * 96, gap_s=900)
    return line_world(stations=[2000, 10_000, 18_000], calls=calls, **keys)


@pytest.mark.parametrize("aim", [0.1, 0.5])
def test_the_fleet_is_the_one_closest_to_the_aim(aim):
    training, settings = training_on(busy_world()), DispatchSettings(queued_share=aim)
    misses = [abs(queued_share(training, size, settings) - aim) for size in range(1, 10)]
    assert choose_fleet_size(training, settings) == 1 + np.argmin(misses)


def test_a_fleet_that_the_stations_cannot_hold_is_refused():
    training = training_on(busy_world(fleet={"capacity": 1, "ambulances": [3]}))
    with pytest.raises(InputError, match="fleet_size is 4, and the stations hold 3"):
        choose_fleet_size(training, DispatchSettings(fleet_size=4))


def test_busy_is_the_fewest_that_hold_half():
    assert list(busiest(np.array([1, 4, 0, 3, 2]))) == [False, True, False, True, False]
    assert list(busiest(np.array([2, 5, 3]))) == [False, True, False]


def test_later_calls_make_no_cell_and_no_busy_hour():
    calls = [(3600, 1500), (3700, 1500), (7300, 8000), *[(DAY_S + 40_000, 19_000)] * 5]
    grid = CellGrid.fit(training_on(line_world(stations=[0], calls=calls), DAY_S), 3000)
    assert grid.cell_count == 2
    assert list(grid.is_busy_cell[grid.cell_of_site]) == [True, True, *[False] * 6]
    assert list(np.flatnonzero(grid.is_busy_hour)) == [1]


def test_the_figures_of_days_worked_by_hand():
    """Each day, one unit meets the four calls. Oldest first stands in for random, so as to be known."""
    calls = [(day * DAY_S + at_s, x) for day in range(3) for at_s, x in FOUR_CALLS]
    world = line_world(stations=[0], calls=calls, scene_s=450)
    trial, grid = Trial(world, DAY_S * np.arange(1.0, 4), 2, 0), CellGrid.fit(training_on(world, DAY_S), 3000)
    chosen = {**dict.fromkeys(study.REFERENCES, rules.by_time), "ours": rules.by_location}
    results = study.replay(trial, grid, np.array([0]), chosen, ALWAYS_ON, progress=silent)

    ours = study.result_rows(results)[-1]
    assert ours["calls"] == 8
    assert ours["mean_wait_s"] == pytest.approx([9200 / 4] * 3)
    assert ours["normalised_wait"] == pytest.approx([100 * 9200 / 13_700] * 3)
    assert ours["wait_vs_random_s"].value == pytest.approx(-4500 / 4)
    assert (ours["answer_rate"].value, ours["queued_share"].value) == (0.25, 0.75)
    parts = {
        row["part"]: row["mean_wait_s"].value for row in study.part_rows(results) if row["method"] == "ours"
    }
    assert parts == pytest.approx({"busy_areas": 2075, "quiet_areas": 2525, "busy_times": 2300})


def test_one_unit_in_order_of_arrival_follows_a_plain_recursion():
    rng = np.random.default_rng(1)
    calls = poisson_calls(rng, 60, gap_s=1500, where=[1000, 3500, 7000])
    free_s, expected_s = 0, []
    for at_s, x in calls:
        sent_s = np.ceil(max(at_s, free_s) / 300) * 300
        free_s = sent_s + 450 + x / 5
        expected_s.append(sent_s - at_s)
    assert list(wait_s(served(rules.by_time, calls))) == pytest.approx(expected_s)
