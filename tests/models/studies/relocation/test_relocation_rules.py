"""The rules, the rewards and the figures, on cases worked by hand. Units drive 10 m a second."""

import numpy as np
import pandas as pd
import pytest

from ems_features.errors import InputError
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.studies.relocation.episodes import Episode, play
from models.studies.relocation.features import StationGraph
from models.studies.relocation.scorers import any_move, lowest_answer_rate
from models.studies.relocation.settings import PaperRules, RelocationRules, RelocationSettings
from models.studies.relocation.study import checked_fleet_size, figures
from models.studies.relocation.training import station_response_s, time_saved_s
from tests.models.line_world import all_calls, line_world, poisson_calls

SETTINGS = RelocationSettings()


def start_game(stations, calls, start, rules, **service):
    world = line_world(stations=stations, calls=calls, scene_s={"mean": 300, "sd": 0}, **service)
    return Episode(world, all_calls(world), np.array(start), rules, SETTINGS)


def finish(game, scorer=None, **options):
    training = Training.before(1e6, game.simulation.world, settings=PolicySettings(), seed=0)
    play([game], StationGraph.of(training, SETTINGS), scorer, np.random.default_rng(0), **options)
    return game


@pytest.mark.parametrize(("is_instant", "response_s"), [(True, 100), (False, 400 + 100)])
def test_a_move_takes_its_drive_unless_it_is_instant(is_instant, response_s):
    game = start_game([0, 5000], [(10, 0), (700, 6000)], [0], RelocationRules(instant_moves=is_instant))
    game.run_to_tick()
    assert game.simulation.now_s == 600
    assert game.move(0, 1)
    assert finish(game).response_s == pytest.approx([0, response_s], abs=1)
    assert game.state.outcomes["moves"].sum() == 1
    assert game.is_from_nearest.all()


@pytest.mark.parametrize(("loses_calls", "second_s"), [(True, np.nan), (False, 410 + 200)])
def test_a_call_that_finds_no_unit_is_lost_or_waits(loses_calls, second_s):
    calls = [(10, 1000), (100, 2000), (3000, 500)]
    game = finish(start_game([0, 9000], calls, [0], RelocationRules(loses_calls=loses_calls)))
    assert game.response_s == pytest.approx([100, second_s, 50], abs=1, nan_ok=True)
    assert game.charged_s[1] == pytest.approx(3600 if loses_calls else second_s, abs=1)


def test_a_round_trip_ends_at_the_station_of_the_unit_that_came():
    game = finish(start_game([0, 5000], [(10, 4000)], [0], RelocationRules(round_trip=True)))
    assert game.response_s == pytest.approx([800], abs=1)
    assert not game.is_from_nearest.any()


def test_the_rewards_go_to_the_tick_before_the_call():
    calls = [(10, 0), (1300, 1000), (1400, 2000), (4000, 0)]
    game = finish(start_game([0, 5000], calls, [0, 1], RelocationRules()))
    # Ticks are at 600, 1200, …. The first unit beats the other's 400 s, and that one is then the last.
    assert time_saved_s(game, 6)[:2] == pytest.approx(np.array([[0, 0], [400 - 100, 1800 - 300]]), abs=1)
    assert station_response_s(game, 6)[:2] == pytest.approx(np.array([[0, 0], [(100 + 300) / 2, 0]]), abs=1)


def test_the_rule_based_method_moves_to_the_station_that_missed_its_call():
    calls = [(10, 2000), (2000, 2000)]
    game = finish(start_game([0, 2000, 4000], calls, [0], PaperRules()), lowest_answer_rate)
    assert game.is_from_nearest.tolist() == [False, True]


@pytest.mark.parametrize("seed", range(6))
def test_every_call_is_answered_or_counted_as_lost_whatever_the_service(seed):
    rng = np.random.default_rng(seed)
    shifts = [
        {"station": f"S{n % 3}", "start": f"{6 * n:02}:00", "end": f"{(6 * n + 12) % 24:02}:00"}
        for n in range(4)
    ]
    game = start_game(
        [2000, 8000, 14_000],
        poisson_calls(rng, 150, gap_s=700),
        [0, 1],
        PaperRules(instant_moves=seed < 3),
        ranks=rng.integers(2, size=150),
        diversion=True,
        dispatch_en_route=seed % 2 == 0,
        fleet={"shifts": shifts} if seed % 3 == 0 else {"ambulances": 2, "capacity": 1},
    )
    finish(game, any_move, exploration=0.3)
    assert 0 < game.is_lost.mean() < 1
    assert (np.isnan(game.response_s) == game.is_lost).all()


def test_a_lost_call_counts_against_every_share_but_not_in_the_mean_response():
    calls = pd.DataFrame(
        {
            "day": [0, 0, 1, 1],
            "response_s": [300, 1500, np.nan, 1200],
            "charged_s": [300, 1500, 3600, 1200],
            "is_lost": [False, False, True, False],
            "is_from_nearest": [True, False, False, False],
            "moves": [2, 0, 1, 0],
        }
    )
    assert {name: figure.value for name, figure in figures(calls, 1200).items()} == {
        "mean_response_s": 1000,
        "charged_response_s": 1650,
        "nearest_share": 0.25,
        "golden_share": 0.5,
        "lost_share": 0.25,
        "moves_per_call": 0.75,
    }


def test_the_smallest_fleet_is_studied_and_a_study_that_cannot_run_says_what_to_change():
    world = line_world(stations=[0, 5000], calls=[(10, 0)], fleet={"ambulances": [3, 2]})
    training = Training.before(1e4, world, settings=PolicySettings(), seed=0)
    assert checked_fleet_size(training, SETTINGS) == 2
    with pytest.raises(InputError, match=r"add it to fleet\.ambulances"):
        checked_fleet_size(training, RelocationSettings(fleet_size=9))
    with pytest.raises(InputError, match=r"Raise studies\.relocation\.max_move_m"):
        checked_fleet_size(training, RelocationSettings(max_move_m=4000))
