import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env

import ems
from warehouse.store import Store
from warehouse.tables.policies import POLICY_COMPARISONS, POLICY_RESULTS

MANUAL = (Path(__file__).parents[2] / "docs" / "python.md").read_text()


def first_open(view):
    return view.open_stations[0]


@pytest.fixture(scope="module")
def region(city_store, city_folder, quick_training):
    return {"config": city_folder, "overrides": quick_training}


@pytest.fixture
def example(region, monkeypatch):
    """Runs an example of the manual in the city's folder, as if its config held the quick training."""
    from pipelines.config.file import ConfigFile

    locate = ConfigFile.locate
    monkeypatch.setattr(ConfigFile, "locate", lambda path, _: locate(path, region["overrides"]))
    monkeypatch.delenv("EMS_CONFIG", raising=False)
    monkeypatch.chdir(region["config"])

    def run(number):
        names = {}
        exec(re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)[number], names)
        return names

    return run


def test_the_manual_lists_exactly_the_public_names():
    assert sorted(re.findall(r"^\| `ems\.(\w+)`", MANUAL, re.MULTILINE)) == dir(ems)
    assert all(getattr(ems, name).__name__ == name for name in ems.__all__)


def test_names_load_on_use_and_a_shadowing_package_is_named(tmp_path):
    (tmp_path / "models.py").touch()
    code = "import sys, ems; assert 'numpy' not in sys.modules; ems.make_env"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert "Your `models`" in done.stderr


@pytest.mark.parametrize(("program", "is_traceback"), [("Scripts/ems.exe", False), ("analysis.py", True)])
def test_windows_is_refused_with_the_remedy(program, is_traceback):
    code = f"import sys, pathlib; sys.platform, sys.argv = 'win32', [{program!r}]; import ems"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 1
    assert "Install it inside WSL" in done.stderr
    assert ("Traceback" in done.stderr) == is_traceback


def test_least_ambulances_in_python_gives_exactly_the_built_in_results(example, city_store):
    names = example(0)
    results, comparisons = names["results"], names["comparisons"]
    assert list(results) == list(POLICY_RESULTS.column_names)
    unshared = ["policy", "is_baseline", "kind", "training_objective_s", "training_rank", "is_recommended"]
    own, built_in = (
        results[results["policy"] == name].drop(columns=unshared).reset_index(drop=True)
        for name in ("emptiest", "least_ambulances")
    )
    assert len(own) == city_store.read(POLICY_RESULTS)["fleet_size"].nunique()
    pd.testing.assert_frame_equal(own, built_in, check_exact=True)
    changes = comparisons[comparisons["reference_policy"] == "least_ambulances"].filter(like="change")
    assert len(changes) == len(own)
    assert (changes == 0).all(axis=None)

    best = comparisons[comparisons["is_best_baseline"]].reset_index(drop=True)
    published = city_store.read(
        POLICY_COMPARISONS, where="policy = 'least_ambulances' AND reference = 'best_baseline'"
    )
    shared = ["reference_policy", *changes]
    pd.testing.assert_frame_equal(best[shared], published[shared], check_dtype=False)


def test_the_environment_example_runs_and_passes_the_checker(example):
    names = example(1)
    calls = -names["total_reward"] * 600 / names["info"]["mean_response_s"]
    assert calls == pytest.approx(200)
    check_env(names["env"], skip_render_check=True)


def test_only_the_published_snapshot_is_read(region, city_store, tmp_path):
    shutil.copyfile(city_store.folder / "ems.duckdb", tmp_path / "ems.duckdb")
    env = ems.make_env(region["config"], overrides=[*region["overrides"], f"store={tmp_path}"], days="test")
    assert env.observation_space.contains(env.reset(seed=0)[0])
    assert [path.name for path in tmp_path.iterdir()] == ["ems.duckdb"]


@pytest.mark.slow
def test_missing_tables_are_refused(city, city_folder, tmp_path):
    with pytest.raises(ems.InputError, match="Nothing is published"):
        ems.make_env(city_folder, overrides=[f"store={tmp_path}"])
    Store(tmp_path).prepare()
    Store(tmp_path).publish()
    with pytest.raises(ems.InputError, match=r"lacks .*policy_results.*ems run"):
        ems.evaluate_policy(first_open, city_folder, overrides=[f"store={tmp_path}"])
    (tmp_path / "ems.toml").write_text('timezone = "UTC"')
    with pytest.raises(ems.InputError, match=r"config lacks .*\[stations\]"):
        ems.make_env(tmp_path)


def test_other_rules_than_the_published_are_named_and_not_applied(region):
    with pytest.warns(UserWarning, match="used with its own: rules.move_up = false"):
        env = ems.make_env(region["config"], overrides=[*region["overrides"], "rules.move_up=true"])
    assert env.action_space.n == len(env.station_ids)


def test_raw_files_out_of_reach_only_warn(region):
    with pytest.warns(UserWarning, match="settings of calls have changed"):
        ems.make_env(region["config"], overrides=[*region["overrides"], "calls.path=gone.csv"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "least_ambulances"}, "name of a built-in"),
        ({"fleet_size": 999}, "the config's fleets are"),
        ({"move_up": lambda view: None}, "allow no move-ups"),
        ({"overrides": "rules.move_up=true"}, "must be a list"),
    ],
)
def test_wrong_arguments_are_explained(region, options, message):
    with pytest.raises(ems.InputError, match=message):
        ems.evaluate_policy(first_open, **region | options)
