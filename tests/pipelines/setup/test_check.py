import numpy as np
import pandas as pd
import pytest

from ems_features.ingest.settings import CallSettings
from ems_features.ingest.sources.calls import read_calls
from pipelines.checks.plausibility import call_concerns, misplaced_night
from pipelines.config.file import ConfigFile

CONFIG = """
timezone = "America/Denver"
calls = { path = "calls.csv" }
evaluation = { train_days = 5, test_days = 2 }
"""
SETTINGS = CallSettings(path="calls.csv")


@pytest.fixture
def write(tmp_path):
    def call(calls):
        (tmp_path / "ems.toml").write_text(CONFIG)
        calls.rename(columns={"at": "received_at"}).to_csv(tmp_path / "calls.csv", index=False)

    return call


def warnings(found):
    return {warning["code"]: warning["message"] for warning in found["warnings"]}


def test_sound_calls_are_described_and_nothing_is_written(make_calls, write, check, ems, tmp_path):
    calls = make_calls(1000)
    calls.loc[4, ["lon", "lat"]] = 0
    write(calls)
    found = check()
    assert found["warnings"] == []
    own = found["inputs"]["calls"]
    assert (own["rows_read"], own["rows_kept"], own["rows_rejected"]) == (1000, 999, 1)
    assert own["rejects"][0]["examples"][0]["line"] == 6
    text = ems("check", "-c", tmp_path).out
    assert "calls.csv, line 6" in text
    assert "2024-03-14" in text
    assert sorted(path.name for path in tmp_path.iterdir()) == ["calls.csv", "ems.toml"]


@pytest.mark.parametrize(
    ("shift_h", "label", "remedy"),
    [(0, "Z", "calls.ignore_offsets = true"), (6, "", 'calls.timezone = "UTC"')],
)
def test_a_wrong_zone_is_named_with_the_setting_that_mends_it(
    shift_h, label, remedy, make_calls, write, check
):
    calls = make_calls(1000)
    write(calls.assign(at=(calls["at"] + pd.Timedelta(hours=shift_h)).astype(str) + label))
    assert remedy in warnings(check())["time_zone"]
    assert "time_zone" not in warnings(check(remedy.replace(" ", "")))


def test_few_calls_or_part_of_a_day_raise_no_false_alarm(make_calls):
    alarms = 0
    for seed in range(40):
        times = make_calls(300, 1 + seed % 4, seed=seed)["at"].dt.tz_localize("UTC")
        for part in (times, times[:100], times[150:], times[40:120]):
            assert misplaced_night(part, "UTC", SETTINGS) is None
        flat = make_calls(300, seed=seed, rhythm=np.ones(24))["at"].dt.tz_localize("UTC")
        alarms += misplaced_night(flat, "UTC", SETTINGS) is not None
    assert alarms <= 1


@pytest.mark.parametrize(
    ("code", "spoil"),
    [
        ("one_spot", lambda calls: calls.assign(lon=calls["lon"].mask(calls.index % 8 == 0, -105), lat=39.7)),
        ("missing_days", lambda calls: calls[calls["at"].dt.day != 15]),
        ("thin_days", lambda calls: calls[(calls["at"].dt.day != 20) | (calls["at"].dt.hour < 3)]),
        ("many_rejects", lambda calls: calls.assign(lon=calls["lon"].mask(calls.index % 10 == 0))),
        ("repeated_calls", lambda calls: pd.concat([calls.assign(unit="A"), calls.assign(unit="B")])),
        ("response_times", lambda calls: calls.assign(on_scene=calls["at"] + pd.Timedelta(hours=6))),
        ("split", lambda calls: calls[calls["at"].dt.day < 17]),
    ],
)
def test_each_fault_has_its_warning(code, spoil, make_calls, write, check):
    write(spoil(make_calls(1000)))
    assert list(warnings(check())) == [code]


def test_rejects_that_would_stop_a_run_exit_2(make_calls, write, check):
    calls = make_calls(1000)
    write(calls.assign(lon=calls["lon"].mask(calls.index % 2 == 0)))
    assert "500 of 1,000" in warnings(check(code=2))["many_rejects"]
    check("checks.max_rejected_share=0.6")


def test_places_far_from_the_roads_and_each_other(make_calls, write, check, tmp_path):
    write(make_calls(1000))
    (tmp_path / "stations.csv").write_text("name,lon,lat\nFar,-104,39.74\n")
    (tmp_path / "roads.csv").write_text('id,wkt\n1,"LINESTRING (-105 39.74, -104.96 39.74)"\n')
    assert list(warnings(check("stations.path=stations.csv"))) == ["far_from_stations"]
    assert list(warnings(check("roads.path=roads.csv"))) == ["far_from_roads"]
    assert (
        "Far" in check("roads.path=roads.csv", "stations.path=stations.csv", code=2)["warnings"][0]["message"]
    )


@pytest.mark.slow
def test_a_run_repeats_each_warning_once_even_with_nothing_to_do(make_calls, write, check, ems, tmp_path):
    calls = make_calls(1000)
    calls = calls.assign(at=calls["at"] + pd.Timedelta(hours=7), lon=calls["lon"].mask(calls.index % 10 == 0))
    write(calls[calls["at"].dt.day != 15])
    expected = warnings(check())
    assert expected.keys() == {"time_zone", "many_rejects", "missing_days"}
    for _ in range(2):
        printed = ems("run", "-c", tmp_path, "--select", "calls").out
        assert [printed.count(message) for message in expected.values()] == [1] * len(expected)


@pytest.mark.parametrize("city", ["nashville", "san_francisco"])
def test_real_calls_keep_a_usual_rhythm(city, real_data):
    config = ConfigFile.locate(real_data / city).load()
    calls = read_calls(config.calls, timezone=config.timezone).table.calls
    assert call_concerns(calls, config.timezone, config.calls) == []
    assert "ignore_offsets" in misplaced_night(
        calls["received_at"] - pd.Timedelta(hours=6), config.timezone, SETTINGS
    )
