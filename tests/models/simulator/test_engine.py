import math

import numpy as np
import pandas as pd
import pytest

from models.policies import simple
from models.policies.home_stations import home_policy
from models.simulator.policy import Policy
from models.simulator.simulation import Simulation, simulate
from models.simulator.state import NOBODY, Decision
from tests.models import simpy_model
from tests.models.line_world import all_calls, line_world, poisson_calls

FIXED = {"scene_s": 600, "handover_s": 900, "transport_share": 0}
STATIONS, HOSPITALS = [1000, 4500, 9000, 12_000, 18_500], [6200, 14_900]


def replay(world, units=(1,)):
    return pd.DataFrame(simulate(world, all_calls(world), home_policy(np.array(units))).state.outcomes)


def approx(values):
    return pytest.approx(values, abs=0.05)


def test_one_call_through_every_leg():
    rules = FIXED | {"transport_share": 1, "dispatch_delay_s": 30, "turnout_s": 45}
    world = line_world(stations=[1000], hospitals=[500, 5000], calls=[(100, 4000)], **rules)
    outcome = replay(world).iloc[0]
    assert outcome.dispatched_s == approx(130)
    assert outcome.on_scene_s == approx(130 + 45 + 300)
    assert outcome.available_s == approx(475 + 600 + 100 + 900)
    assert outcome.hospital == 2


def test_the_stretch_off_the_road_takes_time():
    world = line_world(stations=[1000], calls=[(0, 2000)], off_road_m=500, **FIXED)
    assert replay(world).on_scene_s[0] == approx(100 + 500 / (20 / 3.6))


@pytest.mark.parametrize(("en_route", "second_reached_s"), [(False, 900 + 300 + 400), (True, 900 + 100)])
def test_a_waiting_call_is_taken_from_the_station_or_at_once(en_route, second_reached_s):
    world = line_world(stations=[1000], calls=[(0, 4000), (10, 5000)], dispatch_en_route=en_route, **FIXED)
    assert list(replay(world).on_scene_s) == approx([300, second_reached_s])


def test_a_returning_unit_turns_at_the_next_junction():
    # Free at 900 s, it is at 2,800 m at 1,020 s, turns at 2,500 m, and drives back to 3,700 m.
    world = line_world(stations=[1000], calls=[(0, 4000), (1020, 3700)], dispatch_en_route=True, **FIXED)
    assert replay(world).on_scene_s[1] == approx(1020 + 30 + 120)


def test_a_drive_takes_the_time_of_its_period_of_departure():
    calls = [(1790, 2000), (3590, 3000)]
    world = line_world(stations=[1000], calls=calls, slowdowns=(1, 2), period_of_slot=[0, 1], **FIXED)
    assert list(replay(world).on_scene_s) == approx([1790 + 100, 3590 + 400])


@pytest.mark.parametrize("en_route", [False, True])
@pytest.mark.parametrize(
    ("score", "choose"),
    [
        (simple.by_drive, simpy_model.nearest_station),
        (simple.by_fewest_units, simpy_model.least_ambulances),
        (simple.random_choice, simpy_model.random_choice),
    ],
)
def test_agrees_with_simpy_call_by_call(en_route, score, choose):
    arrivals = poisson_calls(np.random.default_rng(1), 1500, gap_s=800)
    rules = {"dispatch_delay_s": {"mean": 60, "sd": 40}, "turnout_s": {"mean": 50, "sd": 20}}
    world = line_world(
        stations=STATIONS, hospitals=HOSPITALS, calls=arrivals, dispatch_en_route=en_route, **rules
    )
    calls, start = all_calls(world), np.array([0, 1, 1, 2, 3, 4])
    ours = pd.DataFrame(simulate(world, calls, Policy(score, None, start)).state.outcomes)
    service = simpy_model.Service(
        stations=STATIONS,
        hospitals=HOSPITALS,
        start=start,
        choose=choose,
        en_route=en_route,
        mean_turnout_s=50,
    )
    theirs = pd.DataFrame(service.run(simpy_model.as_dicts(calls, arrivals[:, 1])))

    assert 0.05 < (theirs.dispatched_s > theirs.ready_s + 1).mean() < 0.8, "both idle and queueing spells"
    assert list(ours.unit) == list(theirs.unit)
    for column in ("dispatched_s", "on_scene_s", "available_s"):
        np.testing.assert_allclose(ours[column], theirs[column], rtol=0, atol=0.2)


def test_agrees_with_erlang_c():
    servers, service_s, gap_s, count = 4, 1000, 370, 300_000
    rng = np.random.default_rng(2)
    world = line_world(stations=[1000], calls=[(0, 1000)], **FIXED)
    calls = np.repeat(all_calls(world), count)
    calls["received_s"] = calls["ready_s"] = np.cumsum(rng.exponential(gap_s, count))
    calls["scene_s"] = rng.exponential(service_s, count)
    simulation = simulate(world, calls, home_policy(np.array([servers])))

    load = service_s / gap_s
    queued = load**servers / math.factorial(servers) * servers / (servers - load)
    waits = queued / (queued + sum(load**k / math.factorial(k) for k in range(servers)))
    assert (simulation.response_s > 0.01).mean() == pytest.approx(waits, rel=0.02)
    assert simulation.response_s.mean() == pytest.approx(waits * service_s / (servers - load), rel=0.05)
    assert simulation.busy_fraction == pytest.approx(load / servers, rel=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_no_call_is_lost_and_no_unit_serves_two(seed):
    rng = np.random.default_rng(seed)
    # Whole minutes and few places, so that calls coincide; some of these fleets are overwhelmed.
    arrivals = poisson_calls(rng, 400, gap_s=rng.uniform(100, 2000), where=[0, 1000, 7777, 20_000])
    arrivals[:, 0] = arrivals[:, 0] // 60 * 60
    rules = {"dispatch_en_route": bool(seed % 2), "dispatch_delay_s": {"mean": seed * 10, "sd": 30}}
    world = line_world(stations=STATIONS, hospitals=HOSPITALS[: seed % 3], calls=arrivals, **rules)
    calls = all_calls(world, seed)
    simulation = simulate(
        world, calls, Policy(simple.random_choice, None, rng.integers(5, size=rng.integers(1, 9)))
    )

    outcomes = pd.DataFrame(simulation.state.outcomes)
    times = np.column_stack([calls["received_s"], outcomes[["dispatched_s", "on_scene_s", "available_s"]]])
    assert (np.diff(times) >= 0).all()
    assert outcomes.dispatched_s.is_monotonic_increasing
    for _, own in outcomes.groupby("unit"):
        assert (own.dispatched_s.to_numpy()[1:] >= own.available_s.to_numpy()[:-1]).all()
    assert simulation.board.posted.sum() == len(simulation.board.units)


def test_python_can_take_every_decision_and_match_the_compiled_loop():
    world = line_world(
        stations=STATIONS, hospitals=HOSPITALS, calls=poisson_calls(np.random.default_rng(3), 300, gap_s=900)
    )
    calls, start = all_calls(world), np.arange(5)
    simulation, answer, ticks = Simulation(world, calls, start, tick_s=600), NOBODY, []
    while (decision := simulation.step(answer)) != Decision.DONE:
        if decision == Decision.TICK:
            ticks.append(simulation.now_s)
        answer = int(simulation.board.drive_s[simulation.clock["unit"]].argmin())

    compiled = simulate(world, calls, Policy(simple.by_drive, None, start))
    np.testing.assert_array_equal(simulation.response_s, compiled.response_s)
    assert set(np.diff(ticks)) == {600}


def test_python_can_choose_the_unit_and_move_an_idle_one():
    world = line_world(stations=[1000, 9000], calls=[(0, 2000)], **FIXED)
    simulation = Simulation(world, all_calls(world), np.array([0, 1]), asks_who_goes=True)
    assert simulation.step() == Decision.CALL_WAITING
    simulation.move(0, 1)
    with pytest.raises(ValueError, match="Unit 0 is not available"):
        simulation.step(0)
    assert simulation.step(1) == Decision.UNIT_FREE
    with pytest.raises(ValueError, match="from 0 to 1"):
        simulation.step(2)
    assert simulation.step(0) == Decision.DONE
    assert simulation.response_s[0] == approx(700)
    assert simulation.state.outcomes["moves"].sum() == 1


def test_durations_have_the_mean_and_spread_configured():
    world = line_world(
        stations=[0], hospitals=[9], calls=poisson_calls(np.random.default_rng(0), 40_000, gap_s=1)
    )
    calls = all_calls(world)
    assert (calls["scene_s"].mean(), calls["scene_s"].std()) == pytest.approx((900, 375), rel=0.02)
    assert calls["is_transported"].mean() == pytest.approx(0.7, abs=0.01)
