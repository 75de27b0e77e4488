"""Algorithm 3, the factors and the reward, on one straight road."""

from itertools import permutations

import numpy as np
import pytest

from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.simulator.state import Status
from models.studies.critical_care.factors import RegionFactors, Situations
from models.studies.critical_care.placement import STEP_S, PlacementRule, assign_cars, expected_costs
from models.studies.critical_care.regions import Regions, car_world
from models.studies.critical_care.study import ScaledTrial
from tests.models.line_world import all_calls, line_world, poisson_calls

STATIONS = [2000, 6000, 10_000, 14_000, 18_000]
DAY_S = 86_400


def cars_on_a_line(calls, *, size, is_post=(True,) * 5, is_critical=None, **rules):
    world = line_world(stations=STATIONS, calls=calls, hospitals=[0], scene_s={"mean": 600, "sd": 0}, **rules)
    is_critical = np.ones(len(calls), bool) if is_critical is None else is_critical
    end_s = world.received_s[-1] + 1
    world = car_world(world, is_critical, sizes=(size,), is_post=np.array(is_post), training_end_s=end_s)
    training = Training.before(end_s, world, settings=PolicySettings(), seed=0)
    return world, Regions.of(training)


def by_scores(scores):
    return lambda choices: np.where(choices.is_allowed, scores, -np.inf).argmax(axis=1)


def test_assignment_has_the_least_total_drive():
    rng = np.random.default_rng(0)
    for size in (1, 2, 3, 4, 5):
        drive_s, cars = rng.uniform(0, 900, (size, size)), np.arange(size)
        least_s = min(drive_s[cars, list(order)].sum() for order in permutations(cars))
        assert drive_s[cars, assign_cars(drive_s)].sum() == pytest.approx(least_s)


@pytest.mark.parametrize("rescores", [True, False])
def test_the_best_regions_get_a_car_each_without_crossing(rescores):
    world, regions = cars_on_a_line([(1, 2000), (11_000, 14_000)], size=3)
    placement = PlacementRule(regions, 1800, rescores)
    [play] = placement.play(world, [all_calls(world)], np.array([0, 1, 4]), by_scores([9, 0, 5, 7, 0]))
    # Car 1 would rather have the better post 3, but car 2 is the one next to it.
    moves = {
        (trip.set_out_s, trip.car, trip.post)
        for trip in play.trips
        if trip.set_out_s < 10_000 and trip.origin != trip.post
    }
    assert moves == {(1800, 1, 2), (1800, 2, 3)}
    assert play.simulation.response_s == pytest.approx([0, 0], abs=2)


def test_cars_answer_only_critical_calls_and_transport_nobody():
    calls = [(0, 3000), (100, 3000), (5000, 1000)]
    world, regions = cars_on_a_line(
        calls, size=1, is_critical=np.array([True, False, True]), transport_share=1
    )
    [play] = PlacementRule(regions, 1800).play(
        world, [all_calls(world)], np.array([0]), by_scores([1, 0, 0, 0, 0])
    )
    assert play.simulation.state.outcomes["available_s"] == pytest.approx([700, 5700], abs=2)


@pytest.mark.parametrize("rescores", [True, False])
@pytest.mark.parametrize(("size", "en_route"), [(2, False), (3, True), (5, False)])
def test_no_forbidden_move_is_made_whatever_the_scores(rescores, size, en_route):
    rng, is_post = np.random.default_rng(size), np.array([True, False, True, False, True])
    calls = poisson_calls(rng, 60, gap_s=1500)
    world, regions = cars_on_a_line(calls, size=size, is_post=is_post, dispatch_en_route=en_route)
    start = np.resize([0, 2, 4], size)
    plays = PlacementRule(regions, 900, rescores).play(
        world,
        [all_calls(world), all_calls(world)[20:]],
        start,
        lambda choices: by_scores(rng.random(choices.is_allowed.shape))(choices),
    )
    for play in plays:
        outcomes, board = play.simulation.state.outcomes, play.simulation.board
        assert outcomes["moves"].sum() > 5 and np.isfinite(play.simulation.response_s).all()
        for trip in play.trips:
            own = outcomes[outcomes["unit"] == trip.car]
            assert is_post[trip.post]
            assert trip.set_out_s % 900 == 0 or trip.set_out_s in own["available_s"]
            assert not ((own["dispatched_s"] < trip.set_out_s) & (trip.set_out_s < own["available_s"])).any()
        assert (board.units["status"] == Status.AT_STATION).all()
        assert np.ptp(board.posted[is_post]) <= 1


def test_availability_is_what_is_left_over_plus_what_comes_free():
    _, regions = cars_on_a_line([(0, 2000), (9000, 6000)], size=3)
    regions.region_calls[:] = [0.3, 1.5, 0, 0, 0]
    seen = Situations(
        slot=np.array([0]),
        period=np.array([0]),
        region=np.array([[0, 1, 1]]),
        is_posted=np.array([[True, True, False]]),
        free_in_s=np.array([[np.inf, np.inf, 2000]]),
        drive_s=np.zeros((1, 5)),
        is_here=np.zeros((1, 5), bool),
    )
    now, next_slot = RegionFactors(regions, future_slots=2).available_cars(seen)
    assert now[0] == pytest.approx([0.7, 0, 0, 0, 0])
    assert next_slot[0] == pytest.approx([0.4, 1, 0, 0, 0])

    far = seen._replace(drive_s=np.full((1, 5), 500.0))
    for factors, is_swayed in ((("drive",), True), (("demand", "cars", "availability"), False)):
        inputs = RegionFactors(regions, future_slots=2, factors=factors).inputs
        assert (inputs(seen) != inputs(far)).any() == is_swayed


def test_the_cost_is_the_forecast_calls_drive_from_the_nearest_available_car():
    world, regions = cars_on_a_line([(1000, 2000), (9000, 6000)], size=2)
    regions.area_calls[:] = [1, 2, 0, 0, 0]
    [play] = PlacementRule(regions, 1e6).play(
        world, [all_calls(world)], np.array([0, 4]), by_scores([2, 0, 0, 0, 1])
    )
    # Car 0 is on its call from 1,000 s to 1,600 s.
    costs = expected_costs(play, regions, np.array([500.0, 1300, 2000]))
    assert costs * 1800 / STEP_S == pytest.approx([2 * 400, 1600 + 2 * 1200, 2 * 400], abs=10)


@pytest.mark.parametrize("scale", [0.5, 2.0])
def test_scaled_days_have_that_many_calls_at_the_usual_hours(scale):
    rng = np.random.default_rng(0)
    mornings_s = np.sort(rng.integers(10, size=1000) * DAY_S + rng.uniform(0, DAY_S / 2, 1000))
    world, _ = cars_on_a_line(np.column_stack([mornings_s, rng.choice(STATIONS, 1000)]), size=1)
    draws = ScaledTrial(world, np.arange(5, 11) * DAY_S, 4, 0, scale).draws
    scored_s = np.concatenate([calls["received_s"][calls["is_scored"]] for calls in draws])
    assert len(scored_s) / 4 == pytest.approx(scale * (mornings_s >= 5 * DAY_S).sum(), rel=0.07)
    assert scored_s.min() >= 5 * DAY_S and scored_s.max() < 10 * DAY_S
    assert (scored_s % DAY_S < DAY_S / 2).all()


def test_the_greedy_short_cut_changes_no_trip():
    rng = np.random.default_rng(0)
    world, regions = cars_on_a_line(poisson_calls(rng, 40, gap_s=2500), size=3)
    by_slot = rng.random((200, 5)).repeat(3, axis=0)

    def trips(is_greedy):
        plays = PlacementRule(regions, 1800, is_greedy=is_greedy).play(
            world,
            [all_calls(world), all_calls(world)[10:]],
            np.array([0, 1, 4]),
            lambda choices: by_scores(by_slot[choices.seen.slot] - choices.seen.drive_s / 2000)(choices),
        )
        return [play.trips for play in plays]

    assert trips(True) == trips(False) and len(trips(True)[0]) > 45
