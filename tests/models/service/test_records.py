import numpy as np
import pandas as pd
import pytest

from models.service.records import UnitRecords, units_on_jobs
from models.simulator.rules import Rules
from models.simulator.service_times import describe, fit_service_times
from tests.models.service.made_records import MONDAY, responses


def by_call(*rows):
    return UnitRecords(responses(rows), MONDAY, MONDAY + pd.Timedelta(days=7), "UTC").by_call


def test_spans_are_those_of_the_first_unit_to_arrive_and_the_others_add_their_time():
    spans = by_call(
        ("a", "M1", 0, 10, 20, 900, None, None, 1000),
        ("a", "M2", 0, 60, 90, 400, 1400, 2000, 3500),
        ("b", "M3", 0, 50, 40, 300, None, None, 800),
        ("cancelled", "M4", 0, 50, 60, None, None, None, 100),
        ("arrival not logged", "M5", 0, 50, 60, None, None, None, 2500),
    )
    times = ["dispatch_delay_s", "turnout_s", "response_s", "scene_before_transport_s", "transport_s"]
    np.testing.assert_array_equal(
        spans.loc["a", [*times, "handover_s"]].astype(float), [60, 30, 400, 1000, 600, 1500]
    )
    np.testing.assert_array_equal(spans.loc["b", times].astype(float), [50, np.nan, 300, np.nan, np.nan])
    assert spans.loc["b", "scene_without_transport_s"] == 500
    spans = spans.loc[["a", "b", "cancelled", "arrival not logged"]]
    np.testing.assert_array_equal(spans["transport_share"], [1, 0, np.nan, np.nan])
    assert list(spans["cancelled_share"]) == [0, 0, 1, 0]
    assert list(spans["second_unit_s"]) == [990, 0, 0, 0]


def test_an_export_without_transports_does_not_mean_that_nobody_went():
    assert by_call(("a", "M1", 0, 1, 2, 3, None, None, 900))["transport_share"].isna().all()


def test_an_export_without_arrivals_still_gives_its_delays_and_transports():
    spans = by_call(
        ("a", "M1", 0, 40, 70, None, 900, 1500, 2000), ("b", "M2", 0, 50, 60, None, None, None, 900)
    )
    found = spans.loc[["a", "b"], ["dispatch_delay_s", "turnout_s", "transport_share", "cancelled_share"]]
    assert found.to_numpy().tolist() == [[40, 30, 1, 0], [50, 10, 0, 0]]


@pytest.mark.parametrize(
    ("left_s", "hospital_s", "has_hospitals"), [(None, None, True), (900, None, True), (900, 1500, False)]
)
def test_where_a_transport_cannot_be_simulated_the_job_keeps_its_length(left_s, hospital_s, has_hospitals):
    rows = [(f"c{call}", f"M{call}", 0, 10, 20, 300, left_s, hospital_s, 4300) for call in range(40)]
    calls = by_call(*rows).assign(priority_rank=0)
    times = fit_service_times(Rules(), calls, 1, has_hospitals=has_hospitals)
    assert (times.mean("transport_share"), times.mean("scene_without_transport_s")) == (0, 4000)
    told = fit_service_times(Rules(transport_share=0.5), calls, 1, has_hospitals=has_hospitals)
    assert (told.mean("transport_share"), told.mean("scene_without_transport_s")) == (0.5, 900)


def test_a_wait_for_the_only_unit_is_no_dispatch_delay_and_its_turnout_is_that_of_the_road():
    rows = []
    for pair in range(40):
        at = pair * 4 * 3600
        rows.append((f"first {pair}", "M1", at, at + 60, at + 150, at + 500, None, None, at + 2000))
        rows.append(
            (f"queued {pair}", "M1", at + 1000, at + 2001, at + 2011, at + 2500, None, None, at + 3000)
        )
    spans = by_call(*rows)
    assert set(spans["dispatch_delay_s"].dropna()) == {60}
    assert (set(spans["turnout_s"].dropna()), set(spans["turnout_on_road_s"].dropna())) == ({90}, {10})


def test_units_on_jobs_agrees_with_counting():
    rng = np.random.default_rng(0)
    starts, at = rng.uniform(0, 1000, 200), rng.uniform(0, 1100, 50)
    ends = starts + rng.exponential(50, 200)
    assert list(units_on_jobs(starts, ends, at)) == [((starts < one) & (one <= ends)).sum() for one in at]


def test_times_come_from_the_config_then_the_priority_then_all_calls_then_the_default():
    ranks = np.repeat([0, 1, 2], [40, 40, 20])
    calls = pd.DataFrame(
        {"priority_rank": ranks, "turnout_s": 5.0, "dispatch_delay_s": np.array([60.0, 120, 300])[ranks]}
    )
    times = fit_service_times(Rules(turnout_s=45), calls.assign(turnout_on_road_s=9.0), 3)
    table = describe(times, ["red", "amber", "green"]).set_index("quantity")
    assert list(table.loc["dispatch_delay_s", "mean"]) == [60, 120, 132]
    assert list(table.loc[["turnout_s", "handover_s"], "mean"]) == [45] * 3 + [1200] * 3
    assert times.mean("turnout_on_road_s") == 0
    drawn = times.draw("dispatch_delay_s", np.repeat([1, 2], 500), np.random.default_rng(0))
    assert (set(drawn[:500]), set(drawn[500:])) == ({120}, {60, 120, 300})
    assert fit_service_times(Rules(use_recorded_times=False), calls, 3).mean("dispatch_delay_s") == 0


@pytest.mark.parametrize(("night", "tolerance"), [(1.0, 0.02), (1.5, 0.05)])
def test_the_delay_follows_the_time_of_day_only_where_the_records_do(night, tolerance):
    rng = np.random.default_rng(0)
    block, true = rng.integers(4, size=4000), np.array([night, 1, 1, 1])
    calls = pd.DataFrame(
        {"priority_rank": 0, "block": block, "dispatch_delay_s": rng.gamma(2, 50, 4000) * true[block]}
    )
    assert fit_service_times(Rules(), calls, 1).delay_factors == pytest.approx(
        true / true.mean(), abs=tolerance
    )
