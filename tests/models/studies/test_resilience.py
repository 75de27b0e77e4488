import numpy as np
import pytest

from ems_features.progress import silent
from models.evaluation.replay import Trial
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.studies.redeployment.resilience import without_each_station
from models.studies.redeployment.robustness import TrainedPolicies
from tests.models.line_world import line_world

DAY_S = 86_400


def losses(policy, parameters, size, **fleet):
    """Stations at 0, 4 and 10 km, and calls at 9 km, so far apart that a unit is always home."""
    calls = [(hour * 3600 + 1800, 9000) for hour in range(0, 72, 3)]
    world = line_world(stations=[0, 4000, 10_000], calls=calls, scene_s=600, fleet=fleet)
    training = Training.before(DAY_S, world, settings=PolicySettings(), seed=0)
    trained = TrainedPolicies(training, {(policy, size): parameters}, {})
    trial = Trial(world, np.array([1, 2, 3]) * float(DAY_S), 1, 0)
    rows = without_each_station(trained, trial, [(policy, size)], silent)
    return [
        [row["units_lost"], row["mean_response_change_s"].value, row["closure_change_s"].value]
        for row in rows
    ]


# Without the third station the drive grows from 1 km to 9 km, or to 5 km if its unit moves to the second.
BY_HAND = [[1, 0, 0], [0, 0, 0], [1, 800, 400]]


def test_a_plan_loses_a_station_and_its_units():
    rows = losses("current_plan", {"units": np.array([1.0, 0, 1])}, 2)
    np.testing.assert_allclose(rows, BY_HAND, atol=1)


def test_a_list_of_posts_drops_the_closed_one():
    rows = losses("priority_list", {"posts": np.array([2.0, 0])}, 2)
    np.testing.assert_allclose(rows, BY_HAND, atol=1)


def test_a_roster_loses_the_shifts_of_the_station():
    shifts = [{"start": "00:00", "end": "00:00", "station": name} for name in ("S0", "S2")]
    rows = losses("current_plan", {"units": np.array([1.0, 0, 1])}, 2, shifts=shifts)
    np.testing.assert_allclose(rows, BY_HAND, atol=1)


def test_losing_the_only_unit_has_no_figure_but_moving_it_has():
    lost, change_s, closure_s = losses("nearest_station", {}, 1)[2]
    assert lost == 1 and np.isnan(change_s)
    assert closure_s == pytest.approx(400, abs=1)


def test_a_policy_without_homes_loses_the_units_of_the_current_plan():
    rows = losses("nearest_station", {}, 2, current_plan={"S0": 1, "S1": 1})
    assert [units_lost for units_lost, _, _ in rows] == [1, 1, 0]


def test_day_and_night_units_share_one_place_at_their_new_station():
    halves = (("06:00", "18:00"), ("18:00", "06:00"))
    shifts = [{"start": a, "end": b, "station": name} for name in ("S0", "S1", "S2") for a, b in halves]
    rows = losses("current_plan", {"units": np.ones(3)}, 3, shifts=shifts, capacity=2)
    np.testing.assert_allclose([closure_s for _, _, closure_s in rows], [0, 0, 400], atol=1)
