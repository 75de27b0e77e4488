"""`ems study critical_care` on the small generated city."""

from types import SimpleNamespace

import pandas as pd
import pytest

from ems_features.errors import InputError
from models.studies.critical_care.settings import CriticalCareSettings
from pipelines.stages.studies.critical_care import _check_calls, _posts

BASELINES = {"random", "nearest_station", "least_ambulances", "mclp", "mexclp", "ertm", "dmexclp"}
OTHERS = {"gain_rule", "gain_rule_move_up", "score_network", "score_network_plain", "recorded"}
SMALL = (
    "studies.critical_care={episodes = 2, windows = 2, rollouts = 2, checkpoints = 1, "
    "checkpoint_windows = 2, tick_s = 7200, call_scales = [2]}"
)


@pytest.fixture
def study(ems, store, city_folder, quick_training):
    def call(*overrides):
        options = (f"--set={one}" for one in (f"store={store}", *quick_training, SMALL, *overrides))
        return ems("study", "critical_care", "-c", city_folder, *options)

    return call


def test_every_method_meets_the_critical_calls_of_the_test_days(study, published):
    found = study()
    assert found.code == 0 and "another fleet's" in found.out
    rows = published("FROM study_critical_care")
    methods, ablated, busier = (
        rows[rows["experiment"] == name].set_index("method") for name in ("methods", "factors", "volume")
    )
    assert set(methods.index) == BASELINES | OTHERS == {*busier.index, "recorded"}
    assert ablated["factors"].nunique() == 4 and (ablated["reference"] == "score_network").all()

    critical = published(
        "SELECT recorded_response_s FROM calls WHERE is_critical "
        "AND call_id IN (SELECT call_id FROM simulated_calls)"
    )["recorded_response_s"]
    cars = methods.drop("recorded")
    assert (cars["calls"] == len(critical)).all() and (busier["calls"] > 1.3 * len(critical)).all()
    assert methods.loc["recorded", "mean_response_s"] == pytest.approx(critical.mean())
    mean_s = cars["mean_response_s"]
    assert list(cars["mean_response_change_s"]) == pytest.approx(list(mean_s - mean_s[list(BASELINES)].min()))
    assert list(cars["change_from_random_s"]) == pytest.approx(list(mean_s - mean_s["random"]))
    assert (cars.loc[list(BASELINES), "moves_per_call"] == 0).all()

    hours = published("FROM study_critical_care_hours WHERE method = 'score_network'")
    by_hour_s = (hours["mean_response_s"] * hours["calls_per_hour"]).sum() / hours["calls_per_hour"].sum()
    assert by_hour_s == pytest.approx(mean_s["score_network"])
    for table in ("weights", "curves"):
        query = f"SELECT DISTINCT method, factors FROM study_critical_care_{table} WHERE method LIKE 'score%'"
        assert len(published(query)) == 6


@pytest.mark.parametrize(
    ("override", "advice"),
    [
        ("calls.critical=[]", "under [calls], such as critical ="),
        ("fleet.critical_care=[]", "under [fleet], such as critical_care ="),
    ],
)
def test_a_missing_setting_is_named(study, override, advice):
    refused = study(override)
    assert refused.code == 2 and advice in refused.err


def test_with_no_critical_call_the_codes_in_use_are_listed():
    calls = pd.DataFrame({"received_at": [1, 2, 3, 4], "priority": ["A", "B", "B", "E"]})
    split = SimpleNamespace(in_training=lambda at: at < 4, in_test=lambda at: at >= 4)
    with pytest.raises(InputError, match=r"training days is critical.*calls\.critical.*: B, A\."):
        _check_calls(None, SimpleNamespace(calls=calls, split=split), calls[3:])


def test_posts_are_given_by_name_or_id():
    stations = pd.DataFrame({"station_id": ["a", "b", "c"], "name": ["North", "Hill", "South"]})
    assert list(_posts(None, stations, CriticalCareSettings(stations=["South", "a"]))) == [True, False, True]
    with pytest.raises(InputError, match=r"critical_care\.stations names an unknown station, 'Atlantis'"):
        _posts(None, stations, CriticalCareSettings(stations=["Atlantis"]))
