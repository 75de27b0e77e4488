"""The learners on a problem with a known answer, and the masks."""

import numpy as np
import pytest
import torch

from models.evaluation.replay import Trial
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.simulator.state import Status
from models.studies.relocation import scorers
from models.studies.relocation.dqn import RelocationNetwork
from models.studies.relocation.episodes import Episode, play
from models.studies.relocation.features import FEATURE_COUNT, StationGraph
from models.studies.relocation.settings import PaperRules, RelocationRules, RelocationSettings
from models.studies.relocation.study import LEARNERS, replay, train
from models.torch_setup import repeatable
from tests.models.line_world import all_calls, line_world, poisson_calls

DAY_S = 86_400


def training_of(world, end_s):
    return Training.before(end_s, world, settings=PolicySettings(), seed=0)


def random_network(stations, outputs, seen=1):
    """Its values are all negative, so a mask that multiplied by zero would favour what it forbids."""
    with repeatable(0):
        network = RelocationNetwork(stations, FEATURE_COUNT * seen, 8, outputs)
        for weights in network.parameters():
            torch.nn.init.normal_(weights)
        torch.nn.init.constant_(network.last.bias, -50)
    return network


@pytest.mark.slow
@pytest.mark.parametrize("method", LEARNERS)
def test_a_learner_walks_a_misplaced_unit_to_where_all_the_calls_are(method):
    """It takes two moves, and only the second station saves the whole drive."""
    calls = poisson_calls(np.random.default_rng(0), 170, gap_s=3600, where=[12_000])
    world = line_world(stations=[0, 6000, 12_000], calls=calls, scene_s={"mean": 60, "sd": 0})
    training, trial = training_of(world, 4 * DAY_S), Trial(world, np.array([4.0, 5, 6]) * DAY_S, 1, 0)
    settings = RelocationSettings(
        tick_s=3600,
        episodes=48,
        time_saved={"updates_per_episode": 5, "learning_rate": 0.01},
        exploration=0.5,
        checkpoint_days=2,
        table_blocks=1,
        table_step=0.2,
    )
    rules = RelocationRules(instant_moves=True, loses_calls=True)
    learned = train(method, "time_saved", training, 1, rules, settings).parameters
    untrained = {name: np.zeros_like(array) for name, array in learned.items()}

    def median_s(parameters):
        return replay(method, training, trial, np.array([0]), rules, settings, parameters)[
            "response_s"
        ].median()

    assert median_s(learned) == pytest.approx(0, abs=1)
    assert median_s(untrained) == pytest.approx(1200, abs=1)


def test_training_repeats_and_never_sees_the_test_days():
    def weights(last_place):
        calls = [*poisson_calls(np.random.default_rng(0), 20, gap_s=1800), (2 * DAY_S, last_place)]
        world = line_world(stations=[0, 6000, 12_000], calls=calls)
        world.expected_calls[:] = 0.3
        settings = RelocationSettings(episodes=2, checkpoints=1, checkpoint_days=1)
        learned = train(
            "redcon_dqn", "station_response", training_of(world, DAY_S), 2, PaperRules(), settings
        )
        return learned.parameters["last.weight"]

    assert weights(0).any()
    assert (weights(0) == weights(20_000)).all()


def test_stored_weights_give_the_values_of_the_network():
    network, inputs = random_network(3, 1), np.random.default_rng(0).normal(size=(2, 3, FEATURE_COUNT))
    expected = network(torch.tensor(inputs).float(), torch.arange(3)).detach().numpy()
    assert scorers.forward(network.arrays(), inputs) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("rules", "exploration"), [(PaperRules(), 0), (RelocationRules(), 0.5)])
@pytest.mark.parametrize("method", [*LEARNERS, "random", "rule_based"])
def test_no_forbidden_move_is_made(method, rules, exploration, monkeypatch):
    rng, x = np.random.default_rng(1), np.array([0, 1000, 2500, 4500, 7000, 9500, 20_000])
    fleet = {"ambulances": 6, "capacity": 2}
    world = line_world(stations=x, calls=poisson_calls(rng, 30, gap_s=900), fleet=fleet)
    takes_turns = method == "redcon_turns"
    settings, value = RelocationSettings(), random_network(7, 1 + takes_turns).arrays()
    scorer = {
        "random": scorers.any_move,
        "rule_based": scorers.lowest_answer_rate,
        "dqn": scorers.by_dqn(random_network(7, 5, seen=5).arrays(), 0),
        "redcon_dqn": scorers.by_redcon(value, 0),
        "redcon_turns": scorers.by_redcon(value, 0),
    }.get(method, scorers.by_table({"table": rng.normal(-50, 1, (4, 7, 5))}, 0))
    game, moves, sights = Episode(world, all_calls(world), np.arange(1, 7), rules, settings), [], []
    move = game.move

    def watched_move(unit, target):
        status, origin = game.units[unit]["status"], game.units[unit]["station"]
        if is_made := move(unit, target):
            moves.append((len(sights) - 1, status, origin, target))
        assert game.simulation.board.posted.max() <= 2
        return is_made

    def watched_scorer(sight):
        sights.append(sight)
        return scorer(sight)

    monkeypatch.setattr(game, "move", watched_move)
    region = StationGraph.of(training_of(world, DAY_S), settings)
    play(
        [game],
        region,
        watched_scorer,
        rng,
        exploration=max(exploration, method == "random"),
        takes_turns=takes_turns,
    )

    assert moves
    assert len(moves) == game.state.outcomes["moves"].sum()
    assert any(sight.away.any() for sight in sights)
    for tick, status, origin, target in moves:
        distance_m = np.abs(x - x[origin])
        assert status == Status.AT_STATION
        assert 0 < distance_m[target] <= min(10_000, np.sort(distance_m)[4])
        if method.startswith("redcon"):
            values = scorers.forward(value, sights[tick].features)[0]
            assert values[target, -1] > values[origin, 0] - 1e-4
            assert (tick, status, target, origin) not in moves
    if takes_turns:
        assert len({(tick, end) for tick, _, *ends in moves for end in ends}) == 2 * len(moves)
