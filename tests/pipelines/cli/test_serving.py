"""Answers after an upgrade, a daily job, a selection and an erasure."""

import json
import shutil
from datetime import UTC, datetime
from pathlib import Path

import duckdb
import pandas as pd
import pytest

import ems as api
from pipelines.serving.published import PublishedModel
from warehouse.tables.policies import POLICY_RESULTS

ANSWERS = json.loads((Path(__file__).parents[2] / "released" / "answers.json").read_text())
"""What the last release said from the store of the fixture `released`."""
FIRST_TEST_DAY = "2024-03-12T00:00:00-05:00"


def emptiest(view):
    return min(view.open_stations, key=lambda s: (view.stations[s].posted, view.unit.drive_s[s]))


def scores(answer):
    return {station["station_id"]: station["score"] for station in answer["placements"][0]["stations"]}


def snapshots(store):
    return sorted(file.name for file in (store / "snapshots").glob("*.duckdb"))


@pytest.fixture
def route(ems, tmp_path):
    def call(by, *options):
        (tmp_path / "pairs.csv").write_text(ANSWERS["pairs"])
        done = ems("route", f"--pairs={tmp_path}/pairs.csv", f"--by={by}", *options)
        assert done.code == 0, done.err
        return done

    return call


def assert_answers_as_released(project, route):
    for policy, expected in ANSWERS["advice"].items():
        answer = api.recommend(ANSWERS["state"], project, policy=None if policy == "default" else policy)
        assert answer["policy"]["name"] == expected["name"]
        assert list(scores(answer)) == [station for station, _ in expected["scores"]], policy
        assert scores(answer) == pytest.approx(dict(expected["scores"]), rel=1e-6), policy
    for by, expected in ANSWERS["routes"].items():
        assert route(by, "-c", project).out == expected
    rows = pd.DataFrame(ANSWERS["features"])[["station_id", "time"]]
    features = api.get_features(rows, project)
    assert json.loads(features.to_json(orient="records", date_format="iso")) == ANSWERS["features"]
    return answer


def assert_compared_fairly(project, **options):
    """The built-in `least_ambulances` is the same rule, so in a fair comparison nothing differs."""
    with pytest.warns(UserWarning) as caught:
        results, comparisons = api.evaluate_policy(emptiest, project, fleet_size=6, **options)
    twin = comparisons[comparisons["reference_policy"] == "least_ambulances"]
    assert len(twin) == 1 and (twin.filter(like="change") == 0).all(axis=None)
    assert comparisons["is_best_baseline"].sum() == results["is_recommended"].sum() == 1
    assert list(results) == POLICY_RESULTS.column_names
    return results, " ".join(str(warning.message) for warning in caught)


@pytest.mark.slow
def test_the_last_releases_store_answers_as_it_did_and_says_its_age(released, route, ems, tmp_path):
    before = (released / "store" / "ems.duckdb").read_bytes()
    answer = assert_answers_as_released(released, route)
    days = (datetime.now(UTC) - datetime.fromisoformat(FIRST_TEST_DAY)).days
    assert (answer["model"]["learned_until"], answer["model"]["age_days"]) == (FIRST_TEST_DAY, days)
    assert [note for note in answer["notes"] if "`ems run`" in note] == [
        "The model was built by another version of ems-features. `ems run` builds it with this one."
    ]
    results, said = assert_compared_fairly(released)
    assert "replayed beside yours" in said and results.attrs["model"] == answer["model"]

    (tmp_path / "state.json").write_text(json.dumps(ANSWERS["state"]))
    assert (
        f"until 2024-03-12 00:00, {days:,} days ago"
        in ems("recommend", tmp_path / "state.json", "-c", released).out
    )
    assert "road_priorities: from traces until 2024-03-07 23:52" in route("priority", "-c", released).err
    pd.DataFrame(ANSWERS["features"])[["station_id", "time"]].to_csv(tmp_path / "rows.csv", index=False)
    done = ems("features", f"--at={tmp_path}/rows.csv", f"--output={tmp_path}/out.csv", "-c", released)
    assert "Latest travel features: from data until 2024-03-07 23:52" in done.err
    assert (released / "store" / "ems.duckdb").read_bytes() == before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .* features lack")
def test_selections_that_change_its_inputs_leave_a_model_answering(released, route, ems):
    store = released / "store"
    [whole] = snapshots(store)
    roads = json.loads((released / "roads.geojson").read_text())
    for _ in range(2):
        # Every segment gets another number, which the old speeds and priorities do not know.
        roads["features"].pop(0)
        (released / "roads.geojson").write_text(json.dumps(roads))
        done = ems("run", "-c", released, "--select=road_segments", "--set=rules.target_s=300")
        assert done.computed == {"roads", "road_segments"}, done.err
    assert snapshots(store) == [whole, (store / "ems.duckdb").resolve().name]
    assert "its models give the answers" in done.out

    answer = assert_answers_as_released(released, route)
    assert answer["snapshot"] == whole
    assert f"earlier snapshot {whole}" in " ".join(answer["notes"])
    assert "settings of roads have changed" in route("fastest", "-c", released).err

    (store / "snapshots" / whole).unlink()
    done = ems("recommend", "--example", "-c", released)
    assert done.code == 2 and "no earlier snapshot will do" in done.err


def test_a_model_keeps_the_settings_that_it_was_trained_under(released):
    overrides = ["fleet.capacity=1", "demand.scale=3", "timezone=Asia/Tokyo"]
    answer = api.recommend(ANSWERS["state"], released, overrides=overrides, policy="gain_rule")
    assert scores(answer) == pytest.approx(dict(ANSWERS["advice"]["gain_rule"]["scores"]))
    assert 'timezone = "America/Chicago", fleet.capacity = null, demand.scale = 1' in " ".join(
        answer["notes"]
    )


def test_a_layout_that_cannot_be_read_is_named(released):
    with duckdb.connect((released / "store" / "ems.duckdb").resolve()) as connection:
        connection.execute("ALTER TABLE policies RENAME weights TO numbers")
    with pytest.raises(api.InputError, match=r"(?s)cannot read the model.*ems run.*weights"):
        api.recommend(ANSWERS["state"], released)


def erase(project, ems, before):
    assert ems("store", "erase", f"--before={before}", "-c", project).code == 0


@pytest.mark.slow
def test_erasing_some_calls_leaves_the_rest_to_answer_from(released, ems):
    erase(released, ems, "2024-03-06")
    answer = api.recommend(ANSWERS["state"], released, policy="dmexclp")
    assert scores(answer) == pytest.approx(dict(ANSWERS["advice"]["dmexclp"]["scores"]), rel=0.2)
    assert_compared_fairly(released)


@pytest.mark.slow
def test_advice_outlasts_every_call_that_it_was_trained_on(released, ems, route):
    erase(released, ems, "2025-01-01")
    for policy in ANSWERS["advice"].keys() - {"default"}:
        answer = api.recommend(ANSWERS["state"], released, policy=policy)
        expected = dict(ANSWERS["advice"][policy]["scores"])
        assert scores(answer) == pytest.approx(expected, rel=0.05), policy
        assert answer["placements"][0]["station_id"] == next(iter(expected)), policy
        assert "centre of its zone" in answer["notes"][-1]
    assert route("priority", "-c", released).out == ANSWERS["routes"]["priority"]
    with pytest.raises(api.InputError, match="have been erased"):
        api.evaluate_policy(emptiest, released)


def test_replaying_the_published_policies_gives_their_published_figures(
    city_store, city_folder, quick_training, monkeypatch
):
    options = {"overrides": quick_training, "fleet_size": 6}
    stored = api.evaluate_policy(emptiest, city_folder, **options)
    monkeypatch.setattr(PublishedModel, "is_reproducible", lambda *_: False)
    with pytest.warns(UserWarning, match="replayed beside yours"):
        replayed = api.evaluate_policy(emptiest, city_folder, **options)
    for theirs, ours in zip(stored, replayed, strict=True):
        pd.testing.assert_frame_equal(theirs, ours, check_dtype=False)


def test_everything_answers_after_a_daily_job_and_then_a_selection(
    ems, route, store, published, city_folder, quick_training, tmp_path
):
    fixes, calls = pd.read_parquet(city_folder / "gps.parquet"), tmp_path / "calls.csv"
    fixes[fixes["time"] < fixes["time"].quantile(0.99)].to_parquet(tmp_path / "gps.parquet")
    shutil.copy(city_folder / "calls.csv", calls)
    overrides = [*quick_training, f"store={store}", f"calls.path={calls}", "keep_snapshots=1"]
    before = route("priority", "-c", city_folder, *(f"--set={key}" for key in overrides))
    overrides += [f"gps.path={tmp_path}/gps.parquet"]
    options = ["-c", city_folder, *(f"--set={key}" for key in overrides)]
    assert ems("run", "--job=daily", *options).code == 0
    assert "road_priorities" in set(published("FROM table_versions WHERE is_held")["table_name"])
    [daily] = snapshots(store)

    def ages(done):
        return dict(line.split(": ", 1) for line in done.err.splitlines() if line.startswith("Model"))

    after = route("priority", *options)
    assert ages(after)["Model road_priorities"] == ages(before)["Model road_priorities"]
    assert ages(after)["Model road_speeds"] != ages(before)["Model road_speeds"]
    assert "replayed beside yours" in assert_compared_fairly(city_folder, overrides=overrides)[1]
    state = json.loads(ems("recommend", "--example", *options).out)
    held = api.recommend(state, city_folder, overrides=overrides)

    assert ems("run", "--select=arrival_forecasts", *options, "--set=evaluation.seed=5").code == 0
    answer = api.recommend(state, city_folder, overrides=overrides)
    assert (answer["snapshot"], answer["policy"], answer["model"]) == (daily, held["policy"], held["model"])
    local = datetime.fromisoformat(state["time"])
    slot = local.weekday() * 48 + local.hour * 2 + local.minute // 30
    latest = published(f"FROM forecast_model WHERE week_slot = {slot}")
    expected = [
        {row["station_id"]: row["expected_calls"] for row in one["placements"][0]["stations"]}
        for one in (answer, held)
    ]
    assert (
        expected[0] == dict(zip(latest["station_id"], latest["expected_calls"], strict=True)) != expected[1]
    )
    assert route("priority", *options).out == after.out

    assert ems("run", *options).code == 0
    assert snapshots(store) == [api.recommend(state, city_folder, overrides=overrides)["snapshot"]]


def test_a_held_model_dates_from_the_daily_job_that_trained_it(
    ems, route, store, published, city_folder, quick_training, tmp_path
):
    overrides = [*quick_training, f"store={store}", "rules.target_s=420"]

    def run_daily():
        options = ["-c", city_folder, *(f"--set={key}" for key in overrides)]
        done = ems("run", "--job=daily", *options)
        assert done.code == 0, done.err
        return done.computed, options

    assert "policies" in run_daily()[0]
    pd.read_csv(city_folder / "calls.csv", dtype=str)[:-20].to_csv(tmp_path / "calls.csv", index=False)
    fixes = pd.read_parquet(city_folder / "gps.parquet")
    fixes[fixes["time"] < fixes["time"].quantile(0.99)].to_parquet(tmp_path / "gps.parquet")
    overrides += [f"calls.path={tmp_path}/calls.csv", f"gps.path={tmp_path}/gps.parquet"]
    computed, options = run_daily()
    assert not {"policies", "road_priorities"} & computed
    assert {"policies", "road_priorities"} <= set(published("FROM table_versions WHERE is_held")["stage"])

    runs = published("SELECT published_at FROM runs WHERE job <> 'selection' ORDER BY snapshot")
    *_, retrained_at, trained_at, _ = runs["published_at"].dt.tz_convert("America/Chicago").dt.floor("s")
    state = json.loads(ems("recommend", "--example", *options).out)
    assert api.recommend(state, city_folder, overrides=overrides)["model"]["up_to_date_at"] == (
        trained_at.isoformat()
    )
    # The target does not shape the roads' model, which the first daily job therefore kept.
    [line] = [line for line in route("priority", *options).err.splitlines() if "road_priorities:" in line]
    assert f"last up to date on {retrained_at:%Y-%m-%d %H:%M}" in line
