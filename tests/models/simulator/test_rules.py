"""A hand-worked case for each rule of a real service. Units drive 10 m a second along one road."""

import numpy as np
import pandas as pd
import pytest

from ems_features.errors import InputError
from models.policies import simple
from models.policies.home_stations import home_policy
from models.simulator.policy import Policy
from models.simulator.simulation import Simulation, simulate
from models.simulator.state import NOBODY, Decision
from tests.models.line_world import all_calls, line_world

FIXED = {"scene_s": 600, "handover_s": 900, "transport_share": 0}
HOUR = 3600


def approx(values):
    return pytest.approx(values, abs=0.05)


def replay(world, units=(1,)):
    return simulate(world, all_calls(world), home_policy(np.array(units)))


def outcomes(world, units=(1,)):
    return pd.DataFrame(replay(world, units).state.outcomes)


@pytest.mark.parametrize(("queue", "order"), [("arrival", [0, 1, 2, 3]), ("priority", [0, 2, 3, 1])])
def test_the_queue_by_arrival_or_by_priority(queue, order):
    calls = [(0, 1000), (10, 1000), (20, 1000), (30, 1000)]
    world = line_world(stations=[1000], calls=calls, ranks=[1, 1, 0, 0], queue=queue, **FIXED)
    assert list(outcomes(world).on_scene_s[order]) == approx([0, 600, 1200, 1800])


def test_each_priority_has_its_target():
    calls = [(0, 6000), (HOUR, 6000)]
    world = line_world(stations=[1000], calls=calls, ranks=[0, 1], targets_s={"P0": 480}, **FIXED)
    assert list(replay(world).is_on_time) == [False, True]


def test_a_unit_is_diverted_to_a_more_urgent_call():
    # At 200 s it is at 3,000 m. It turns to 2,000 m, treats, goes home, and only then serves the first call.
    world = line_world(stations=[1000], calls=[(0, 9000), (200, 2000)], ranks=[1, 0], diversion=True, **FIXED)
    found = outcomes(world)
    assert list(found.on_scene_s) == approx([300 + 600 + 100 + 800, 300])
    assert list(found.diversions) == [1, 0]
    assert list(found.busy_s) == approx([200 + 800 + 600, 100 + 600])


@pytest.mark.parametrize(
    ("ranks", "gain_s", "unit"), [([1, 0], 60, 0), ([1, 0], 120, 1), ([0, 0], 60, 1), ([0, 1], 60, 1)]
)
def test_diversion_needs_more_urgency_and_enough_gain(ranks, gain_s, unit):
    # At the second call, the first unit is 300 s from it and the idle one 400 s.
    rules = FIXED | {"diversion": True, "diversion_gain_s": gain_s}
    world = line_world(stations=[5000, 14_000], calls=[(0, 8000), (200, 10_000)], ranks=ranks, **rules)
    assert outcomes(world, (1, 1)).unit[1] == unit


def test_a_unit_diverted_while_turning_out_finishes_its_turnout():
    rules = FIXED | {"diversion": True, "turnout_s": 60}
    world = line_world(stations=[1000], calls=[(0, 9000), (20, 2000)], ranks=[1, 0], **rules)
    assert outcomes(world).on_scene_s[1] == approx(60 + 100)


def test_calibration_scales_only_the_drive_to_the_call():
    rules = FIXED | {"transport_share": 1}
    world = line_world(stations=[1000], hospitals=[5000], calls=[(0, 4000)], ranks=[1], **rules)
    world.drive_factor[:] = [3, 0.5]
    assert outcomes(world).available_s[0] == approx(150 + 600 + 100 + 900)


def test_distance_counts_every_leg_and_only_the_part_driven():
    rules = FIXED | {"transport_share": 1}
    world = line_world(stations=[1000], hospitals=[5000], calls=[(0, 4000)], **rules)
    assert outcomes(world).driven_m[0] == pytest.approx(3000 + 1000 + 4000, rel=1e-3)
    world = line_world(stations=[1000], calls=[(0, 4000), (1000, 4000)], dispatch_en_route=True, **FIXED)
    assert list(outcomes(world).driven_m) == pytest.approx([3000 + 1000, 1000 + 3000], rel=0.01)


def test_a_full_station_is_passed_over():
    fleet = {"capacity": 1, "ambulances": [2]}
    world = line_world(stations=[1000, 3000, 9000], calls=[(0, 2100), (10, 2500)], fleet=fleet, **FIXED)
    simulation = simulate(world, all_calls(world), Policy(simple.by_drive, None, np.array([0, 1])))
    assert list(simulation.board.units["station"]) == [0, 1]


def move_whenever_offered(world):
    """Moves the second unit to and fro between two far stations, and gives the times at which it could."""
    simulation = Simulation(world, all_calls(world), np.array([0, 1]), offers_moves=True)
    offers, answer = [], NOBODY
    while (decision := simulation.step(answer)) != Decision.DONE:
        answer = 0
        if decision == Decision.MOVE_UP:
            offers.append(simulation.now_s)
            answer = 1 * 3 + (3 - simulation.board.units["station"][1])
    return offers, simulation.state.outcomes["moves"]


@pytest.mark.parametrize(
    ("rules", "hours"),
    [
        ({"max_moves_per_call": 0.4}, [2, 4, 7]),
        ({"max_moves_per_call": 1, "min_rest_s": 2.5 * HOUR}, [0, 3, 6]),
        ({"max_moves_per_call": 1, "move_up": False}, []),
    ],
)
def test_move_ups_keep_to_their_budget_and_rest(rules, hours):
    calls = [(hour * HOUR, 1000) for hour in range(8)]
    world = line_world(stations=[1000, 18_000, 19_000], calls=calls, **FIXED | {"move_up": True} | rules)
    offers, moves = move_whenever_offered(world)
    assert offers == [hour * HOUR for hour in hours]
    assert list(np.flatnonzero(moves)) == hours


DAY_AND_NIGHT = [
    {"start": "07:00", "end": "19:00", "station": "S0"},
    {"start": "19:00", "end": "7:00", "station": "S1"},
]


def test_calls_go_to_the_unit_on_duty_and_a_late_finish_is_recorded():
    calls = [(6 * HOUR, 2000), (8 * HOUR, 8000), (19 * HOUR - 100, 4000), (20 * HOUR, 2000)]
    world = line_world(stations=[1000, 9000], calls=calls, fleet={"shifts": DAY_AND_NIGHT}, **FIXED)
    simulation = replay(world)
    assert list(simulation.state.outcomes["unit"]) == [1, 0, 0, 1]
    assert list(simulation.response_s) == approx([700, 700, 300, 700])
    shifts = pd.DataFrame(simulation.state.shifts).dropna()
    assert list(shifts.finished_s - shifts.end_s) == approx([-100 + 300 + 600 + 300, 0])
    assert (world.fleet.sizes, world.on_duty_s(1, 0, 48 * HOUR)) == ((1,), 48 * HOUR)


def test_a_unit_posted_elsewhere_drives_home_when_its_shift_ends():
    calls = [(18 * HOUR, 8000), (20 * HOUR, 9000)]
    world = line_world(stations=[1000, 9000], calls=calls, fleet={"shifts": DAY_AND_NIGHT}, **FIXED)
    shifts = pd.DataFrame(
        simulate(world, all_calls(world), Policy(simple.by_drive, None, np.zeros(1))).state.shifts
    )
    assert list((shifts.finished_s - shifts.end_s).dropna()) == approx([800])


def test_a_shift_works_only_its_weekdays():
    weekend = {"start": "00:00", "end": "24:00", "station": "S1", "weekdays": ["Saturday", "sun"]}
    fleet = {"shifts": [{"start": "00:00", "end": "00:00", "station": "S0"}, weekend]}
    calls = [((24 * day + 12) * HOUR, 9000) for day in range(8)]
    world = line_world(stations=[1000, 9000], calls=calls, fleet=fleet, **FIXED)
    assert list(outcomes(world).unit) == [0, 0, 0, 0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    ("fleet", "message"),
    [
        ({"shifts": DAY_AND_NIGHT[:1]}, "no unit on duty from Mon 19:00 to Tue 07:00"),
        ({"shifts": [DAY_AND_NIGHT[0] | {"station": "S7"}]}, "fleet.shifts names an unknown station, 'S7'"),
        ({"shifts": [line | {"units": 3} for line in DAY_AND_NIGHT], "capacity": 2}, "3 units at S0 at once"),
        ({"current_plan": {"S0": 1, "Mars": 2}}, "current_plan names an unknown station, 'Mars'"),
        (
            {"current_plan": {"S1": 2}, "capacities": {"S1": 1}},
            "2 units at S1 at once, and its capacity is 1",
        ),
        ({"ambulances": [5], "capacity": 2}, "A fleet of 5 does not fit the stations, whose capacity is 4"),
    ],
)
def test_a_fleet_that_cannot_work_is_refused(fleet, message):
    with pytest.raises(InputError, match=message):
        line_world(stations=[1000, 9000], calls=[(0, 0)], fleet=fleet)
