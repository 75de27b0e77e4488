"""What `ems init` and `ems check` find from units' records, on services whose rules are known."""

import numpy as np
import pandas as pd
import pytest

from ems_features.recognise.priorities import Urgency, priority_order
from ems_features.recognise.units import guess_dispatch_en_route

# Each type's share of the calls, share of arrivals that transport, and minutes on a job without a transport.
# The names mislead: "Rescue" and "Contract" are the ambulances.
UNIT_TYPES = {"Rescue": (0.8, 0.7, 30), "Contract": (0.2, 0.65, 30), "Medic Car": (0.2, 0.02, 15)}
UNIT_TYPES |= {"Pump": (0.6, 0, 12), "Van": (0.12, 0.35, 15)}


def minutes(values):
    return pd.to_timedelta(np.round(np.asarray(values) * 60), unit="s")


@pytest.fixture
def export(make_calls):
    """A row per unit. Priority 3 is driven fastest, and one call in ten is a crash."""
    calls, rng = make_calls(1500), np.random.default_rng(1)
    calls = calls.assign(
        priority=rng.choice([1, 2, 3], len(calls)),
        kind=rng.choice(["Medical", "Crash"], len(calls), p=[0.9, 0.1]),
    )
    parts = []
    for name, (share, rate, job_min) in UNIT_TYPES.items():
        own = calls[rng.random(len(calls)) < share]
        drive = rng.gamma(4, 1, len(own)) * (4 - own["priority"]) ** 0.5 * (1 if rate > 0.5 else 0.5)
        on_scene, transports = own["at"] + minutes(1 + drive), rng.random(len(own)) < rate
        rows = {
            "Call Number": own.index + 5000,
            "Unit": [f"{name[0]}{number}" for number in rng.integers(6, size=len(own))],
            "Unit Type": name,
            "Call Type": own["kind"],
            "Priority": own["priority"],
            "Received": own["at"],
            "Dispatched": own["at"] + pd.Timedelta(minutes=1),
            "On Scene": on_scene,
            "At Hospital": (on_scene + pd.Timedelta(minutes=30)).where(transports),
            "Available": on_scene + minutes(np.where(transports, 60, job_min)),
        }
        parts.append(pd.DataFrame(rows).join(own[["lon", "lat"]]))
    return pd.concat(parts).sort_values("Received", kind="stable")


def warnings(found):
    return {warning["code"]: warning["message"] for warning in found["warnings"]}


@pytest.mark.slow
@pytest.mark.parametrize("column", ["Unit Type", "Klasse"])
def test_ambulances_and_priorities_are_found_by_behaviour(export, init, check, column):
    if column == "Klasse":
        export = export[export["Unit Type"] != "Van"]
    config, text, done = init(export.rename(columns={"Unit Type": column}))
    assert config["calls"]["keep"] == {column: ["Rescue", "Contract"]}
    assert (config["calls"]["priorities"], config["calls"]["critical"]) == (["3", "2", "1"], ["3"])
    evidence = f"left out: Pump, {(export['Unit Type'] == 'Pump').sum():,} rows; 0% of its arrivals transport"
    assert evidence in text
    assert evidence in done.out
    assert check()["warnings"] == []


def test_without_transports_long_jobs_and_a_name_decide(export, init):
    export = export.drop(columns="At Hospital").replace({"Rescue": "Ambulance"})
    assert init(export)[0]["calls"]["keep"] == {"Unit Type": ["Ambulance", "Contract"]}


def test_few_records_only_suggest(export, init):
    config, text, _ = init(export[:100])
    assert not config["calls"].keys() & {"keep", "priorities", "critical"}
    assert '# keep = { "Unit Type" = ["Rescue"' in text


@pytest.mark.slow
def test_wrong_settings_are_warned_of_by_check_and_run(export, init, check, ems, tmp_path):
    settings = ['calls.keep={"Call Type"=["Medical"]}', "calls.priorities=[1,2,3]"]
    init(export, *(f"--set={line}" for line in settings))
    found = warnings(check())
    assert found.keys() == {"not_ambulances", "work_left_out", "priority_order"}
    crashes = export.loc[export["Call Type"] == "Crash", "Unit Type"].value_counts()
    left_out = int(found["work_left_out"].split()[3])
    assert 0 <= left_out - crashes["Rescue"] - crashes["Contract"] <= crashes["Van"]
    printed = ems("run", "-c", tmp_path, "--select", "calls").out
    assert all(message in printed for message in found.values())
    assert "Pump" not in printed, "the config does not use the column of unit types"


@pytest.mark.slow
def test_the_roster_is_recorded_where_units_can_be_followed(make_calls, init, tmp_path):
    calls = make_calls(300).rename(columns={"at": "received_at"})
    calls = calls.assign(unit=calls.index % 15, available_at=calls["received_at"] + pd.Timedelta(minutes=40))
    in_test_days = calls["received_at"].dt.day > 21
    for rows, options, keys, words in [
        (calls, [], {"roster"}, "name one of 15 units"),
        (calls, ["--set=fleet.ambulances=[4]"], {"ambulances"}, ""),
        (calls.drop(columns="available_at"), [], {"ambulances"}, "when the unit was free again"),
        (calls.assign(unit=calls["unit"].where(in_test_days)), [], {"ambulances"}, "which unit was sent"),
    ]:
        config, text, done = init(rows, *options)
        assert config["fleet"].keys() == keys
        assert words in text
        assert words in done.out
        (tmp_path / "ems.toml").unlink()


def test_first_responders_show_without_unit_ids(export, init, check):
    init(export.drop(columns=["Unit", "Unit Type"]))
    assert "arrived first" in warnings(check())["not_ambulances"]


def timed(drive_min, calls=300, seed=0):
    rng = np.random.default_rng(seed)
    priority = np.repeat(list(drive_min), calls)
    rows = pd.DataFrame({"call_id": range(len(priority)), "priority": priority})
    start = pd.Timestamp("2024-01-01", tz="UTC")
    on_scene = start + minutes(rows["priority"].map(drive_min) * rng.gamma(4, 0.25, len(rows)))
    times = {"received_at": start, "dispatched_at": start, "en_route_at": start, "on_scene_at": on_scene}
    return Urgency(rows, rows[["call_id"]].assign(**times))


@pytest.mark.parametrize(
    ("drive_min", "calls", "order", "critical"),
    [
        ({"P1": 5, "P2": 5, "P10": 9}, 300, "P1 P2 P10", "P1"),
        ({"A": 9, "B": 6, "C": 6, "D": 6, "E": 6, "O": 9}, 300, "E D C B A O", "E D"),
        ({"A": 5, "B": 7, "C": 9, "D": 9}, 300, "A B C D", "A"),
        ({"Hot": 5, "Cold": 9}, 300, "Hot Cold", "Hot"),
        ({"1": 5, "2": 6, "3": 9}, [8, 400, 400], "1 2 3", "1 2"),
        ({"2": 9, "3": 5, "9": 5}, [300, 300, 4], "3 2 9", "3"),
        ({"26A01": 9, "09E01": 9, "31D02": 9, "10D01": 9}, 5, "09E01 10D01 31D02 26A01", "09E01 10D01 31D02"),
        ({"1": 9, "2": 5, "3": 9}, 300, None, None),
        ({"1": 5, "2": 9}, 10, None, None),
    ],
)
def test_the_order_of_priorities(drive_min, calls, order, critical):
    guesses = priority_order(list(drive_min), timed(drive_min, calls))
    assert [" ".join(guess.value) if guess.applies else None for guess in guesses.values()] == [
        order,
        critical,
    ]


def test_priorities_that_are_answered_alike_are_never_ordered():
    alike = dict.fromkeys("12345", 7)
    assert not any(timed(alike, seed=seed).faster_pairs() for seed in range(30))


@pytest.mark.parametrize(("must_return", "errors"), [(False, 0), (False, 0.02), (True, 0), (True, 0.05)])
def test_dispatch_en_route_is_told_from_returning_first(must_return, errors):
    rng, jobs = np.random.default_rng(0), 4000
    gap_min = rng.exponential(45, jobs) + must_return * rng.gamma(2, 3, jobs)
    gap_min = np.where(rng.random(jobs) < errors, rng.uniform(-3, 3, jobs), gap_min)
    dispatched = pd.Timestamp("2024-01-01", tz="UTC") + minutes(np.r_[0, np.cumsum(50 + gap_min)[:-1]])
    responses = pd.DataFrame({"call_id": range(jobs), "unit_id": "M1", "dispatched_at": dispatched})
    responses = responses.assign(
        on_scene_at=dispatched, at_hospital_at=pd.NaT, available_at=dispatched + pd.Timedelta(minutes=50)
    )
    assert guess_dispatch_en_route(responses).applies is not must_return


def test_records_that_cannot_tell_assume_dispatch_en_route_and_say_so():
    dispatched = pd.Timestamp("2024-01-01", tz="UTC") + minutes(np.arange(50) * 300)
    responses = pd.DataFrame({"call_id": range(50), "unit_id": "M1", "dispatched_at": dispatched}).assign(
        on_scene_at=dispatched, at_hospital_at=pd.NaT, available_at=dispatched + pd.Timedelta(minutes=50)
    )
    guess = guess_dispatch_en_route(responses)
    assert guess.applies and not guess.evidence


def test_san_francisco(real_data, ems, check, tmp_path):
    done = ems("init", tmp_path, "--calls", real_data / "san_francisco" / "calls.csv")
    for line in ('{ "Unit Type" = ["MEDIC", "PRIVATE"] }', '["3", "2"]', "rules.dispatch_en_route = true"):
        assert line in done.out
    assert check()["warnings"] == []
