"""The what-ifs on the small generated city, and how a study's table is shown."""

import pandas as pd
import pytest

from pipelines.cli.study import table_text
from pipelines.engine.plan import declared_stages
from warehouse.tables.study_what_ifs import STUDY_FLEET_SIZE

CHANGES = ["mean_response_change_s", "mean_response_change_low_s", "mean_response_change_high_s"]


@pytest.fixture
def study(ems, store, city, city_folder, quick_training):
    def call(name, *overrides):
        options = (f"--set={one}" for one in (f"store={store}", *quick_training, *overrides))
        return ems("study", name, "-c", city_folder, *options)

    return call


def test_each_change_moves_the_result_its_way_and_none_moves_nothing(study, published):
    hub = published("SELECT median(lon) AS lon, median(lat) AS lat FROM calls").iloc[0]
    place = f"lon = {hub['lon']}, lat = {hub['lat']}"
    worse = {
        "closed": 'close_stations = ["Station 1", "Station 2"]',
        "busier": 'demand_change = "30%"',
        "slower": "extra_handover_s = 900",
        "works": f"close_areas = [{{{place}, radius_m = 700}}]",
    }
    better = {"opened": f"open_stations = [{{{place}, units = 1}}]"}
    named = worse | better | {"same": "demand_change = 0, extra_handover_s = 0"}
    scenarios = ", ".join(f"{name} = {{{keys}}}" for name, keys in named.items())
    policies = 'studies.scenarios.policies=["gain_network", "priority_list"]'
    done = study("scenarios", f"scenarios={{{scenarios}}}", policies)
    assert done.code == 0 and "same: no change. It makes no difference." in done.out
    assert "Warning: works cuts off" in done.out

    rows = published("FROM study_scenarios").set_index("scenario")
    assert (rows.loc["same", [*CHANGES, "on_time_share_change"]] == 0).all(axis=None)
    assert (rows.loc[list(worse), CHANGES[0]] > 0).all() and (rows.loc[list(better), CHANGES[0]] < 0).all()
    as_run = rows.loc["as_is"].merge(published("FROM policy_results"), on=["policy", "fleet_size"])
    assert list(as_run["mean_response_s_x"]) == pytest.approx(list(as_run["mean_response_s_y"]))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ('scenarios.x.close_stations=["Station 99"]', "In scenarios.x: close_stations names an unknown"),
        ('scenarios.x.close_roads=["nowhere"]', "unknown road, 'nowhere'"),
        ("scenarios.x.open_stations={lon = -100.2, lat = 39.7}", "km from the connected roads"),
        ("scenarios.x.demand=0.1", "Did you mean `demand_change`?"),
        ("scenarios.as_is.extra_units=1", "another name"),
        ("studies.scenarios.ambulances=7", "trained for 6, 8"),
        ("studies.scenarios.policies=current_plan", "only these are trained"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(ems, city, city_folder, tmp_path, override, message):
    refused = ems(
        "study", "scenarios", "-c", city_folder, f"--set=store={tmp_path / 'new'}", f"--set={override}"
    )
    assert refused.code == 2 and message in refused.err
    assert not (tmp_path / "new" / "working.duckdb").exists()


def test_fleet_size_agrees_with_the_run(study, published):
    done = study("fleet_size", 'studies.fleet_size={policies = ["gain_rule", "ertm"], share = "80%"}')
    assert done.code == 0 and "To reach 80% of calls within 10 min" in done.out
    both = published("FROM study_fleet_size_curves").merge(
        published("FROM policy_results"), on=["policy", "fleet_size"]
    )
    assert len(both) >= 2
    assert list(both["on_time_share_x"]) == pytest.approx(list(both["on_time_share_y"]))
    assert published("FROM study_fleet_size")["units"].between(3, 8).all()


def test_a_new_station_helps(study, published):
    done = study(
        "new_station", 'studies.new_station={places = 1, candidates = 100, policies = ["gain_rule"]}'
    )
    assert done.code == 0 and "place 1 does best" in done.out
    assert (published("FROM study_new_station WHERE place = 1")["station_change_s"] < 0).all()


@pytest.mark.parametrize(
    "study_table",
    [stage.writes[0] for stage in declared_stages() if stage.is_study],
    ids=lambda table: table.name,
)
def test_every_study_fits_the_screen(study_table):
    samples = {"VARCHAR": ["a_long_policy_name", "other"], "BOOLEAN": [True, False]}
    rows = pd.DataFrame(
        {column.name: samples.get(column.type, [-1234.5, None]) for column in study_table.columns}
    )
    assert max(map(len, table_text(study_table, rows, 120).splitlines())) <= 120


def test_a_table_shows_intervals_and_lifts_out_what_never_varies():
    cells = [
        ["target", "ertm", True, 0.9, 540, 0.97, 29, 28, None, 0, 0, 0],
        ["target", "gain_rule", False, 0.9, 540, 0.97, 27, 27, 27, 1.5, 1.0, 2.0],
    ]
    text = table_text(STUDY_FLEET_SIZE, pd.DataFrame(cells, columns=STUDY_FLEET_SIZE.column_names), 120)
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert lines[0] == "In every row: goal=target, goal_share=0.900, within_s=540.0, floor_share=0.970."
    assert {"ertm yes 29 (28 to -) 0.0", "gain_rule no 27 1.5 ±0.5"} <= set(lines)
