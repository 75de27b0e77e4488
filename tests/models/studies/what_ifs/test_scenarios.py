"""Scenarios on a straight road, at 10 m a second."""

import numpy as np
import pytest
from pydantic import ValidationError

from ems_features.errors import InputError
from ems_features.progress import silent
from models.evaluation.replay import compare
from models.studies.what_ifs.scenarios import DailyTotals, compare_scenarios, usual_scenarios
from models.studies.what_ifs.settings import Scenario
from models.studies.what_ifs.variants import make_variant
from tests.models.line_world import places, poisson_calls

FIXED = {"scene_s": 600, "handover_s": 1000, "transport_share": 1}
PLAN = {"current_plan": {"S0": 1, "S1": 1}}
ALL_DAY = {"start": "07:00", "end": "07:00"}


def at(x, **more):
    return places([x]).iloc[0].to_dict() | more


@pytest.fixture
def outcome(learned):
    def row(region, policy="current_plan", **changes):
        return compare_scenarios(region, {"x": Scenario(**changes)}, learned, [policy], silent)[1]

    return row


@pytest.fixture
def two_stations(line_region):
    """Each station is 100 s from one of the day's two calls."""

    def make(fleet=PLAN, **more):
        return line_region(stations=[2000, 9000], daily=[(3600, 1000), (36_000, 10_000)], fleet=fleet, **more)

    return make


@pytest.fixture
def busy(line_region):
    calls = poisson_calls(np.random.default_rng(0), 400, gap_s=900)
    fleet = {"current_plan": {"S0": 2, "S1": 1, "S2": 2}}
    return line_region(stations=[3000, 10_000, 17_000], hospitals=[9000], calls=calls, fleet=fleet)


def change_s(row):
    return pytest.approx(row["mean_response_change_s"].value, abs=0.1)


@pytest.mark.parametrize("policy", ["current_plan", "ertm", "random"])
def test_no_change_is_exactly_zero_and_the_usual_replay(busy, learned, outcome, policy):
    row = outcome(busy, policy, demand_change="0 %", extra_handover_s=0, ambulances=5, close_roads=[])
    for figure in ("mean_response_change_s", "on_time_share_change", "late_per_day_change"):
        assert row[figure] == (0, 0, 0)
    usual = busy.trial.run(learned.adapted(policy, busy.training))
    assert row["mean_response_s"].value == pytest.approx(usual["response_s"].mean())


def test_pairing_by_day_agrees_with_pairing_by_call(busy, learned):
    one, other = (busy.trial.run(learned.adapted(name, busy.training)) for name in ("ertm", "random"))
    by_day = DailyTotals.of(one, busy.trial).changes(DailyTotals.of(other, busy.trial))
    for figure, by_call in compare(one, other).items():
        assert by_day[figure] == pytest.approx(by_call)


def test_a_closed_stations_units_move_or_leave(two_stations, outcome):
    moved = outcome(two_stations(), close_stations="S1")
    assert (change_s(moved), moved["fleet_size"]) == ((800 - 100) / 2, 2)
    assert moved["changes"] == "S1 closed (1 unit moved to S0)"
    assert moved["late_per_day_change"].value == 1
    assert outcome(two_stations(), close_stations="S1", closed_units="withdrawn")["fleet_size"] == 1


def test_units_pass_a_full_station_for_the_next(line_region, outcome):
    region = line_region(stations=[2000, 3000, 9000], daily=[(3600, 1000)], fleet=PLAN | {"capacity": 1})
    assert outcome(region, close_stations="S0")["changes"] == "S0 closed (1 unit moved to S2)"


def test_a_new_station_is_used_by_a_plan_that_is_fitted_again_or_is_given_a_unit(two_stations, outcome):
    region, new = two_stations(), at(10_000, name="New")
    assert change_s(outcome(region, open_stations=new)) == 0
    assert change_s(outcome(region, "ertm", open_stations=new)) == -50
    assert change_s(outcome(region, open_stations=new, close_stations="S1")) == -50
    staffed = outcome(region, open_stations=new | {"units": 1})
    assert (change_s(staffed), staffed["fleet_size"]) == (-50, 3)


def test_the_forecast_follows_the_calls_to_their_new_nearest_station(two_stations):
    region = two_stations()
    usual = region.trial.world.expected_calls[0]
    world = make_variant(region, Scenario(open_stations=at(10_000), demand_change=0.5)).trial.world
    assert world.expected_calls[0] == pytest.approx([1.5 * usual[0], 0, 1.5 * usual[1]])


def test_a_longer_handover_delays_the_call_that_waits(line_region, outcome):
    region = line_region(stations=[2000], hospitals=[3000], daily=[(3600, 1000), (3700, 1000)], **FIXED)
    assert change_s(outcome(region, "ertm", extra_handover_s=300)) == 150
    assert change_s(outcome(region, "ertm", extra_handover_s=-5000)) == -500


@pytest.mark.parametrize("closure", [{"close_roads": 9}, {"close_areas": at(4750, radius_m=100)}])
def test_a_closed_road_is_driven_around(line_region, outcome, closure):
    row = outcome(line_region(stations=[2000], daily=[(3600, 7000)]), "ertm", **closure)
    assert (change_s(row), row["cut_off_calls"], row["changes"]) == (300, 0, "0.5 km of road closed")


def test_a_polygon_closes_what_it_touches(line_region, outcome):
    corners = places([4600, 4900, 4750], [-50, -50, 50]).to_numpy().tolist()
    region = line_region(stations=[2000], daily=[(3600, 7000)])
    assert change_s(outcome(region, "ertm", close_areas={"corners": corners})) == 300


def test_a_call_that_is_cut_off_is_late_and_no_gain_to_the_mean(line_region, outcome):
    region = line_region(stations=[14_000], daily=[(3600, 13_000), (36_000, 19_000)])
    row = outcome(region, "ertm", close_roads="36")
    assert (row["cut_off_calls"], change_s(row), row["on_time_share_change"].value) == (3, 0, -0.5)
    assert row["mean_response_s"].value == pytest.approx(100, abs=0.1)


def test_a_station_or_hospital_that_is_cut_off_is_named_and_not_used(line_region, outcome):
    region = line_region(
        stations=[9000, 19_000], hospitals=[8000, 19_500], daily=[(3600, 17_000)], fleet=PLAN
    )
    row = outcome(region, close_roads="36")
    assert change_s(row) == 800 - 200
    assert "S1 closed (1 unit moved to S0)" in row["changes"] and "S1, H19500 cut off" in row["changes"]


@pytest.mark.slow
def test_another_roster_or_fleet_size(two_stations, outcome):
    by_day = {"start": "08:00", "end": "20:00", "station": "S1"}
    rostered = two_stations({"shifts": [ALL_DAY | {"station": "S0"}, by_day]})
    assert outcome(rostered)["mean_response_change_s"] == (0, 0, 0)
    late_start = [ALL_DAY | {"station": "S0"}, by_day | {"start": "12:00"}]
    assert change_s(outcome(rostered, shifts=late_start)) == 350
    assert change_s(outcome(rostered, close_stations="S1")) == 350
    assert change_s(outcome(rostered, open_stations=at(1000, units=1))) == -50
    assert change_s(outcome(two_stations(), extra_units=-1)) == 350
    assert change_s(outcome(two_stations(), current_plan={"S0": 3})) == 350


@pytest.mark.parametrize("share", [-0.4, 0.3, 1.5])
def test_the_calls_that_stay_keep_their_draws(busy, share):
    variant = make_variant(busy, Scenario(demand_change=share))
    for usual, scaled in zip(busy.trial.draws, variant.trial.draws, strict=True):
        fewer, more = sorted((usual, scaled), key=len)
        assert set(fewer.tolist()) < set(more.tolist())
        assert (np.diff(scaled["ready_s"]) >= 0).all()
        assert len(scaled) / len(usual) == pytest.approx(1 + share, abs=0.01 if share > 0 else 0.08)
    trained_on = variant.training.world.received_s
    assert len(trained_on) / len(busy.training.world.received_s) == pytest.approx(1 + share, abs=0.15)
    assert trained_on.max() < busy.training.end_s


def test_the_usual_scenarios_each_move_the_result_their_way(busy, learned):
    rows = compare_scenarios(busy, usual_scenarios(busy), learned, ["current_plan"], silent)
    signs = {row["scenario"]: np.sign(row["mean_response_change_s"].value) for row in rows}
    worse = dict.fromkeys(("demand_up", "slow_handover", "busiest_closed", "one_unit_fewer"), 1)
    assert signs == {"as_is": 0, "one_unit_more": -1} | worse


@pytest.mark.parametrize(
    ("fleet", "changes", "message"),
    [
        (PLAN, {"close_stations": "S7"}, "unknown station, 'S7'"),
        (PLAN, {"close_stations": ["S0", "S1"]}, "no station is left"),
        (PLAN, {"close_roads": "bypas"}, "closest are 'bypass'"),
        (PLAN, {"close_areas": {"lon": 50, "lat": 10, "radius_m": 500}}, "touches no road"),
        (PLAN, {"close_areas": at(0, radius_m=50_000)}, "no road to drive on"),
        (PLAN, {"close_roads": "36", "open_stations": at(19_900)}, "cut off 'New station'"),
        (PLAN, {"open_stations": at(500, name="S0")}, "already a station"),
        (PLAN, {"extra_units": -2}, "no unit is left"),
        (PLAN, {"shifts": [{"start": "07:00", "end": "19:00", "station": "S0"}]}, "has a gap"),
        (PLAN | {"capacity": 1}, {"close_stations": "S0"}, "no station has room"),
        (PLAN | {"capacity": 1}, {"extra_units": 1}, "does not fit"),
        ({}, {"close_stations": "S0", "closed_units": "withdrawn"}, "no unit has a home"),
        ({}, {"current_plan": {"S0": 1}}, "Add fleet.current_plan"),
        ({"shifts": [ALL_DAY | {"station": "S0"}]}, {"ambulances": 3}, "its own shifts"),
    ],
)
def test_a_mistake_names_its_scenario(two_stations, outcome, fleet, changes, message):
    with pytest.raises(InputError, match=f"In scenarios.x: .*{message}"):
        outcome(two_stations(fleet), "ertm", **changes)


@pytest.mark.parametrize(
    "changes",
    [{"demand_change": 10}, {"ambulances": 3, "extra_units": 1}, {"close_areas": {"lon": 1, "lat": 2}}],
)
def test_settings_that_cannot_be_meant(changes):
    with pytest.raises(ValidationError):
        Scenario(**changes)
