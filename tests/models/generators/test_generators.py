from dataclasses import replace

import h3
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import r2_score

from ems_features.errors import InputError
from ems_features.geo import LocalPlane
from ems_features.local_time import slot_of_day, slot_starts
from ems_features.progress import silent
from ems_features.zones import zone_ids
from models.generators import demand
from models.generators import demand as gaussian_profile
from models.generators.demand import GENERATORS, calls_to_simulate
from models.generators.history import History
from models.generators.settings import DemandSettings
from models.studies.generators import score_generators

ZONE = "America/Chicago"
PLANE = LocalPlane(-87.0, 36.0)
STATIONS_X = np.array([0.0, 20_000.0])
# The clocks go forward on the third test day.
START, TEST, END = (
    pd.Timestamp(day, tz=ZONE).tz_convert("UTC") for day in ("2024-02-17", "2024-03-08", "2024-03-18")
)
TEST_SLOTS = slot_starts(TEST, END)


def true_calls(rng):
    """60 a day around the first station peaking at 23:30, and 20 around the second peaking at noon."""
    station = np.repeat([0, 1], [60 * 30, 20 * 30])
    hours = rng.integers(30, size=len(station)) * 24 + rng.normal(np.where(station, 12, 23.5), 2) % 24
    clock = pd.Timestamp("2024-02-17") + pd.to_timedelta(hours, unit="h").round("s")
    distance, bearing = rng.exponential(800, len(station)), rng.uniform(0, 2 * np.pi, len(station))
    lon, lat = PLANE.to_degrees(STATIONS_X[station] + distance * np.sin(bearing), distance * np.cos(bearing))
    return pd.DataFrame(
        {
            "call_id": [f"c{number}" for number in range(len(station))],
            "received_at": clock.tz_localize(ZONE, nonexistent="shift_forward")
            .tz_convert("UTC")
            .as_unit("us"),
            "lon": lon,
            "lat": lat,
            "zone_id": zone_ids(lon, lat, 7),
            "station": station,
            "response_s": distance / np.where((clock.hour >= 6) & (clock.hour < 18), 5, 10),
            "priority": np.where(station, "red", "green"),
            "priority_rank": 1 - station,
            "is_critical": station == 1,
        }
    ).sort_values(["received_at", "call_id"], ignore_index=True)


@pytest.fixture(scope="module")
def calls():
    return true_calls(np.random.default_rng(0))


@pytest.fixture(scope="module")
def history(calls):
    lon, lat = PLANE.to_degrees(STATIONS_X, np.zeros(2))
    return History(
        calls=calls[calls["received_at"] < TEST],
        slots=slot_starts(START, TEST),
        stations=pd.DataFrame({"lon": lon, "lat": lat}),
        zones=frozenset(h3.grid_disk(h3.latlng_to_cell(36, -87, 7), 20)),
        forecasts=pd.DataFrame([[60 / 48, 20 / 48]], index=slot_starts(START, END)),
        timezone=ZONE,
    )


def draw(history, name, scale=1.0, seed=1):
    return GENERATORS[name](history, DemandSettings())(TEST_SLOTS, scale, np.random.default_rng(seed))


@pytest.mark.parametrize("scale", [0.5, 30])
@pytest.mark.parametrize("name", GENERATORS)
def test_each_generator_gives_the_scaled_demand_within_its_days_and_repeats(history, name, scale):
    drawn, expected = draw(history, name, scale), 800 * scale
    assert abs(len(drawn) - expected) < 4 * np.sqrt(expected) + 0.03 * expected
    assert drawn["received_at"].between(TEST, END, inclusive="left").all()
    east = PLANE.to_metres(drawn["lon"], drawn["lat"])[0] > 10_000
    assert east.mean() == pytest.approx(0.25, abs=0.07)
    pd.testing.assert_frame_equal(drawn, draw(history, name, scale))


def test_gaussians_recover_a_peak_across_midnight_with_its_distances_and_speeds(history):
    fitted = gaussian_profile.fit(history)
    edges = np.arange(49) / 2
    truth = sum(np.diff(stats.norm.cdf(edges + shift, 23.5, 2)) for shift in (0, 24))
    assert r2_score(60 * truth, fitted.rates[:, 0]) > 0.95
    assert fitted.rates.sum() == pytest.approx(len(history.calls) / 20)
    assert 1 / fitted.pace[[12, 23]] == pytest.approx([5, 10], rel=1e-3)
    drawn = draw(history, "gaussian_profile", 3)
    x, y = PLANE.to_metres(drawn["lon"], drawn["lat"])
    assert (
        stats.kstest(np.hypot(x, y)[x < 10_000], "expon", args=(0, fitted.mean_distance_m[0])).pvalue > 0.01
    )


def test_no_call_is_placed_outside_the_zones(history):
    inland = replace(history, zones=frozenset(history.calls["zone_id"].value_counts().index[:6]))
    drawn = draw(inland, "gaussian_profile")
    assert set(zone_ids(drawn["lon"], drawn["lat"], 7)) <= inland.zones


def test_pooling_at_as_many_times_as_there_are_days_gives_every_call_once_on_its_own_clock(history):
    day = TEST_SLOTS[-48:]  # in summer time, unlike the training days
    drawn = demand.pooled(history)(day, 20, np.random.default_rng(0))
    like = history.calls.iloc[drawn["like"]]
    assert sorted(drawn["like"]) == list(range(len(history.calls)))
    assert list(drawn["received_at"].dt.tz_convert(ZONE).dt.time) == list(
        like["received_at"].dt.tz_convert(ZONE).dt.time
    )


def test_grid_calls_come_only_in_cells_and_hours_that_had_any(history):
    def cells(some):
        hours = slot_of_day(some["received_at"], ZONE) // 2
        return set(zip(*(history.metres(some) // 1000).T, hours, strict=True))

    drawn = draw(history, "poisson_grid", 5)
    assert cells(drawn) <= cells(history.calls)
    assert drawn["lon"].nunique() == len(drawn)


@pytest.mark.slow
def test_scores_equal_a_plain_count_and_rank_a_flat_forecast_last(history, calls):
    test = calls[calls["received_at"] >= TEST]
    rows = score_generators(history, test, TEST_SLOTS, DemandSettings(), draws=3, seed=0, progress=silent)
    by_name = {row["generator"]: row for row in rows}
    seen, trained = (
        np.bincount(slot_of_day(part["received_at"], ZONE), minlength=48) for part in (test, history.calls)
    )
    shares = [part["zone_id"].value_counts(normalize=True) for part in (test, history.calls)]
    plain = by_name["training_days"]
    assert plain["profile_r2"].value == pytest.approx(r2_score(seen / 10, trained / 20))
    assert plain["profile_correlation"].value == pytest.approx(stats.pearsonr(seen, trained).statistic)
    assert plain["misplaced_share"].value == pytest.approx(
        shares[0].sub(shares[1], fill_value=0).abs().sum() / 2
    )
    assert by_name["forecast"]["profile_r2"].high < 0.2 < 0.7 < by_name["gaussian_profile"]["profile_r2"].low


def simulated(history, calls, **settings):
    return calls_to_simulate(history, calls, TEST_SLOTS, DemandSettings(**settings), seed=0)


def test_generated_training_leaves_the_test_days_as_recorded_and_never_reads_them(history, calls):
    mixed = simulated(history, calls, training="pooled")
    is_test = mixed["received_at"] >= TEST
    assert list(mixed.loc[is_test, "call_id"]) == list(calls.loc[calls["received_at"] >= TEST, "call_id"])
    generated = mixed[~is_test]
    assert generated["response_s"].isna().all() and generated["call_id"].is_unique
    assert (
        generated["is_critical"] == (PLANE.to_metres(generated["lon"], generated["lat"])[0] > 10_000)
    ).all()
    other = simulated(history, calls.iloc[:-100], training="pooled")
    pd.testing.assert_frame_equal(other[other["received_at"] < TEST], generated)


def test_recorded_calls_are_thinned_or_topped_up(history, calls):
    fewer, more = simulated(history, calls, scale=0.5), simulated(history, calls, scale=1.5)
    assert set(fewer["call_id"]) < set(calls["call_id"]) < set(more["call_id"])
    assert [len(fewer), len(more)] == pytest.approx([1200, 3600], abs=120)
    with pytest.raises(InputError, match=r"demand\.scale = 0\.01 leaves no calls for evaluation"):
        simulated(history, calls.iloc[: len(history.calls) + 1], scale=0.01)
