"""Hand-worked cases for what the records add: fitted drives, hospitals, second units and breaks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ems_features.errors import InputError
from models.policies.home_stations import home_policy
from models.simulator.drives import DriveModel, HospitalChoice, TransportModel
from models.simulator.service_times import Spread
from models.simulator.simulation import Simulation, simulate
from models.simulator.state import Decision, Status
from tests.models.line_world import all_calls, line_world, poisson_calls

FIXED = {"scene_s": 600, "handover_s": 900, "transport_share": 0}


def approx(values):
    return pytest.approx(values, abs=0.05)


def outcomes(world, units=(1,), **drawn):
    calls = all_calls(world)
    for name, values in drawn.items():
        calls[name] = values
    return pd.DataFrame(simulate(world, calls, home_policy(np.array(units))).state.outcomes)


def with_drives(world, factor=1.0, fixed_s=0.0, noise=(1.0,), **others):
    return replace(
        world, drives=DriveModel(np.array([factor]), np.array([fixed_s]), np.array([noise]), **others)
    )


def test_each_kind_of_drive_has_its_own_line():
    world = line_world(
        stations=[1000], hospitals=[5000], calls=[(0, 4000), (1, 1000)], **FIXED | {"transport_share": 1}
    )
    world = with_drives(world, 0.5, 40, transport=TransportModel(2, 30), posting_factor=1.5)
    found = outcomes(world, drive_noise=[2, 1])
    assert found.on_scene_s[0] == approx((40 + 0.5 * 300) * 2)
    assert found.available_s[0] == approx(380 + 600 + (30 + 2 * 100) + 900)
    assert found.on_scene_s[1] == approx(2110 + 1.5 * 400 + 40)


def test_a_unit_that_returns_slowly_is_sent_from_where_it_has_got_to():
    # It leaves 5,000 m at 1,000 s at half speed, and so is at 4,000 m 200 s later.
    world = line_world(stations=[1000], calls=[(0, 5000), (1200, 6000)], dispatch_en_route=True, **FIXED)
    found = outcomes(with_drives(world, posting_factor=2.0), turnout_on_road_s=15)
    assert found.on_scene_s[1] == pytest.approx(1200 + 15 + 200, abs=1)


def test_a_policy_sees_the_expected_arrival_at_hospital_and_not_the_drawn_one():
    world = line_world(stations=[1000], hospitals=[5000], calls=[(0, 1000)], **FIXED | {"transport_share": 1})
    calls = all_calls(world)
    calls["transport_noise"] = 3
    simulation, seen = Simulation(world, calls, np.array([0]), tick_s=700), {}
    while simulation.step() == Decision.TICK:
        seen[simulation.now_s] = (simulation.board.units["status"][0], simulation.board.units["arrives_s"][0])
    assert seen[700] == seen[1400] == (Status.TO_HOSPITAL, approx(600 + 400))
    assert seen[2100] == (Status.AT_HOSPITAL, approx(600 + 1200))


def test_patients_go_to_each_hospital_as_often_as_the_logit_says_and_get_its_handover():
    calls = [(7200 * call, 4000) for call in range(2000)]
    world = line_world(stations=[1000], hospitals=[5000, 9000], calls=calls, **FIXED | {"transport_share": 1})
    choice = HospitalChoice(np.array([0.0, 2.0]), 1 / 400, np.array([1.0, 2.0]))
    found = outcomes(replace(world, hospital_choice=choice))
    assert (found.hospital == 2).mean() == pytest.approx(1 / (1 + np.exp(-1)), abs=0.025)
    assert list(found.groupby("hospital").busy_s.mean()) == approx([900 + 100 + 900, 900 + 500 + 1800])


@pytest.mark.parametrize(
    ("second_unit_s", "free_again_s"),
    [(0, 10), (100, 100), (400, 400 + 600), (700, 700 + 600)],
    ids=["none", "stood down near its station", "stood down near the scene", "stays on scene"],
)
def test_a_second_unit_is_the_next_nearest_and_is_tied_up_for_its_time(second_unit_s, free_again_s):
    world = line_world(stations=[1000, 9000], calls=[(0, 3000), (10, 9000)], **FIXED | {"scene_s": 5000})
    found = outcomes(world, (1, 1), second_unit_s=[second_unit_s, 0])
    assert (list(found.unit), found.on_scene_s[0]) == ([0, 1], approx(200))
    assert found.busy_s[0] == approx(5200 + second_unit_s)
    assert found.dispatched_s[1] == approx(free_again_s)


def test_no_second_unit_is_owed_where_none_was_free():
    world = line_world(stations=[1000], calls=[(0, 3000)], **FIXED)
    assert outcomes(world, second_unit_s=500).busy_s[0] == approx(800)


def test_a_call_that_is_cancelled_takes_the_drive_alone():
    world = line_world(stations=[1000], hospitals=[5000], calls=[(0, 3000)], **FIXED | {"transport_share": 1})
    spreads = world.service_times.spreads | {"cancelled_share": [Spread("records", 1.0)]}
    found = outcomes(replace(world, service_times=replace(world.service_times, spreads=spreads)))
    assert (found.busy_s[0], found.hospital[0]) == (approx(200), -1)


def test_a_break_keeps_the_unit_from_the_next_call_but_is_no_time_on_a_call():
    world = line_world(stations=[1000], calls=[(0, 1000), (5, 1000)], unavailable_share=0.25, **FIXED)
    # After 600 s it is owed 200 s, which is a whole break one time in nine.
    taken, passed_over = (outcomes(world, break_draw=[draw, 1]) for draw in (0.11, 0.112))
    assert (taken.dispatched_s[1], passed_over.dispatched_s[1]) == (approx(600 + 1800), approx(600))
    assert (taken.busy_s[0], taken.available_s[0], taken.posted_station[0]) == (approx(600), approx(600), 0)


@pytest.mark.parametrize("gap_s", [2000, 30_000])
def test_breaks_take_their_share_of_time_on_duty_however_busy_the_fleet(gap_s):
    calls = poisson_calls(np.random.default_rng(0), 3000, gap_s=gap_s, where=[1000])
    world = line_world(stations=[1000], calls=calls, unavailable_share=0.15, **FIXED)
    simulation = simulate(world, all_calls(world), home_policy(np.array([1])))
    assert simulation.busy_fraction - 3000 * 600 / simulation.now_s == pytest.approx(0.15, abs=0.01)


DAY = {"start": "07:00", "end": "19:00", "station": "S0", "vehicle": "M1"}


def test_lines_that_name_one_vehicle_are_one_unit():
    shifts = [DAY, DAY | {"start": "19:00", "end": "07:00"}]
    roster = line_world(stations=[1000], calls=[(0, 1000)], fleet={"shifts": shifts}).fleet.roster
    assert (len(roster.homes), roster.on_duty_s(0, 86_400)) == (1, 86_400)


@pytest.mark.parametrize(
    ("night", "cause"), [({"start": "18:00"}, "two shifts at once"), ({"station": "S1"}, "at two stations")]
)
def test_a_vehicle_cannot_be_in_two_places(night, cause):
    shifts = [DAY, DAY | {"start": "19:00", "end": "07:00"} | night]
    with pytest.raises(InputError, match=cause):
        line_world(stations=[1000, 2000], calls=[(0, 1000)], fleet={"shifts": shifts})
