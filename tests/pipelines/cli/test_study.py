"""`ems study` on the small generated city."""

STUDIES = "convergence shallow_models factors horizon load travel_noise fleet_transfer crew_compliance reward"


def test_a_study_stays_through_later_runs_and_goes_stale_with_its_inputs(
    ems, run, published, store, city_folder, quick_training
):
    overrides = (f"store={store}", *quick_training, "studies.travel_noise.error_rates=[0.5]")
    assert ems("study", "travel_noise", "-c", city_folder, *(f"--set={one}" for one in overrides)).code == 0
    study = published("FROM study_travel_noise")
    unharmed = study[study["is_reference"]].merge(
        published("FROM policy_results"), on=["policy", "fleet_size"]
    )
    assert len(unharmed) == 3
    assert (unharmed["mean_response_s_x"] - unharmed["mean_response_s_y"]).abs().max() < 1e-6

    def is_stale():
        return published("FROM table_versions WHERE table_name = 'study_travel_noise'")["is_stale"].item()

    assert run(overrides[-1]).code == 0
    assert not is_stale()
    assert run(overrides[-1], "evaluation.replications=1").code == 0
    assert is_stale()
    assert published("FROM study_travel_noise").equals(study)


def test_an_unknown_name_lists_the_studies(ems, city_folder):
    refused = ems("study", "zzz", "-c", city_folder)
    assert refused.code != 0
    assert [name for name in STUDIES.split() if name not in refused.err] == []
