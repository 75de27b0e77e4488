"""The cars' network and forecast, on problems whose answers are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ems_features.local_time import slot_starts
from models.evaluation.replay import Trial
from models.forecast.counts import ArrivalCounts
from models.forecast.forest import ForecastSettings
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.studies.critical_care.learner import Agent, Design, train
from models.studies.critical_care.regions import car_world, forecast_calls
from models.studies.critical_care.settings import CriticalCareSettings
from tests.models.line_world import line_world

DAY_S, BLOCK_S = 86_400, 21_600
SETTINGS = CriticalCareSettings(
    tick_s=3600, episodes=10, windows=2, checkpoints=1, checkpoint_windows=4, learning_rate=0.05
)


@pytest.fixture(scope="module")
def seesaw():
    """One car, and a call every six hours at the two end stations in turn, as the forecast says."""
    calls = [((block + 0.8) * BLOCK_S, (7000, 13_000)[block % 2]) for block in range(32)]
    world = line_world(stations=[7000, 10_000, 13_000], calls=calls)
    is_east = np.arange(len(world.expected_calls)) // 12 % 2
    expected = np.where(np.arange(3) == 2 * is_east[:, None], 1 / 12, 0.001).astype(np.float32)
    world = car_world(
        world, np.ones(32, bool), sizes=(1,), is_post=np.ones(3, bool), training_end_s=6 * DAY_S
    )
    world = replace(world, expected_calls=expected)
    training = Training.before(6 * DAY_S, world, settings=PolicySettings(), seed=0)
    return training, Trial(world, np.array([6, 7, 8]) * DAY_S, 1, 0)


def mean_response_s(agent, trial):
    return trial.test_calls(agent.play(trial.world, trial.draws))["response_s"].mean()


@pytest.mark.parametrize("design", [Design(), Design(with_saving=False, rescores=False)])
def test_the_trained_car_waits_where_the_next_call_is_due(seesaw, design):
    training, trial = seesaw
    agent = Agent.untrained(training, 1, SETTINGS, design)
    assert mean_response_s(agent, trial) == pytest.approx(600, abs=5)
    fit = train(training, 1, SETTINGS, design)
    assert mean_response_s(agent.load(fit.parameters), trial) == pytest.approx(0, abs=5)


def test_a_seed_repeats(seesaw):
    settings = SETTINGS.model_copy(update={"episodes": 3})
    first, again = (train(seesaw[0], 1, settings, Design()) for _ in range(2))
    assert first.curve == again.curve and first.parameters["direct"].any()
    assert all((first.parameters[name] == again.parameters[name]).all() for name in first.parameters)


def test_the_forecast_sees_neither_the_test_days_nor_the_day_it_is_for():
    start = pd.Timestamp("2024-01-01", tz="UTC")
    slots, ids = slot_starts(start, start + pd.Timedelta(days=5)), np.array(["a", "b"])
    stations = pd.DataFrame({"station_id": ids, "lon": [0, 1], "lat": [0, 1]})
    calls = np.random.default_rng(0).poisson([0.2, 1], (len(slots), 2))
    settings = ForecastSettings(trees=2, leaf_calls=(1000,), folds=2)

    def forecast(busy_day=None):
        more = 5 * (np.arange(len(slots)) // 48 == busy_day)[:, None]
        counts = ArrivalCounts(slots, ids, calls + more, "UTC")
        return forecast_calls(counts, stations, slots[4 * 48], settings, seed=0).reshape(5, 48, 2)

    usual, after_busy_first_day = forecast(), forecast(busy_day=0)
    assert usual[4].mean(axis=0) == pytest.approx([0.2, 1], rel=0.25)
    assert (forecast(busy_day=4) == usual).all()
    assert after_busy_first_day[0] == pytest.approx(usual[0], rel=0.01)
    assert after_busy_first_day[4].mean() > 2 * usual[4].mean()
