import numpy as np
import pytest
import torch

from ems_features.compiled import hot_kernel
from ems_features.progress import silent
from models.learning import network
from models.learning.exploration import Trajectory
from models.policies import dmexclp, policy_gradient
from models.policies.hyperparameters import ScoreNetworkSettings
from models.policies.registry import METHODS
from models.policies.settings import PolicySettings
from models.policies.station_factors import StationFactors, fill_factors
from models.policies.training import Training
from models.simulator.simulation import Simulation, simulate
from models.simulator.state import Status
from tests.models.line_world import all_calls, line_world, poisson_calls

STATIONS = [1000, 5000, 9000, 13_000, 18_000]
QUICK = PolicySettings.least_training()


def training_on(calls, *, sizes=(3,), settings=QUICK, end_s=None, fleet=None, **rules):
    world = line_world(
        stations=STATIONS,
        hospitals=[13_500],
        calls=calls,
        fleet={"ambulances": sizes, **(fleet or {})},
        **rules,
    )
    end_s = end_s or world.received_s[-1] + 1
    return Training.before(end_s, world, settings=settings, seed=0)


def board_of(training, start):
    return Simulation(training.world, all_calls(training.world), np.array(start)).board


def test_dmexclp_scores_the_rise_in_expected_coverage():
    training = training_on(poisson_calls(np.random.default_rng(0), 300, gap_s=2000))
    policy = dmexclp.build(training, 4, {"radius_s": np.array(500.0), "busy_fraction": np.array(0.4)})
    board, scores = board_of(training, [0, 0, 3]), np.zeros(5)
    policy.score(board, policy.parameters, scores)

    def coverage(units):
        return training.zone_demand @ (1 - 0.4 ** ((training.zone_drive_s <= 500) @ units))

    assert scores == pytest.approx(
        [coverage(board.posted + one) - coverage(board.posted) for one in np.eye(5)]
    )


def test_the_coverage_radius_leaves_room_for_the_delays():
    assert training_on([(0, 0)], target_s=540, dispatch_delay_s=60, turnout_s=30).coverage_radius_s == 450


def test_mclp_spreads_its_spare_units_by_demand():
    calls = [(hour * 3600, 18_000 if hour % 4 else 1000) for hour in range(40)]
    fit = METHODS["mclp"].fit(training_on(calls, sizes=(8,), target_s=200), silent)[8]
    assert list(fit.parameters["units"]) == [2, 0, 0, 0, 6]


@pytest.mark.slow
def test_the_factors_of_a_station_by_hand():
    training = training_on([(0, 0)], handover_s=1000)
    board, inputs = board_of(training, [0, 0, 1]), np.zeros((5, 8), dtype=np.float32)
    board.units[["status", "facility", "arrives_s"]][2] = (Status.TO_HOSPITAL, 5, 200)
    board.drive_s[:] = 600
    hot_kernel(fill_factors)(board, StationFactors(1, 2, float(board.expected_calls[0, 0]) / 4), inputs)
    back_s = 200 + 1000 + 1250
    assert inputs[:, 0] == pytest.approx([2, 1.5, 0, np.log(back_s / 1200 + 0.25), np.log(6.25)], abs=1e-3)


def test_the_compiled_network_matches_pytorch():
    model, inputs = policy_gradient.make_model(6, 20, np.random.default_rng(0)), 3 * torch.randn(11, 6)
    compiled, scores = network.load_network(policy_gradient.weights_of(model), 11), np.zeros(11)
    compiled.inputs[:, :11] = inputs.T
    network.forward(compiled, scores)
    assert scores == pytest.approx(model(inputs).detach().numpy().ravel(), abs=2e-4)


def test_discounted_returns_match_the_plain_sum():
    rng = np.random.default_rng(0)
    rewards, earned_s = rng.normal(size=30), np.sort(rng.uniform(0, 9000, 30))
    decided_s = np.r_[rng.uniform(0, 10_000, 20), np.inf]
    plain = [
        sum(r * np.exp((at - t) / 2000) for r, t in zip(rewards, earned_s, strict=True) if t >= at)
        for at in decided_s
    ]
    assert policy_gradient.discounted_returns(rewards, earned_s, decided_s, 2000) == pytest.approx(plain)


def test_the_gradient_batch_gives_the_gradient_of_the_log_probabilities():
    rng, model = np.random.default_rng(0), policy_gradient.make_model(4, 5, np.random.default_rng(0))
    inputs, chosen, advantage = torch.randn(9, 6, 4), rng.integers(6, size=9), rng.normal(size=9)
    scores = model(inputs).squeeze(-1)
    plain = scores.log_softmax(dim=1)[np.arange(9), chosen] @ torch.tensor(advantage, dtype=torch.float32)
    trajectory = Trajectory(None, None, inputs.numpy(), scores.detach().numpy(), chosen, None, None)
    batch = policy_gradient.gradient_batch(trajectory, advantage)
    ours = model(torch.from_numpy(batch.inputs)).squeeze(-1) @ torch.from_numpy(batch.pull)
    torch.testing.assert_close(
        *(torch.autograd.grad(gain, list(model.parameters())) for gain in (ours, plain))
    )


@pytest.mark.slow
def test_the_score_network_learns_to_wait_where_the_calls_are():
    calls = poisson_calls(np.random.default_rng(0), 400, gap_s=20_000, where=[4900, 5100])
    learner = ScoreNetworkSettings(episodes=40, window_calls=40, horizon_s=20_000, checkpoint_calls=1)
    training = training_on(
        calls, sizes=(1,), settings=PolicySettings(score_network=learner), transport_share=1
    )
    method = METHODS["score_network"]
    fit = method.fit(training, silent)[1]
    replay = simulate(training.world, all_calls(training.world), method.build(training, 1, fit.parameters))
    assert np.median(replay.response_s) == pytest.approx(10, abs=0.1)
    assert fit.curve[0].mean_response_s > 1.3 * fit.curve[-1].mean_response_s


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_nothing_is_learned_from_later_calls(name):
    calls = poisson_calls(np.random.default_rng(0), 400, gap_s=2000)
    changed = np.r_[calls[:200], calls[200:300] * [1, 0]]
    fits = []
    for history in (calls, changed):
        training = training_on(history, sizes=(3, 4), end_s=calls[200, 0], fleet={"current_plan": {"S0": 3}})
        training.world.expected_calls[:] = 0.2
        fits.append({size: fit.parameters for size, fit in METHODS[name].fit(training, silent).items()})
    np.testing.assert_equal(*fits)
    assert set(fits[0]) == {"current_plan": {3}, "as_recorded": set()}.get(name, {3, 4})
