from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from models import calibration
from models.policies.home_stations import home_policy
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.simulator.rules import Rules
from models.simulator.service_times import describe, fit_service_times, recorded_spans
from models.simulator.simulation import simulate
from tests.models.line_world import all_calls, line_world, poisson_calls

EVENTS = ["received", "dispatched", "en_route", "on_scene", "left_scene", "at_hospital", "available"]


def responses(*rows):
    frame = pd.DataFrame(rows, columns=["call_id", *(f"{event}_at" for event in EVENTS)])
    return frame.apply(
        lambda column: column if column.name == "call_id" else pd.to_datetime(column, unit="s", utc=True)
    )


def test_spans_are_those_of_the_first_unit_to_arrive():
    spans = recorded_spans(
        responses(
            ("a", 0, 10, 20, 900, None, None, 1000),
            ("a", 0, 60, 90, 400, 1400, 2000, 3500),
            ("b", 0, 50, 40, 300, None, None, 800),
            ("cancelled", 0, 50, 60, None, None, None, 100),
        )
    )
    np.testing.assert_array_equal(spans.loc["a"], [60, 30, 310, 400, 1000, np.nan, 1500, 1])
    np.testing.assert_array_equal(spans.loc["b"], [50, np.nan, 260, 300, np.nan, 500, np.nan, 0])
    assert len(spans) == 2


def test_an_export_without_transports_does_not_mean_that_nobody_went():
    assert recorded_spans(responses(("a", 0, 1, 2, 3, None, None, 900)))["transport_share"].isna().all()


def test_times_come_from_the_config_then_the_priority_then_all_calls_then_the_default():
    ranks = np.repeat([0, 1, 2], [40, 40, 20])
    calls = pd.DataFrame(
        {"priority_rank": ranks, "turnout_s": 5.0, "dispatch_delay_s": np.array([60.0, 120, 300])[ranks]}
    )
    times = fit_service_times(Rules(turnout_s=45), calls, 3)
    table = describe(times, ["red", "amber", "green"]).set_index("quantity")
    assert list(table.loc["dispatch_delay_s", "mean"]) == [60, 120, 132]
    assert list(table.loc[["turnout_s", "handover_s"], "mean"]) == [45] * 3 + [1200] * 3
    drawn = times.draw("dispatch_delay_s", np.repeat([1, 2], 500), np.random.default_rng(0))
    assert (set(drawn[:500]), set(drawn[500:])) == ({120}, {60, 120, 300})
    assert fit_service_times(Rules(use_recorded_times=False), calls, 3).mean("dispatch_delay_s") == 0


@pytest.mark.parametrize("is_whole_response", [False, True])
def test_calibration_recovers_the_factors_behind_the_records(is_whole_response):
    rng = np.random.default_rng(0)
    calls, plan = poisson_calls(rng, 4000, gap_s=1500), {"S0": 2, "S1": 2, "S2": 2}
    ranks = rng.integers(2, size=len(calls))
    world = line_world(
        stations=[3000, 10_000, 17_000], calls=calls, ranks=ranks, fleet={"current_plan": plan}
    )
    true_world = replace(world, drive_factor=np.array([0.8, 1.5]))
    happened = simulate(
        true_world, all_calls(true_world, seed=9), home_policy(np.array([2, 2, 2]))
    ).state.outcomes
    since_s = calls[:, 0] if is_whole_response else happened["departed_s"]
    recorded_s = np.where(rng.random(len(calls)) < 0.8, happened["on_scene_s"] - since_s, np.nan)

    training = Training.before(calls[-1, 0] + 1, world, settings=PolicySettings(), seed=0)
    fitted = calibration.calibrate(training, recorded_s, is_whole_response=is_whole_response)
    assert fitted.factor == pytest.approx([0.8, 1.5], rel=0.03)
    assert fitted.calibrated_s == pytest.approx(fitted.recorded_s, rel=0.005)
