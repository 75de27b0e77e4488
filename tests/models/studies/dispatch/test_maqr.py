from functools import partial

import numpy as np
import pytest
import torch

from ems_features.progress import silent
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.studies.dispatch import maqr, rules, study
from models.studies.dispatch.fleet import staffed
from models.studies.dispatch.rules import by_q_value, observe, q_values
from models.studies.dispatch.settings import DispatchSettings
from models.studies.dispatch.windows import CellGrid, play
from models.torch_setup import repeatable
from tests.models.line_world import all_calls, line_world, poisson_calls

HOUR_S = 3600


def prepared(world):
    training = Training.before(np.inf, world, settings=PolicySettings(), seed=0)
    return training, CellGrid.fit(training, 3000)


def random_network(world, grid, seed):
    with repeatable(seed):
        network = maqr.QNetwork(world.station_count, grid.cell_count, 8)
        for weight in network.parameters():
            torch.nn.init.normal_(weight)
    return network


@pytest.mark.parametrize("replays", [True, False])
def test_it_learns_to_keep_a_unit_for_the_next_call(replays):
    """Units at 0, 10 and 20 km. A call at 4 km is always followed by one at 0, so the second should go.

    That drives 600 s and 0 s; the nearest unit first drives 400 s and 1,000 s.
    """
    calls = [
        call
        for hour in range(6, 24 * 10, 12)
        for call in ((hour * HOUR_S - 60, 4000), ((hour + 1) * HOUR_S - 60, 0))
    ]
    world, homes = line_world(stations=[0, 10_000, 20_000], calls=calls, scene_s=2 * HOUR_S), np.arange(3)
    learning = {"episodes": 15, "discount": 0.8, "learning_rate": 0.01, "target_updates": 10}
    settings = DispatchSettings(
        window_s=HOUR_S,
        offline_probability=0,
        learning=learning | {"dispatches_per_update": 2, "checkpoints": 2, "checkpoint_calls": 40},
    )
    training, grid = prepared(world)
    learned = maqr.train(training, grid, homes, settings, replays=replays, progress=silent)

    def response_s(rule):
        calls = all_calls(world)
        fleet = staffed(world, homes, calls, settings, np.random.default_rng(0))
        return play(fleet, calls, grid, rule, window_s=HOUR_S).response_s.mean()

    assert response_s(partial(by_q_value, learned.weights)) == pytest.approx(60 + 300, abs=1)
    assert response_s(partial(rules.by_reward, settings.reward)) == pytest.approx(60 + 700, abs=1)
    assert learned.curve[0].mean_response_s > 700


@pytest.fixture(scope="module")
def crowded():
    """Calls queue, and units often go off line. The config's own rules must give way to the paper's."""
    calls = poisson_calls(np.random.default_rng(0), 120, gap_s=900)
    world = line_world(stations=[2000, 10_000, 18_000], calls=calls, hospitals=[9000], dispatch_en_route=True)
    settings = DispatchSettings(
        offline_probability=0.05,
        online_probability=0.2,
        learning={"episodes": 2, "checkpoints": 1, "checkpoint_calls": 50},
    )
    return world, np.array([0, 1, 1, 2, 2]), settings


@pytest.mark.parametrize("seed", range(3))
def test_no_forbidden_dispatch_is_ever_made(crowded, seed):
    world, homes, settings = crowded
    grid, calls, rng = prepared(world)[1], all_calls(world, seed), np.random.default_rng(seed)
    world = staffed(world, homes, calls, settings, rng)
    network, shifts = random_network(world, grid, seed), world.fleet.roster.shifts
    methods = study.methods({"wild": network.arrays()}, settings, seed)
    methods["exploring"] = maqr.Learner(random_network(world, grid, seed), settings, rng, replays=True)
    for rule in methods.values():
        outcomes = play(world, calls, grid, rule, window_s=300).state.outcomes
        sent_s = outcomes["dispatched_s"]
        assert (sent_s >= calls["ready_s"]).all() and (sent_s > calls["ready_s"] + 300).any()
        assert rule is None or (sent_s % 300 == 0).all()
        for unit in range(len(homes)):
            own, spells = (
                np.sort(outcomes[outcomes["unit"] == unit], order="dispatched_s"),
                shifts[shifts["unit"] == unit],
            )
            assert (own["dispatched_s"][1:] >= own["available_s"][:-1]).all()
            at_s = own["dispatched_s"][:, None]
            assert ((spells["start_s"] <= at_s) & (at_s < spells["end_s"])).any(axis=1).all()


def test_stored_weights_give_the_values_of_the_network_for_cells_with_calls_only(crowded):
    world, homes, settings = crowded
    grid, calls = prepared(world)[1], all_calls(world)
    network, choices = random_network(world, grid, 0), []

    def compare(options):
        seen = observe(options)
        expected = network(*(torch.from_numpy(field)[None] for field in seen))[0].detach().numpy()
        np.testing.assert_allclose(q_values(network.arrays(), seen), expected, rtol=1e-3, atol=1e-3)
        assert set(seen.cells) == set(grid.cell_of_site[calls["site"][options.calls]])
        choices.append(len(expected))
        return rules.by_time(options)

    play(staffed(world, homes, calls, settings, np.random.default_rng(0)), calls, grid, compare, window_s=300)
    assert max(choices) > 3


def test_a_seed_repeats_and_only_replay_sets_the_learners_apart(crowded):
    world, homes, settings = crowded
    first, again, plain = (
        maqr.train(*prepared(world), homes, settings, replays=replays, progress=silent).curve
        for replays in (True, True, False)
    )
    assert first == again
    assert first[0] == plain[0] and first[1] != plain[1]
