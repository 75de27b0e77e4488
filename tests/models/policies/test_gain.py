"""The gain's one backward pass, against the expected response worked out plainly."""

import numpy as np
import pytest

from ems_features.progress import silent
from models.policies import gain_network, gain_rule, policy_gradient
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.simulator.simulation import Simulation, simulate
from models.simulator.state import NOBODY, Status
from tests.models.line_world import all_calls, line_world, poisson_calls

STATIONS = np.array([1000, 5000, 9000, 13_000, 18_000])
PLACES = [800, 4100, 6500, 9900, 16_000, 19_000]
BUSY = 0.6
HYPERPARAMETERS = {
    "busy_fraction": BUSY,
    "drive_scale_s": 1500,
    "transporting_weight": 0.5,
    "hurry": 0,
    "move_threshold": 1,
    "move_drive_scale_s": 3000,
    "move_thrift": 0,
}


def training_for(objective="mean_response", **rules):
    calls = poisson_calls(np.random.default_rng(0), 600, gap_s=1800, where=PLACES)
    world = line_world(stations=STATIONS, hospitals=[13_500], calls=calls, fleet={"ambulances": [4]}, **rules)
    settings = PolicySettings.least_training().model_copy(update={"objective": objective})
    return Training.before(calls[-1, 0] + 1, world, settings=settings, seed=0), calls[:, 1]


def expected_response_s(call_x, units):
    """Try the stations from the nearest; with nobody at any, a tenth of the target more than the farthest."""
    total_s = 0.0
    for x in call_x:
        drives_s, unanswered = np.abs(STATIONS - x) / 10, 1.0
        for station in np.argsort(drives_s):
            total_s += unanswered * (1 - BUSY ** units[station]) * drives_s[station]
            unanswered *= BUSY ** units[station]
        total_s += unanswered * (drives_s.max() + 60)
    return total_s / len(call_x)


def gains(call_x, units):
    return np.array(
        [expected_response_s(call_x, units) - expected_response_s(call_x, units + one) for one in np.eye(5)]
    )


def board_with(training, start):
    return Simulation(training.world, all_calls(training.world), np.array(start)).board


def test_the_score_is_the_fall_in_expected_response_less_the_drive():
    training, call_x = training_for()
    board, scores = board_with(training, [0, 0, 2, 4]), np.zeros(5)
    board.units[["status", "station", "facility"]][3] = (Status.TO_HOSPITAL, NOBODY, 5)
    board.drive_s[:] = [0, 300, 600, 900, 1200]
    gain_rule.by_gain(board, gain_rule.load_rule(training, HYPERPARAMETERS), scores)
    expected = np.log(gains(call_x, np.array([2, 0, 1, 0.5, 0]))) - board.drive_s[0] / 1500
    assert scores == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("start", [[0, 0, 0], [4, 4, 1], [0, 1, 1, 2], [1, 2, 4]])
def test_the_move_up_is_the_best_of_every_unit_and_station(start):
    training, call_x = training_for()
    board = board_with(training, start)
    board.units["may_move"], board.drive_s[:] = True, np.abs(STATIONS[start][:, None] - STATIONS) / 10
    net = []
    for unit, home in enumerate(start):
        without = gains(call_x, board.posted - np.eye(5)[home])
        net.append(without * np.exp(-board.drive_s[unit] / 3000) - without[home])
    best = np.unravel_index(np.argmax(net), np.shape(net)) if np.max(net) > 1 else (NOBODY, NOBODY)
    assert gain_rule.best_move(board, gain_rule.load_rule(training, HYPERPARAMETERS)) == best


def test_the_objective_changes_where_a_lone_unit_waits():
    # The median place gives the least mean drive; the crowd at one end gives the most calls within 200 s.
    where = [1000] * 4 + [9000] * 2 + [13_000] * 2 + [18_000] * 2
    world = line_world(
        stations=STATIONS, calls=[(hour * 9000, x) for hour, x in enumerate(where * 5)], target_s=200
    )
    chosen = []
    for objective in ("mean_response", "on_time_share"):
        training = Training.before(50 * 9000, world, settings=PolicySettings(objective=objective), seed=0)
        board, scores = board_with(training, [0]), np.zeros(5)
        board.units[["status", "station"]][0] = (Status.FREE, NOBODY)
        gain_rule.by_gain(board, gain_rule.load_rule(training, HYPERPARAMETERS), scores)
        chosen.append(scores.argmax())
    assert chosen == [2, 0]


def test_the_untrained_network_is_the_rule():
    training, _ = training_for(move_up=True, dispatch_en_route=True)
    parameters = gain_network.GAIN_NETWORK.fit(training, silent)[4].parameters
    model = policy_gradient.make_model(
        parameters["weight_1"].shape[1], 20, np.random.default_rng(0), starts_at_zero=True
    )
    untrained, calls = parameters | policy_gradient.weights_of(model), all_calls(training.world)
    rule, network = (
        simulate(training.world, calls, kind.build(training, 4, untrained))
        for kind in (gain_rule, gain_network)
    )
    np.testing.assert_array_equal(rule.response_s, network.response_s)
    assert rule.state.outcomes["moves"].sum() > 0
