"""The two jobs, and what starts them."""

import shutil

import pytest

from pipelines.config.file import ConfigFile
from pipelines.engine.plan import Plan
from pipelines.orchestration.triggers import reason_to_wait, schedules

MODELS = {"evaluation_days", "policies", "policy_results"}


def test_the_daily_job_leaves_the_models_while_they_fit_together(
    ems, run, store, published, city_folder, quick_training, tmp_path
):
    path = shutil.copy(city_folder / "calls.csv", tmp_path / "calls.csv")
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:200] + lines[240:]))
    results, calls = published("FROM policy_results"), len(published("FROM calls"))
    options = [f"--set={key}" for key in (f"store={store}", f"calls.path={path}", *quick_training)]

    daily = ems("run", "-c", city_folder, "--job=daily", *options)
    assert {"calls", "arrival_counts"} <= daily.computed
    assert not daily.computed & MODELS
    assert "Models and their scores are as last trained" in daily.out
    assert len(published("FROM calls")) < calls
    assert published("FROM policy_results").equals(results)
    assert published("FROM table_versions WHERE is_stale AND NOT is_held").empty

    # The lost rows change the forecast, and the policies that were trained on the old one cannot stand.
    assert run(f"calls.path={path}", select=["forecast_model"]).computed >= {"forecast_model"}
    assert "policy_results" in ems("run", "-c", city_folder, "--job=daily", *options).computed
    assert published("SELECT job FROM runs ORDER BY snapshot")["job"].tolist()[:2] == ["retrain", "daily"]


def test_schedules_keep_the_regions_time_and_can_be_turned_off(region):
    [daily] = schedules(ConfigFile.locate(region.folder, ['schedule.retrain=""']).load())
    assert (daily.job_name, daily.execution_timezone) == ("daily", "America/Chicago")


@pytest.mark.slow
def test_the_sensor_asks_once_for_each_finished_change(region, run_calls):
    config, cursor = ConfigFile.locate(region.folder).load(), {}

    def tick(now_s):
        nonlocal cursor
        reason, cursor = reason_to_wait(Plan(config), cursor, now_s)
        return reason

    run_calls()
    tick(0)
    assert tick(30) == "The files are those already published."
    with (region.exports / "late.csv").open("w") as upload:
        assert "settle" in tick(40)
        assert "settle" in tick(50)
        assert "still being written" in tick(70)
        upload.write("call_id,received_at,lon,lat\nz,2024-03-02 10:00,-86.7,36.1\n")
    assert "settle" in tick(80)
    assert tick(100) is None
    assert tick(130) == "No file has changed."
