import io
import json
import re
import shutil
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ems as api
from models.policies.registry import METHODS
from models.recommend.advice import advise
from models.recommend.policies import Policies
from models.recommend.state import read_state
from models.simulator.draws import draw_calls
from models.simulator.roster import Roster, Shift
from models.simulator.simulation import simulate
from pipelines.config.file import ConfigFile
from pipelines.serving import recommend as loading
from pipelines.serving.published import load_published_service, open_model
from pipelines.stages.shared.router import load_router
from pipelines.stages.shared.stored_policies import read_parameters
from tests.models.live_replay import follow_advice
from warehouse.tables.demand import ARRIVAL_FORECASTS, FORECAST_MODEL
from warehouse.tables.inputs import HOSPITALS, STATIONS
from warehouse.tables.network import TRAVEL_TIMES
from warehouse.tables.policies import POLICIES, POLICY_RESULTS, SIMULATED_CALLS, SIMULATED_MOVES

ADVISING = sorted(set(METHODS) - {"random", "current_plan", "as_recorded"})


@pytest.fixture(scope="module")
def config_file(city_store, city_folder, quick_training):
    return ConfigFile.locate(city_folder, quick_training)


@pytest.fixture(scope="module")
def recommend(config_file):
    return lambda state, **options: api.recommend(
        state, config_file.path, overrides=config_file.overrides, **options
    )


@pytest.fixture(scope="module")
def loaded(config_file):
    return loading.Recommender(config_file)._current()


@pytest.fixture(scope="module")
def service(config_file):
    return load_published_service(config_file.load())


@pytest.fixture(scope="module")
def fitted(city_store):
    return read_parameters(city_store.read(POLICIES))


@pytest.fixture
def state(loaded, service):
    """Free, on scene, to a station, to a hospital, at a hospital and at a station, on the first test day."""
    return loading.example_state(loaded.region, service.split.test_start + timedelta(hours=9.2), None)


@pytest.fixture
def under(loaded, service, fitted, city_store):
    """The service and a way to ask it, with the stored weights but other rules or another fleet."""

    def change(capacity=None, roster=None, **rules):
        world = replace(service.world, rules=service.world.rules.model_copy(update=rules))
        if capacity:
            world = replace(world, fleet=replace(world.fleet, capacity=np.array(capacity, dtype=np.int32)))
        changed = replace(service, world=replace(world, fleet=replace(world.fleet, roster=roster)))
        policies = Policies(
            changed.training(), fitted, city_store.read(POLICY_RESULTS, where="fleet_size = 8")
        )
        region = replace(loaded.region, world=changed.world, policies=policies)
        return changed, lambda state, policy=None: advise(
            read_state(state), region, loaded.outlook, policy=policy, snapshot=""
        )

    return change


def replayed(service, fitted, name, recommend):
    """Asserts that a test day goes under the advice just as under the compiled policy."""
    policy = METHODS[name].build(service.training(), 8, fitted[name, 8])
    sites = service.world.sites_between(*service.test_day_edges_s[:2])
    calls = draw_calls(service.world, sites, np.random.default_rng(0))
    advised, followed = follow_advice(service, calls, policy, lambda state: recommend(state, policy=name))
    assert (
        advised.postings.tolist()
        == simulate(service.world, calls, policy, logs_postings=True).postings.tolist()
    )
    return followed


@pytest.mark.parametrize("name", ADVISING)
def test_the_advice_places_units_as_the_simulator_does(service, fitted, recommend, name):
    assert replayed(service, fitted, name, recommend)["placements"] > 60


@pytest.mark.parametrize("en_route", [False, True])
@pytest.mark.parametrize("name", ["compliance_table", "gain_rule", "gain_network"])
def test_the_advice_moves_units_as_the_simulator_does(under, fitted, name, en_route):
    service, ask = under(capacity=[3, 2, 2, 2, 2], move_up=True, dispatch_en_route=en_route)
    assert replayed(service, fitted, name, ask)["move_ups"] > 5


@pytest.mark.parametrize("name", ["ertm", "gain_network"])
def test_the_advice_is_the_simulators_under_a_roster(under, fitted, loaded, service, name):
    hours = [("06:00", "18:00"), ("07:00", "22:00"), ("17:00", "08:00"), ("00:00", "24:00")]
    shifts = [Shift(start=start, end=end, station="", units=2) for start, end in hours]
    first_day = service.split.train_start.tz_convert(loaded.region.zone).date()
    roster = Roster.lay_out(
        shifts, range(4), timezone=loaded.region.zone.key, first_day=first_day, day_count=20
    )
    rostered, ask = under(capacity=[2] * 5, roster=roster, move_up=True)
    assert replayed(rostered, fitted, name, ask)["placements"] > 60


def test_drives_are_the_routers_from_any_place(loaded, config_file, city_store):
    config, drives, rng = config_file.load(), loaded.region.drives, np.random.default_rng(0)
    with open_model(config, [TRAVEL_TIMES]) as published:
        router, _ = load_router(published.run, config.travel)
    facilities = pd.concat([city_store.read(STATIONS), city_store.read(HOSPITALS)])
    anywhere = rng.uniform(drives.bounds[:2] - 0.01, drives.bounds[2:] + 0.01, (300, 2))
    lon, lat = np.vstack([anywhere, drives.junctions(100), facilities[["lon", "lat"]]]).T.copy()
    for period in range(router.period_count):
        expected_s = router.matrix(
            router.snap(lon, lat), router.snap(facilities.lon, facilities.lat), period=period
        )
        assert drives.to_facilities_s(drives.doors(lon, lat), period) == pytest.approx(expected_s, abs=1e-3)


@pytest.mark.parametrize(("more", "size"), [(0, 6), (2, 8), (30, 8)])
def test_the_default_is_the_recommended_at_the_nearest_size(recommend, state, city_store, more, size):
    state["units"] += [state["units"][-1] | {"unit_id": number} for number in range(more)]
    state["units"] += [{"unit_id": f"off {number}", "status": "off_duty"} for number in range(3)]
    results = city_store.read(POLICY_RESULTS, where="fleet_size = ?", values=[size])
    answer = recommend(state)
    assert answer["policy"]["fleet_size"] == size
    assert answer["policy"]["name"] == results.loc[results["is_recommended"], "policy"].item()
    assert any("36 units on duty" in note for note in answer["notes"]) == (more == 30)


def test_coverage_is_right_for_more_units_than_were_evaluated(recommend, state, loaded, fitted):
    idle = [
        {"unit_id": n, "status": "at_station", "station_id": loaded.region.stations.ids[n % 5]}
        for n in range(60)
    ]
    [placement] = recommend(state | {"units": [state["units"][0], *idle]}, policy="dmexclp")["placements"]
    training, parameters = loaded.region.policies.training, fitted["dmexclp", 8]
    covers, busy = training.zone_drive_s <= parameters["radius_s"], parameters["busy_fraction"]
    added = (training.zone_demand * (1 - busy) * busy ** (12 * covers.sum(axis=1))) @ covers
    assert [station["score"] for station in placement["stations"]] == pytest.approx(
        sorted(added)[::-1], rel=1e-9, abs=0
    )


def test_each_free_unit_allows_for_those_before_and_for_full_stations(under, state):
    _, ask = under(capacity=[1, 1, 1, 1, 4])
    units = [state["units"][0] | {"unit_id": number} for number in range(9)]
    placements = ask(state | {"units": units[:8]}, "least_ambulances")["placements"]
    assert len({placement["station_id"] for placement in placements[:5]}) == 5
    assert [len(placements[-1][key]) for key in ("stations", "full_stations")] == [1, 4]
    with pytest.raises(api.InputError, match=r"units\[8\]` is free, but every station is full"):
        ask(state | {"units": units})


def test_move_ups_keep_to_the_budget_the_rest_and_the_queue(under, state):
    _, ask = under(move_up=True)
    crowded = state | {"units": [state["units"][-1] | {"unit_id": number} for number in range(6)]}
    [move] = ask(crowded, "gain_rule")["move_ups"]
    assert (move["origin"]["posted"], move["destination"]["posted"]) == (6, 0)
    assert move["destination"]["gain_s"] > move["origin"]["gain_s"] > 0
    answer = ask(crowded | {"moves_left": 2.5}, "gain_rule")
    assert (len(answer["move_ups"]), answer["moves_left"], answer["placements"]) == (2, 0.5, [])
    tired = [unit | {"moved_at": state["time"]} for unit in crowded["units"]]
    for change, note in (({"units": tired}, "no move-up"), ({"waiting_calls": 1}, "calls wait")):
        answer = ask(crowded | change, "gain_rule")
        assert not answer["move_ups"]
        assert note in answer["notes"][-1]


def test_a_driving_unit_is_moved_from_where_it_is(under, state):
    _, ask = under(move_up=True)
    units = [state["units"][2] | {"unit_id": number} for number in range(6)]
    [move] = ask(state | {"units": units}, "gain_rule")["move_ups"]
    free = {"unit_id": 0, "status": "free", "lon": units[0]["lon"], "lat": units[0]["lat"]}
    drives_s = {
        row["name"]: row["drive_s"]
        for row in ask(state | {"units": [free]}, "gain_rule")["placements"][0]["stations"]
    }
    assert move["destination"]["drive_s"] == drives_s[move["destination"]["name"]]
    answer = ask(state | {"units": [unit | {"lon": None, "lat": None} for unit in units]}, "gain_rule")
    assert not answer["move_ups"]
    assert "no lon and lat: 0, 1" in " ".join(answer["notes"])


def test_a_hospital_and_the_arrival_there_default_from_the_place(recommend, state, city_store, loaded):
    shortest_drive = timedelta(seconds=loaded.region.rules.transport_fixed_s)
    hospital = city_store.read(HOSPITALS).iloc[1]
    named = {
        "unit_id": "T",
        "status": "to_hospital",
        "hospital_id": hospital["name"],
        "arrives_at": datetime.fromisoformat(state["time"]) + shortest_drive,
    }
    placed = {"unit_id": "T", "status": "to_hospital", "lon": hospital["lon"], "lat": hospital["lat"]}
    first, second, neither = (
        recommend(state | {"units": [state["units"][0], unit]}, policy="score_network")
        for unit in (named, placed, {"unit_id": "T", "status": "on_scene"})
    )
    scores = [[row["score"] for row in one["placements"][0]["stations"]] for one in (first, second, neither)]
    assert scores[0] == pytest.approx(scores[1], abs=1e-7) != scores[2]


def test_forecasts_are_as_issued_and_after_that_the_usual_week(recommend, state, city_store, service, loaded):
    def expected(answer):
        return {row["station_id"]: row["expected_calls"] for row in answer["placements"][0]["stations"]}

    answer = recommend(state)
    slot_start = service.split.test_start + timedelta(hours=9)
    issued = city_store.read(ARRIVAL_FORECASTS, where="slot_start = ?", values=[slot_start])
    assert answer["forecasts"][0]["source"] == "arrival_forecasts"
    assert expected(answer) == dict(zip(issued.station_id, issued.expected_calls, strict=True))

    tuesday = pd.Timestamp("2041-07-02 17:45", tz=loaded.region.zone)
    answer = recommend({"time": tuesday.tz_convert("Asia/Kathmandu"), "units": state["units"][:1]})
    week = city_store.read(FORECAST_MODEL, where="week_slot = 48 + 35")
    assert (answer["time"], answer["forecasts"][0]["source"]) == (tuesday.isoformat(), "forecast_model")
    assert expected(answer) == dict(zip(week.station_id, week.expected_calls, strict=True))
    assert "knows no call after" in answer["notes"][-1]


@pytest.mark.parametrize(
    ("unit", "change", "message"),
    [
        (5, {"station_id": "Nowhere"}, "`units[5].station_id` = 'Nowhere' is unknown"),
        (5, {"station_id": None}, "`units[5].station_id` is missing"),
        (1, {"station_id": "any"}, "`units[1].station_id` is not for a unit that is on_scene"),
        (3, {"hospital_id": 7}, "`units[3].hospital_id` = 7 is unknown"),
        (3, {"hospital_id": None}, "`units[3].hospital_id` is missing"),
        (2, {"status": "idle"}, "`units[2].status` = 'idle': Input should be 'free'"),
        (1, {"unit_id": "M1"}, "`units[1].unit_id` = 'M1' is that of units[0]"),
        (1, {"unit_id": True}, "`units[1].unit_id` = True"),
        (0, {"lon": float("nan")}, "`units[0].lon` = nan: Input should be a finite"),
        (0, {"lat": "12.5"}, "`units[0].lat` = '12.5'"),
        (0, {"lat": -122.4}, "not swapped"),
        (0, {"lat": None}, "`units[0].lat` is missing"),
        (0, {"lon": None, "lat": None}, "A free unit needs"),
        (1, {"lon": 100, "lat": 0}, "`units[1].lon` = 100.0 with lat = 0.0 is far outside"),
        (0, {"long": 1}, "`units[0].long` is an unknown key. Did you mean `lon`?"),
        (0, {"drive_s": {}}, "`units[0].drive_s` lacks 5"),
        (0, {"home_station_id": None}, "`units[0].home_station_id` is missing"),
        (4, {"since": "2150-01-01T00:00Z"}, "`units[4].since` is"),
        (3, {"arrives_at": "1999-01-01T00:00Z"}, "`units[3].arrives_at` is"),
        (None, {"time": "2024-05-01T10:00"}, "`time` = '2024-05-01T10:00': a time needs its offset"),
        (None, {"time": 1714557600}, "`time` = 1714557600: that is not a time"),
        (None, {"time": "0001-01-01T00:00Z"}, "the year must be"),
        (None, {"time": pd.NaT}, "`time` = NaT"),
        (None, {"units": []}, "`units`: List should have at least 1"),
        (None, {"units": ["M1"]}, "`units[0]` must be an object"),
        (None, {"units": [{"unit_id": 1, "status": "off_duty"}]}, "no unit on duty"),
        (None, {"moves_left": -1}, "`moves_left` = -1"),
    ],
)
def test_a_bad_state_is_refused_by_its_field(recommend, state, unit, change, message):
    (state if unit is None else state["units"][unit]).update(change)
    with pytest.raises(api.InputError, match=re.escape(message)):
        recommend(state, policy="ertm")


def test_a_swapped_place_is_recognised(recommend, state):
    unit = state["units"][0]
    unit["lon"], unit["lat"] = unit["lat"], unit["lon"]
    with pytest.raises(api.InputError, match=r"units\[0\]\.l.*swapped"):
        recommend(state)


@pytest.mark.parametrize(
    ("name", "message"),
    [("random", "by chance"), ("current_plan", "fleet.current_plan"), ("best", "has compliance")],
)
def test_a_policy_that_cannot_advise_is_refused(recommend, state, name, message):
    with pytest.raises(api.InputError, match=message):
        recommend(state, policy=name)


def test_the_command_takes_its_own_example(ems, recommend, config_file, tmp_path, monkeypatch):
    options = ["-c", config_file.path, *(f"--set={override}" for override in config_file.overrides)]
    example = ems("recommend", "--example", *options).out
    (tmp_path / "state.json").write_text(example, encoding="utf-16")
    answer = json.loads(ems("recommend", tmp_path / "state.json", "--format=json", *options).out)
    assert answer == recommend(json.loads(example))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(example.encode())))
    text = ems("recommend", "-", "--top=2", *options).out
    assert text.startswith(f"Send M1 to {answer['placements'][0]['stations'][0]['name']}.\n")
    assert "And 3 more" in text


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "Cannot read"), ("{", "line 1"), ('{"units": [], "units": []}', "twice"), ("[]", "an object")],
)
def test_a_bad_file_is_refused(ems, tmp_path, content, message):
    if content:
        (tmp_path / "state.json").write_text(content)
    found = ems("recommend", tmp_path / "state.json")
    assert (found.code, found.out) == (2, "")
    assert message in found.err


def test_a_running_process_follows_the_daily_job(ems, store, config_file, state, tmp_path, monkeypatch):
    calls = shutil.copy(config_file.path.with_name("calls.csv"), tmp_path)
    overrides = [*config_file.overrides, f"store={store}", f"calls.path={calls}"]
    before = api.recommend(state, config_file.path, overrides=overrides)
    Path(calls).write_text("".join(Path(calls).read_text().splitlines(keepends=True)[:-40]))
    assert (
        "calls have changed"
        in loading.Recommender(ConfigFile(config_file.path, tuple(overrides)))._current().notes[0]
    )
    daily = ems("run", "--job=daily", "-c", config_file.path, *(f"--set={key}" for key in overrides))
    assert "Models and their scores are as last trained" in daily.out

    fresh = loading.Recommender(ConfigFile(config_file.path, tuple(overrides))).recommend(
        read_state(state), None
    )
    monkeypatch.delattr(loading, "_load_region")
    after = api.recommend(state, config_file.path, overrides=overrides)
    assert after["snapshot"] == fresh["snapshot"] > before["snapshot"]
    assert after["placements"] == fresh["placements"] == before["placements"]


def test_the_manuals_examples_run(state, config_file, monkeypatch, tmp_path, capsys):
    manual = (Path(__file__).parents[3] / "docs" / "recommend.md").read_text()
    read_state(json.loads(re.findall(r"```json\n(.*?)```", manual, re.DOTALL)[0]))
    monkeypatch.setattr(ConfigFile, "locate", lambda *_: config_file)
    monkeypatch.chdir(tmp_path)
    Path("state.json").write_text(json.dumps(state))
    exec(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[0])
    assert capsys.readouterr().out.startswith("M1 station:")


def test_the_stored_moves_follow_the_stored_calls(city_store):
    calls, moves = city_store.read(SIMULATED_CALLS, where="replication = 0"), city_store.read(SIMULATED_MOVES)
    keys = ["policy", "fleet_size", "unit_id"]
    after = calls.merge(moves, how="left", left_on=[*keys, "available_at"], right_on=[*keys, "decided_at"])
    assert list(after["station_id"].fillna("")) == list(after["posted_station_id"].fillna(""))
    starts = moves[moves["kind"] == "start"].groupby(keys[:2]).size()
    assert list(starts) == list(starts.index.get_level_values("fleet_size"))


def test_a_plans_figures_are_not_claimed_for_other_homes(recommend, loaded, service):
    state = loading.example_state(loaded.region, service.split.test_start + timedelta(hours=9.2), "ertm")
    assert "do not apply" not in " ".join(recommend(state, policy="ertm")["notes"])
    crowded = [unit | {"home_station_id": state["units"][0]["home_station_id"]} for unit in state["units"]]
    assert "do not apply" in " ".join(recommend(state | {"units": crowded}, policy="ertm")["notes"])
