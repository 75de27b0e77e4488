"""References, the recommended policy, priorities and rolling windows, on the small generated city."""

import numpy as np
import pandas as pd
import pytest

FEW = 'policies.names=["ertm", "compliance_table", "gain_rule"]'
SHORT = ("evaluation.train_days=4", "evaluation.test_days=2")


def test_the_references_and_the_recommendation_by_plain_sql(published):
    found = published(
        """
        WITH means AS (SELECT policy, fleet_size, avg(response_s) AS mean_s FROM simulated_calls GROUP BY ALL)
        SELECT fleet_size, min(mean_s) AS mean_s FROM means
        WHERE policy NOT IN ('as_recorded', 'current_plan', 'score_network', 'gain_rule', 'gain_network')
        GROUP BY ALL ORDER BY ALL
        """
    )
    stored = published(
        """SELECT fleet_size, avg(mean_response_s - mean_response_change_s) AS mean_s
        FROM policy_comparisons JOIN policy_results USING (policy, fleet_size)
        WHERE reference = 'best_simple' GROUP BY ALL ORDER BY ALL"""
    )
    pd.testing.assert_frame_equal(stored, found)
    pd.testing.assert_frame_equal(
        published(
            "SELECT fleet_size, training_objective_s AS cost_s FROM policy_results "
            "WHERE is_recommended ORDER BY ALL"
        ),
        published("SELECT fleet_size, min(objective_s) AS cost_s FROM training_scores GROUP BY 1 ORDER BY 1"),
    )


def test_the_changes_by_priority_by_plain_sql(published):
    both = published(
        """
        WITH plain AS (
            SELECT policy, fleet_size, priority, avg(response_s) AS mean_s,
                quantile_cont(response_s, 0.9) AS p90_s, avg(is_on_time::INT) AS on_time
            FROM simulated_calls JOIN calls USING (call_id) GROUP BY ALL
        )
        SELECT mean_response_change_s, p90_response_change_s, on_time_share_change,
            ours.mean_s - theirs.mean_s, ours.p90_s - theirs.p90_s, ours.on_time - theirs.on_time
        FROM policy_comparisons_by_priority JOIN plain AS ours USING (policy, fleet_size, priority)
        JOIN plain AS theirs ON (theirs.policy, theirs.fleet_size, theirs.priority)
            = (reference_policy, reference_fleet_size, ours.priority)
        """
    ).to_numpy()
    assert len(both) > 20
    assert both[:, :3] == pytest.approx(both[:, 3:], abs=1e-6)


def test_an_interval_is_its_sources_in_quadrature(published):
    both = published(
        """
        SELECT any_value(whole.mean_response_change_high_s - whole.mean_response_change_s) AS stated,
            sqrt(sum((part.mean_response_change_high_s - part.mean_response_change_s) ** 2)) AS added,
            bool_or(uncertainty = 'slope') AS has_slope
        FROM policy_comparisons AS whole
        JOIN saving_sensitivities AS part USING (policy, fleet_size, reference)
        GROUP BY policy, fleet_size, reference
        """
    )
    assert both["has_slope"].all()
    assert list(both["stated"]) == pytest.approx(list(both["added"]))


def test_each_window_is_a_run_that_ends_with_it_and_the_pool_is_their_mean(run, published):
    settings = (FEW, *SHORT, "policies.priority_weights.red=3")
    found = run(*settings, "evaluation.windows=2", select=["window_results", "policy_results"])
    assert found.code == 0 and "Over 2 windows" in found.out
    windows, pooled = (
        published("FROM window_results"),
        published("FROM pooled_results WHERE priority = 'all'"),
    )
    last = pooled["fleet_size"].max()
    chosen = (
        windows[windows["is_recommended"]]
        .sort_values("fleet_size")
        .drop_duplicates("window_number", keep="last")
    )
    row = pooled.set_index(["policy", "fleet_size"]).loc["recommended", last]
    assert row["mean_response_s"] == pytest.approx(
        np.average(chosen["mean_response_s"], weights=chosen["calls"])
    )

    first = windows[windows["window_number"] == 1]
    changes = published("FROM window_comparisons WHERE window_number = 1")
    assert (
        run(*settings, f"evaluation.last_day={first['last_day'].max()}", select=["policy_results"]).code == 0
    )
    for rolled, alone in (
        (first, published("FROM policy_results")),
        (changes, published("FROM policy_comparisons")),
    ):
        shared = [column for column in rolled if column in alone]
        pd.testing.assert_frame_equal(rolled[shared], alone[shared])
    assert published("FROM pooled_results").empty


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("evaluation.windows=50", "50 windows of"),
        ("policies.priority_weights.rde=2", "priority_weights names rde"),
    ],
)
def test_mistakes_are_refused_before_any_training(run, override, message):
    found = run(override)
    assert found.code == 2 and message in " ".join(found.err.split())
    assert not {"drive_calibration", "policies"} & found.computed
