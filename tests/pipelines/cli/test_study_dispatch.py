"""`ems study dispatch` on the small generated city."""

import re

import pytest

METHODS = {
    "random",
    "location_based",
    "time_based",
    "request_based",
    "maq",
    "maqr",
    "highest_reward",
    "nearest_at_once",
}
SMALL = (
    "studies.dispatch={replications = 1, learning = {episodes = 2, checkpoints = 2, checkpoint_calls = 100}}"
)


def test_the_study_scores_every_method_with_a_fleet_at_which_calls_queue(
    ems, store, city_folder, quick_training, published
):
    options = [f"--set={one}" for one in (f"store={store}", *quick_training, SMALL)]
    done = ems("study", "dispatch", "-c", city_folder, *options)
    assert done.code == 0

    rows = published("FROM study_dispatch").set_index("method")
    assert set(rows.index) == METHODS
    assert set(rows["fleet_size"]) == {int(re.search(r"With a fleet of (\d+)", done.out)[1])}
    assert (rows["queued_share"] > 0.05).all()
    assert rows.loc["random", "normalised_wait"] == 100
    assert rows.loc["nearest_at_once", "wait_vs_random_s"] < 0

    parts = published(
        "SELECT method, sum(calls * mean_wait_s) / sum(calls) AS wait_s FROM study_dispatch_parts "
        "GROUP BY method, part LIKE '%areas'"
    )
    assert len(parts) == 2 * len(METHODS)
    assert list(parts["wait_s"]) == pytest.approx(list(rows.loc[parts["method"], "mean_wait_s"]))
    assert set(published("FROM study_dispatch_weights")["method"]) == {"maq", "maqr"}
    assert list(published("FROM study_dispatch_curves ORDER BY ALL")["episode"]) == [0, 1, 2] * 2


def test_without_calls_it_says_what_to_add(ems, city, city_folder, tmp_path):
    config = tmp_path / "ems.toml"
    config.write_text(f'timezone = "UTC"\n[roads]\npath = "{next(city_folder.rglob("roads.*"))}"\n')
    refused = ems("study", "dispatch", "-c", config)
    assert refused.code == 2 and "[calls]" in refused.err
