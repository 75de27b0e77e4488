"""`ems study relocation` on the small generated city."""

import pytest

SMALL = "episodes = 1, checkpoints = 1, checkpoint_days = 1, tick_s = 7200"


@pytest.fixture
def study(ems, store, city_folder, quick_training):
    def call(settings):
        overrides = (f"store={store}", *quick_training, f"studies.relocation={{{settings}}}")
        return ems("study", "relocation", "-c", city_folder, *(f"--set={one}" for one in overrides))

    return call


def test_every_method_is_scored_under_both_sets_of_rules(study, published):
    assert study(SMALL).code == 0
    rows = published("FROM study_relocation").set_index(["rules", "method", "reward"]).sort_index()
    learners = {
        (rules, method, reward)
        for rules in ("paper", "ours")
        for method in ("q_learning", "sarsa", "dqn", "redcon_dqn", "redcon_turns")
        for reward in ("station_response", "time_saved")
        if rules == "paper" or reward == "time_saved"
    }
    fixed = {
        (rules, name, "none") for rules in ("paper", "ours") for name in ("random", "rule_based", "stay_put")
    }
    gain_rule = ("ours", "gain_rule", "none")
    assert set(rows.index) == {*learners, *fixed, gain_rule}

    ours, moves = rows.loc["ours"], rows["moves_per_call"]
    assert (ours["lost_share"] == 0).all()
    staying_s = ours.loc[("stay_put", "none"), "mean_response_s"]
    assert ours["change_from_staying_s"].to_numpy() == pytest.approx(ours["mean_response_s"] - staying_s)
    assert moves["ours", "stay_put", "none"] == 0 < moves[gain_rule] <= 0.6

    def cases_in(table):
        return set(published(f"SELECT rules, method, reward FROM {table}").itertuples(index=False))

    assert cases_in("study_relocation_curves") == learners
    assert cases_in("study_relocation_weights") == {*learners, gain_rule}
    hours = published("FROM study_relocation_hours").groupby(["rules", "method", "reward"])["golden_share"]
    assert rows["golden_share"].between(hours.min(), hours.max()).all()
