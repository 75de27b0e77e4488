"""`ems study` on the small generated city."""

import pytest

STUDIES = """
    convergence shallow_models factors horizon load travel_noise fleet_transfer crew_compliance reward
    critical_care relocation resilience dispatch generators
"""


@pytest.fixture
def study(ems, store, city_folder, quick_training):
    def call(name, *overrides):
        options = (f"--set={one}" for one in (f"store={store}", *quick_training, *overrides))
        return ems("study", name, "-c", city_folder, *options)

    return call


def test_a_study_stays_through_later_runs_and_goes_stale_with_its_inputs(study, run, published):
    noise = "studies.travel_noise.error_rates=[0.5]"
    assert study("travel_noise", noise).code == 0
    rows = published("FROM study_travel_noise")
    unharmed = rows[rows["is_reference"]].merge(published("FROM policy_results"), on=["policy", "fleet_size"])
    assert len(unharmed) == 3
    assert (unharmed["mean_response_s_x"] - unharmed["mean_response_s_y"]).abs().max() < 1e-6

    def is_stale():
        return published("FROM table_versions WHERE table_name = 'study_travel_noise'")["is_stale"].item()

    assert run(noise).code == 0
    assert not is_stale()
    assert run(noise, "evaluation.replications=1").code == 0
    assert is_stale()
    assert published("FROM study_travel_noise").equals(rows)


def test_an_unknown_name_lists_the_studies(ems, city_folder):
    refused = ems("study", "zzz", "-c", city_folder)
    assert refused.code != 0
    assert [name for name in STUDIES.split() if name not in refused.err] == []


def test_resilience_has_a_row_for_each_station_and_chosen_policy(study, published):
    assert (
        study("resilience", 'studies.resilience.policies=["ertm", "compliance_table", "gain_rule"]').code == 0
    )
    rows = published("FROM study_resilience")
    assert len(rows) == 3 * len(published("FROM stations"))
    assert (rows.groupby("policy")["units_lost"].sum() == rows["fleet_size"].iloc[0]).all()
    assert (rows.loc[rows["units_lost"] > 0, "mean_response_change_s"] > 0).all()
    refused = study("resilience", 'studies.resilience.policies=["best"]')
    assert refused.code == 2 and "policies names best" in refused.err and "gain_rule" in refused.err


def test_generators_are_scored_and_can_stand_in_for_the_test_days(study, run, published):
    assert study("generators", "studies.generators.draws=3").code == 0
    rows = published("FROM study_generators")
    assert len(rows) == 5
    assert list(rows["calls_per_day"]) == pytest.approx(list(rows["recorded_calls_per_day"]), rel=0.25)

    count = """
        SELECT count(DISTINCT call_id) AS calls, bool_and(call_id LIKE 'generated-%') AS made
        FROM simulated_calls
    """
    recorded = published(count)
    doubled = run("demand.evaluation=poisson_grid", "demand.scale=2", 'policies.names=["ertm"]')
    assert doubled.code == 0 and "scored on poisson_grid calls, at 2 times" in doubled.out
    assert published(count)["made"].item() and published("FROM simulation_fit").empty
    assert published(count)["calls"].item() == pytest.approx(2 * recorded["calls"].item(), rel=0.3)
