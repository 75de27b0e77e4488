import numpy as np
import pytest
from gymnasium.error import InvalidAction, ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence

from models.evaluation.environment import RedeploymentEnv
from models.evaluation.replay import Trial
from models.policies.settings import PolicySettings
from models.policies.training import Training
from tests.models.line_world import line_world, poisson_calls

CALLS = poisson_calls(np.random.default_rng(0), 80, gap_s=1500)
END_S = CALLS[60, 0]
MOVES = {"move_up": True, "dispatch_en_route": True}


def environment(calls=CALLS, *, end_s=END_S, test_days=False, **rules):
    fleet = {"ambulances": 3, "capacity": 1}
    world = line_world(stations=[1000, 7000, 13000, 19000], calls=calls, fleet=fleet, **rules)
    trial = Trial(world, np.array([end_s, 1e6]), 1, 0) if test_days else None
    return RedeploymentEnv(Training.before(end_s, world, settings=PolicySettings(), seed=0), trial=trial)


def play(env, seed):
    """Every step of an episode of random allowed actions."""
    env.reset(seed=seed)
    env.action_space.seed(seed)
    steps = []
    while not (steps and steps[-1][2]):
        steps.append(env.step(env.action_space.sample(env.action_masks().astype(np.int8))))
    return steps


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("options", [{}, MOVES, {"test_days": True}])
def test_it_passes_the_checker(options):
    check_env(environment(**options), skip_render_check=True)


def test_allowed_actions_keep_the_rules_and_rewards_add_up_to_the_training_calls():
    env = environment(**MOVES)
    steps = play(env, 1)
    assert all(env.observation_space.contains(step[0]) and step[0]["posted"].max() <= 1 for step in steps)
    assert not any(step[4]["was_masked"] for step in steps)
    assert any(step[0]["is_move_up"] for step in steps)
    assert sum(step[1] for step in steps) == pytest.approx(-60 * steps[-1][4]["mean_response_s"] / 600)


def test_the_seed_decides_the_episode():
    env = environment(**MOVES)
    assert data_equivalence(play(env, 1), play(env, 1), exact=True)
    assert not data_equivalence(play(env, 1), play(env, 2))


def test_training_episodes_know_nothing_of_the_test_days():
    delayed = CALLS + np.outer(np.arange(80) > 60, [0, 1]) * 0.01
    assert data_equivalence(play(environment(), 1), play(environment(delayed), 1), exact=True)


def test_a_test_episode_charges_the_test_calls_only():
    steps = play(environment(test_days=True), 1)
    assert sum(step[1] for step in steps) == pytest.approx(-20 * steps[-1][4]["mean_response_s"] / 600)


def test_a_drawn_duration_does_not_show_before_it_ends():
    short, long = (environment(scene_s=scene_s, **MOVES) for scene_s in (50_000, 90_000))
    assert data_equivalence(short.reset(seed=0), long.reset(seed=0), exact=True)
    assert short.reset(seed=0)[0]["is_move_up"]


def test_a_full_station_is_masked_and_replaced_by_the_nearest_with_room():
    env = environment([(100, 2000)], end_s=1000)
    observation, info = env.reset(seed=0)
    assert info["action_mask"].tolist() == [1, 0, 0, 1]
    assert observation["drive_s"][0] == pytest.approx([100, 500, 1100, 1700], abs=1)
    observation, reward, terminated, _, info = env.step(1)
    assert (info["was_masked"], terminated, observation["posted"].tolist()) == (True, True, [1, 1, 1, 0])
    assert reward == pytest.approx(-100 / 600, abs=0.002)


def test_misuse_is_refused():
    env = environment()
    with pytest.raises(ResetNeeded):
        env.step(0)
    env.reset(seed=0)
    with pytest.raises(InvalidAction, match="from 0 to 3"):
        env.step(-1)
    play(env, 0)
    with pytest.raises(ResetNeeded):
        env.step(0)
