"""Published calls outlive their files, and a run that would lose some is blocked."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from pipelines.archive.excerpting import replaced_by
from pipelines.orchestration.runner import run_pipeline
from tests.pipelines.unattended.conftest import Region

pytestmark = pytest.mark.usefixtures("without_dagster")


def day(number, count=3, prefix="c"):
    return [
        f"{prefix}{number}-{n},M1,2024-03-{number:02} {8 + n // 6}:{n % 6}5,-86.7,36.1" for n in range(count)
    ]


def days_of(region):
    return dict(
        region.query("SELECT day(timezone('America/Chicago', received_at)), count(*) FROM calls GROUP BY 1")
    )


@pytest.fixture
def week(region, run_calls):
    """Monday the 4th lives only in the archive."""
    (region.exports / "2024-03-01.csv").unlink()
    region.export("mon.csv", *day(4))
    region.export("tue.csv", *day(5))
    run_calls()
    (region.exports / "mon.csv").unlink()
    region.export("wed.csv", *day(6))
    assert run_calls().code == 0
    return region


@pytest.mark.slow
def test_a_copied_project_keeps_all_even_once_every_file_has_been_rotated(week, ems, tmp_path):
    moved = Region(tmp_path / "copy")
    shutil.copytree(week.store, moved.store, symlinks=True)
    moved.export("thu.csv", *day(7))
    assert ems("run", "-c", moved.folder, "--select=calls", "--set=calls.path=calls/*.csv").code == 0
    assert days_of(moved) == {4: 3, 5: 3, 6: 3, 7: 3}


@pytest.mark.slow
def test_history_follows_the_exports_to_a_new_folder_once_the_old_is_empty(week, run_calls):
    for file in week.exports.iterdir():
        file.unlink()
    week.exports = week.folder / "incoming"
    week.exports.mkdir()
    week.export("thu.csv", *day(7))
    assert run_calls("calls.path=incoming").code == 0
    assert days_of(week) == {4: 3, 5: 3, 6: 3, 7: 3}


@pytest.mark.slow
def test_a_path_that_leaves_files_out_drops_their_rows_until_it_takes_them_in_again(week, run_calls):
    (week.folder / "sample").mkdir()
    shutil.copy(week.exports / "wed.csv", week.folder / "sample" / "other.csv")
    with (week.folder / "sample" / "other.csv").open("a") as file:
        file.write(day(9)[0] + "\n")
    for path, left in (("calls/wed.csv", {6: 3}), ("sample", {6: 3, 9: 1})):
        assert "6 calls that were published" in run_calls(f"calls.path={path}").out
        assert days_of(week) == left
        assert run_calls("calls.path=**/???.csv", f"store={week.store}").code == 0
        run_calls()
        assert days_of(week) == {4: 3, 5: 3, 6: 3}


@pytest.mark.slow
def test_a_new_file_under_an_old_name_replaces_only_its_days(week, run_calls):
    week.export("mon.csv", *day(11), *day(12))
    run_calls()
    week.export("mon.csv", *day(12, 2), *day(18))
    run_calls()
    assert days_of(week) == {4: 3, 5: 3, 6: 3, 11: 3, 12: 2, 18: 3}
    assert week.query("SELECT file, rows_read FROM ingest_counts WHERE file LIKE 'mon%' ORDER BY 1") == [
        ("mon.csv", 5),
        ("mon.csv (version 1)", 3),
        ("mon.csv (version 2)", 3),
    ]
    assert not run_calls().computed
    run_calls("calls.overwritten_files=drop")
    assert days_of(week) == {5: 3, 6: 3, 12: 2, 18: 3}


@pytest.mark.slow
def test_one_file_that_holds_a_rolling_window_keeps_all_and_stores_each_row_once(region, run_calls):
    times = pd.date_range("2024-03-01 06:00", periods=60, freq="2h")
    rows = [f"c{n},M1,{time},-86.7,36.1" for n, time in enumerate(times)]
    for first in (0, 12, 13, 36):
        region.export("all.csv", *rows[first : first + 24])
        assert run_calls("calls.path=calls/all.csv").code == 0
    assert region.query("SELECT sum(rows_read), sum(rows_kept) FROM ingest_counts") == [(60, 60)]
    assert len(list((region.store / "archive" / "calls").iterdir())) == 4


@pytest.mark.parametrize(
    ("old", "new", "left"),
    [
        ([8, 10, 12], [10], []),
        ([8, 10, 12], [14], []),
        ([8, 32, 34, 36], [33], [8]),
        ([8, 10, 32, 34], [8, 10, 34, 56], []),
        ([6, 20, 26, 29], [30, 44, 50], [6, 20, 26, 29]),
        ([6, 26, 30, 44, 50], [30, 44, 50, 70], [6, 26]),
        ([8, 10, 12, 14, 16], [9, 32, 34], [8, 10, 12, 14, 16]),
        ([8, 9], [14, 15], [8, 9]),
        ([6, 20, 25, 27, 29], [25, 30, 44, 50], [6, 20, 25, 27, 29]),
        ([6, 20, 25, 29], [28, 30, 44, 50], [6, 20, 25, 29]),
        ([6, 20, 25, 29, 9000], [30, 44, 50], [6, 20, 25, 29, 9000]),
        ([-9000, 8, 10, 12], [8, 9, 10, 12], []),
    ],
    ids=[
        "shorter",
        "other rows",
        "second day",
        "cumulative",
        "next window",
        "rolling",
        "late row",
        "afternoon",
        "open call",
        "buffered fix",
        "stray date",
        "mended date",
    ],
)
def test_which_hours_of_an_overwritten_file_stay(old, new, left):
    old_times, new_times = (np.datetime64("2024-03-01", "us") + np.array(own, "m8[h]") for own in (old, new))
    replaced = replaced_by(old_times, new_times, "UTC")
    assert list(np.array(old)[~replaced.holds(old_times)] if replaced else old) == list(left)


@pytest.mark.slow
def test_an_overwritten_trace_keeps_its_days_and_its_vehicle(ems, region):
    (folder := region.folder / "gps").mkdir()
    for days in ([1, 2], [2, 3]):
        fixes = (f"2024-03-0{number} 10:0{n}:00,-86.7,36.1\n" for number in days for n in range(4))
        (folder / "M7.csv").write_text("time,lon,lat\n" + "".join(fixes))
        assert ems("run", "-c", region.folder, "--select=gps_fixes", "--set=gps.path=gps").code == 0
    assert region.query("SELECT vehicle_id, count(*) FROM gps_fixes GROUP BY 1") == [("M7", 12)]


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["truncated", "deleted", "whole archive deleted"])
def test_a_damaged_copy_is_refused_until_it_is_put_back_or_forgotten(week, run_calls, ems, harm):
    [copy] = week.store.glob("archive/calls/*/mon.csv")
    if harm == "truncated":
        copy.write_bytes(copy.read_bytes()[:-40])
    else:
        shutil.rmtree(copy.parent if harm == "deleted" else week.store / "archive")
    refused = run_calls("calls.keep={unit_id = ['M1']}")
    assert refused.code == 2 and "copy of mon.csv" in refused.err and "ems store restore" in refused.err
    assert days_of(week) == {4: 3, 5: 3, 6: 3}
    if harm == "deleted":
        assert ems("store", "forget", "calls", "mon.csv", "-c", week.folder).code == 0
    else:
        week.export("mon.csv", *day(4))
    assert run_calls().code == 0
    assert (4 in days_of(week)) == (harm != "deleted")
    assert ems("store", "verify", "-c", week.folder).code == 0


@pytest.mark.slow
def test_an_export_that_lacks_most_of_its_day_or_is_cut_off_is_no_correction(region, run_calls):
    region.export("day.csv", *day(4, 60))
    run_calls()
    whole = (region.exports / "day.csv").read_text()
    (region.exports / "day.csv").write_text(whole[:-100])
    assert "day.csv is cut off" in run_calls().err
    assert "day.csv is cut off" in run_calls("calls.overwritten_files=drop").err
    region.export("day.csv", *day(4, 10))
    refused = run_calls()
    assert refused.code == 2 and "50 calls that were published, of 2024-03-04, would be lost" in refused.err
    assert "would be lost" in run_calls("calls.encoding=utf-8").err
    (region.exports / "day.csv").unlink()
    assert run_calls().code == 0 and days_of(region)[4] == 60
    region.export("day.csv", *day(4, 10))
    assert run_calls("checks.max_lost_rows=50").code == 0 and days_of(region)[4] == 10


@pytest.mark.slow
def test_calls_that_new_roads_do_not_reach_block_the_run_and_a_setting_does_not(region, run_calls):
    def lay_road(lon):
        line = {"type": "LineString", "coordinates": [[lon, 36.1], [lon + 0.01, 36.11]]}
        features = [{"type": "Feature", "properties": {}, "geometry": line}]
        (region.folder / "roads.geojson").write_text(
            json.dumps({"type": "FeatureCollection", "features": features})
        )

    lay_road(-86.75)
    run_calls("roads.path=roads.geojson")
    lay_road(-86.53)
    region.export("next.csv", "n,M1,2024-03-02 10:00,-86.53,36.1")
    refused = run_calls("roads.path=roads.geojson", "calls.critical=[]")
    assert refused.code == 2 and "No setting has changed" in refused.err and region.call_count() == 10
    assert "were dropped" in run_calls("roads.path=roads.geojson", "calls.max_off_road_m=19000").out
    assert region.call_count() < 10


@pytest.mark.slow
def test_a_demo_with_another_seed_keeps_nothing_of_the_earlier_city(ems, tmp_path, monkeypatch):
    def generate(folder, seed):
        (folder / "ems.toml").write_text('timezone = "UTC"\n[calls]\npath = "calls.csv"\n')
        (folder / "calls.csv").write_text("\n".join(["call_id,unit_id,received_at,lon,lat", *day(seed), ""]))

    monkeypatch.setattr("pipelines.cli.demo.generate_city", generate)
    monkeypatch.setattr(
        "pipelines.cli.demo.run_and_summarise", lambda file, _: run_pipeline(file.load(), ["calls"])
    )
    for seed in (4, 5):
        assert ems("demo", tmp_path, f"--seed={seed}").code == 0
    assert days_of(Region(tmp_path)) == {5: 3}


@pytest.mark.slow
def test_fixes_are_guarded_too(ems, region):
    def run(count):
        fixes = (f"M1,2024-03-01 10:{n:02}:00,-86.7,36.1\n" for n in range(count))
        (region.folder / "gps.csv").write_text("unit,time,lon,lat\n" + "".join(fixes))
        return ems("run", "-c", region.folder, "--select=gps_fixes", "--set=gps.path=gps.csv")

    assert run(60).code == run(58).code == 0
    assert "48 fixes that were published" in run(10).err


@pytest.mark.slow
def test_an_archive_of_used_columns_gives_the_same_calls(region, run_calls):
    rows = [f"2024-03-02 10:00,-86.7,36.1,{kind},{name}" for kind, name in ("mA", "mB", "mB", "fC")]
    (region.exports / "2024-03-01.csv").unlink()
    (region.exports / "a.csv").write_text(
        "\n".join(["received_at,lon,lat,kind,Patient", *(f"{row}canary" for row in rows), ""])
    )
    keep = "calls.keep={kind = ['m']}"
    run_calls(keep)
    whole = region.query("FROM calls"), region.query("SELECT * EXCLUDE notes FROM ingest_counts")
    assert len(whole[0]) == 2 and b"canary" in region.stored_bytes()
    (region.exports / "a.csv").unlink()
    run_calls(keep, "storage.archive=used_columns")
    shutil.rmtree(region.store / "cache")
    (region.store / "working.duckdb").unlink()
    assert run_calls(keep, "storage.archive=used_columns").computed == {"calls"}
    assert (region.query("FROM calls"), region.query("SELECT * EXCLUDE notes FROM ingest_counts")) == whole
    assert b"canary" not in region.stored_bytes()
