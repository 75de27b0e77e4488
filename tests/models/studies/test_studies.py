"""The papers' experiments, each in a small form on one straight road."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from ems_features.errors import InputError
from ems_features.progress import silent
from models.evaluation.replay import Trial
from models.learning import network
from models.learning.exploration import empty_trajectory
from models.learning.shallow import ShallowModel
from models.policies import score_network
from models.policies.home_stations import home_policy
from models.policies.registry import METHODS
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.simulator.simulation import Simulation, simulate
from models.studies.redeployment import learning, robustness, settings
from models.studies.redeployment.robustness import Perturbations, blur_times, simulate_with, step_late
from models.studies.rows import run_cases
from pipelines.stages.shared.estimates import estimate_rows
from tests.models.line_world import all_calls, line_world, poisson_calls
from warehouse.tables import study_policies as tables

DAY_S = 86_400
LEARNER = {"episodes": 4, "transfer_episodes": 2, "checkpoints": 2, "checkpoint_calls": 1, "windows": 1}
QUICK = PolicySettings(tuning={"rounds": 0}, score_network=LEARNER, gain_network=LEARNER)
ONE_UNIT = home_policy(np.array([1, 0]))


def region(**rules):
    calls = poisson_calls(np.random.default_rng(0), 260, gap_s=2400)
    stations, fleet = [1000, 5000, 9000, 13_000, 18_000], {"ambulances": (4, 6), "capacity": 2}
    world = line_world(stations=stations, hospitals=[13_500], calls=calls, fleet=fleet, **rules)
    training = Training.before(4 * DAY_S, world, settings=QUICK, seed=0)
    return training, Trial(world, np.arange(4, 8.0) * DAY_S, 2, 0)


def train_all(training):
    names = ("dmexclp", *learning.NETWORKS)
    fits = {(name, size): fit for name in names for size, fit in METHODS[name].fit(training, silent).items()}
    parameters = {key: fit.parameters for key, fit in fits.items()}
    return robustness.TrainedPolicies(training, parameters, {4: "dmexclp", 6: "dmexclp"})


@pytest.fixture(scope="module")
def untrained():
    return region()


@pytest.fixture(scope="module")
def trained(untrained):
    return train_all(untrained[0]), untrained[1]


@pytest.fixture(scope="module")
def usual_s(trained):
    """Each policy's mean response in a plain run."""
    policies, trial = trained
    return {key: trial.run(policies.build(*key))["response_s"].mean() for key in policies.parameters}


def indexed(table, rows):
    frame = estimate_rows(table, rows).set_index([name for name in table.key if name != "fleet_size"])
    assert frame.index.is_unique
    return frame


def assert_measured_from_the_usual_network(study, reference, usual_s):
    assert study.index[study["is_reference"]].tolist() == [reference]
    changes_s = study["mean_response_s"] - usual_s["score_network", 4]
    assert study["mean_response_change_s"].tolist() == pytest.approx(changes_s.tolist(), abs=1e-6)
    assert changes_s.abs().max() > 0


def test_convergence_follows_each_run_to_its_last_checkpoint(untrained, usual_s):
    rows = learning.convergence(*untrained, settings.ConvergenceSettings(seeds=2), silent)
    study = indexed(tables.STUDY_CONVERGENCE, rows).sort_index()
    assert study["is_reference"].tolist() == [False, False, True] * 4
    first, second = (study.loc["score_network", seed] for seed in (0, 1))
    kept = first["training_response_s"].idxmin()
    assert first.loc[kept, "mean_response_s"] == usual_s["score_network", 4]
    assert first["mean_response_s"].tolist() != second["mean_response_s"].tolist()


def test_shallow_models_are_set_against_the_network(untrained, usual_s):
    rows = learning.shallow_models(*untrained, settings.ShallowSettings(penalties=(0.01,)), silent)
    study = indexed(tables.STUDY_SHALLOW_MODELS, rows)
    assert [model for model, _ in study.index] == ["deep", "ridge", "lasso", "logistic"]
    assert_measured_from_the_usual_network(study, ("deep", 0), usual_s)


@pytest.mark.parametrize(("kind", "penalty"), [("ridge", 12.5), ("lasso", 1.5), ("logistic", 0)])
def test_a_shallow_model_scores_the_same_when_compiled(kind, penalty):
    model, inputs = ShallowModel(kind, 3, 0.1), torch.linspace(-2, 2, 24).reshape(8, 3)
    model.weight.data[:], model.bias.data[:] = torch.tensor([1.0, -2.0, 0.0]), 0.5
    compiled, scores = network.load_network(model.as_network(), 8), np.zeros(8)
    compiled.inputs[:] = inputs.T
    network.forward(compiled, scores)
    assert scores == pytest.approx(model(inputs).detach().numpy().ravel(), abs=2e-3)
    assert model.penalty().item() == pytest.approx(penalty)


@pytest.mark.parametrize("kind", ["ridge", "lasso"])
def test_a_penalty_shrinks_the_weights(untrained, kind):
    def size_with(penalty):
        chosen = QUICK.score_network.model_copy(update={"model": kind, "penalty": penalty, "episodes": 20})
        return abs(score_network.fit_with(untrained[0], chosen, silent)[4].snapshots[-1]["weight_1"]).sum()

    assert size_with(10) < size_with(0) / 5


def test_factors_tries_every_subset(untrained, usual_s):
    rows = learning.factors(*untrained, silent)
    study = indexed(tables.STUDY_FACTORS, rows)
    assert len(study) == 15
    assert_measured_from_the_usual_network(study, "demand+units+drive+returns", usual_s)
    with_drive = study[study.index.str.contains("drive") & study.index.str.count(r"\+").isin([1, 2])]
    assert learning.factor_importance(rows)["drive"] == pytest.approx(with_drive["mean_response_s"].mean())


@pytest.mark.parametrize("model", ["deep", "logistic"])
def test_a_factor_left_out_never_gains_a_weight(untrained, model):
    chosen = QUICK.score_network.model_copy(update={"factors": ("returns", "units"), "model": model})
    weights = score_network.fit_with(untrained[0], chosen, silent)[6].snapshots[-1]["weight_1"]
    assert weights.any(axis=0).tolist() == [False, False, True, False, True, True]


def test_horizon_trains_the_configured_pair_once(untrained, usual_s):
    grid = settings.HorizonSettings(future_slots=(1, 2), transporting_units=(2, 3))
    study = indexed(tables.STUDY_HORIZON, learning.horizon(*untrained, grid, silent))
    assert study.index.tolist() == [(2, 2), (1, 2), (1, 3), (2, 3)]
    assert_measured_from_the_usual_network(study, (2, 2), usual_s)


def test_a_heavy_drive_term_cuts_the_driving(untrained):
    training, trial = untrained
    longer = QUICK.score_network.model_copy(update={"episodes": 12})
    training = replace(training, settings=QUICK.model_copy(update={"score_network": longer}))
    rows = learning.reward(training, trial, settings.RewardSettings(drive_weights=(10,)), silent)
    driven_km = indexed(tables.STUDY_REWARD, rows)["driven_per_call_km"]
    assert len(driven_km) == 3
    assert driven_km["three_terms", 10] < driven_km["objective", 0]


def test_the_published_rewards_by_hand():
    world = line_world(stations=[1000, 9000], calls=[(0, 4000), (9000, 10_000)], scene_s=100)
    run, trajectory = (
        simulate(world, all_calls(world), ONE_UNIT),
        empty_trajectory(2, 2, 1, np.random.default_rng(0)),
    )
    trajectory.decided_s[:], trajectory.drive_s[:] = (400, 10_000), (300, 900)

    def costs(reward):
        return score_network.published_costs(
            QUICK.score_network.model_copy(update={"reward": reward}), run, trajectory
        )

    assert costs("on_time_count").tolist() == [-1, 0]
    assert costs("three_terms") == pytest.approx([-1 + 0.1 * 5, 0.1 * 15 + 0.02 * 5], abs=0.01)


def test_load_by_hand():
    """The nearer station is empty, so the call at 09:00 is reached in 900 s where the floor is 100 s."""
    world = line_world(
        stations=[1000, 9000], calls=[(0, 2000), (DAY_S + 9 * 3600, 10_000)], fleet={"ambulances": 1}
    )
    training = Training.before(DAY_S, world, settings=QUICK, seed=0)
    policies = robustness.TrainedPolicies(training, {("mclp", 1): {"units": np.array([1.0, 0])}}, {1: "mclp"})
    (row,) = robustness.load(policies, Trial(world, np.array([1.0, 2]) * DAY_S, 2, 0), silent)
    assert (row["hour"], row["calls_per_hour"], row["on_time_ratio"]) == (9, 1, 0)
    assert (row["response_ratio"], row["mean_response_change_s"].value) == pytest.approx((9, 800), rel=0.01)


def test_the_hours_add_up_to_the_day(trained, usual_s):
    study = estimate_rows(tables.STUDY_LOAD, robustness.load(*trained, silent))
    for key, hours in study.groupby(["policy", "fleet_size"]):
        assert np.average(hours["mean_response_s"], weights=hours["calls_per_hour"]) == pytest.approx(
            usual_s[key]
        )


def test_fleet_transfer_is_measured_from_the_network_trained_for_the_size(trained, usual_s):
    rows = robustness.fleet_transfer(*trained, silent)
    assert len(estimate_rows(tables.STUDY_FLEET_TRANSFER, rows)) == 2 * (1 + 2 + 2)
    for row in rows:
        own_s = row["mean_response_s"].value - row["mean_response_change_s"].value
        assert own_s == pytest.approx(usual_s[row["policy"], row["fleet_size"]])
        assert row["is_reference"] == (row["trained_size"] == row["fleet_size"])


def test_a_study_says_what_it_lacks(trained):
    policies, trial = trained
    world = replace(trial.world, fleet=replace(trial.world.fleet, sizes=(4,)))
    with pytest.raises(InputError, match=r"fleet\.ambulances"):
        robustness.fleet_transfer(
            replace(policies, training=replace(policies.training, world=world)), trial, silent
        )
    with pytest.raises(InputError, match=r"policies\.names"):
        robustness.load(replace(policies, parameters={}), trial, silent)


def test_zero_noise_changes_nothing_and_much_noise_does(trained, usual_s):
    rows = robustness.travel_noise(*trained, settings.NoiseSettings(error_rates=(0, 1)), silent)
    response_s = indexed(tables.STUDY_TRAVEL_NOISE, rows)["mean_response_s"]
    for name in ("dmexclp", *learning.NETWORKS):
        assert response_s[name, 0] == usual_s[name, 4]
    assert response_s["gain_network", 1] != usual_s["gain_network", 4]


def test_noise_has_its_stated_size_and_leaves_the_true_times_alone():
    world = line_world(stations=[1000, 9000], hospitals=[5000], calls=[(0, 4000)], transport_share=1)
    run, rng, told_s = Simulation(world, all_calls(world), ONE_UNIT.start), np.random.default_rng(0), []
    run.step()
    told = run.board._replace(drive_s=run.board.drive_s.copy(), facility_s=run.board.facility_s.copy())
    for _ in range(2000):
        blur_times(run.board, told, 0.1, rng)
        told_s.append([told.drive_s[0, 1], told.facility_s[0, 2, 1]])
    assert np.mean(told_s, axis=0) == pytest.approx([400, 400], rel=0.02)
    assert np.std(told_s, axis=0) == pytest.approx([40, 40], rel=0.1)
    assert run.board.drive_s[0, 1] == pytest.approx(400, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("perturbations", [Perturbations(), Perturbations(delay_chance=1, max_delay_s=0)])
def test_harmless_perturbations_match_the_compiled_loop_with_move_ups(perturbations):
    training, trial = region(move_up=True, dispatch_en_route=True)
    method = METHODS["gain_rule"]
    policy = method.build(training, 4, method.fit(training, silent)[4].parameters)
    usual = trial.run(policy)
    assert usual["moves"].sum() > 0
    pd.testing.assert_frame_equal(robustness.replay_with(perturbations, trial, policy), usual)
    assert (
        robustness.replay_with(Perturbations(0.5, 0.5, 0.5, 1800), trial, policy)["response_s"].notna().all()
    )


@pytest.mark.parametrize(("en_route", "response_s"), [(False, 100 + 300 + 100), (True, 100 + 200)])
def test_a_delay_by_hand(en_route, response_s):
    """Free at 4 km at 400 s, the crew stays until 1,000 s. The next call comes at 900 s, at 2 km."""
    calls = [(0, 4000), (900, 2000)]
    world = line_world(stations=[1000, 9000], calls=calls, scene_s=100, dispatch_en_route=en_route)
    run = Simulation(world, all_calls(world), ONE_UNIT.start)
    run.step()
    step_late(run, 0, 0, 600)
    assert run.response_s[1] == pytest.approx(response_s, rel=0.02)


def test_a_disobeying_crew_draws_among_all_stations():
    world = line_world(stations=[1000, 9000], calls=[(hour * 7200, 1000) for hour in range(400)])
    run = simulate_with(
        Perturbations(disobey_chance=0.5), world, all_calls(world), ONE_UNIT, np.random.default_rng(0)
    )
    assert (run.response_s > 400).mean() == pytest.approx(0.25, abs=0.06)


def test_crews_who_set_off_late_cost_time(trained, usual_s):
    chosen = settings.ComplianceSettings(disobey_chances=(1,), delay_chances=(1,), max_delay_s=7200)
    study = indexed(tables.STUDY_CREW_COMPLIANCE, robustness.crew_compliance(*trained, chosen, silent))
    for name in ("dmexclp", *learning.NETWORKS):
        assert study.loc[(name, 0, 0), "mean_response_s"] == usual_s[name, 4]
        assert study.loc[(name, 0, 1), "mean_response_change_s"] > 0


def test_progress_over_threads_rises_to_its_end():
    seen = []

    def work(case, progress):
        progress(1, 2)
        return -case

    assert run_cases([3, 1, 3], work, lambda done, total: seen.append(done / total)) == {3: -3, 1: -1}
    assert seen == [0.25, 0.5, 0.75, 1]
