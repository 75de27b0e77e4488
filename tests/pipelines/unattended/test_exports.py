"""Late, corrected, repeated and removed exports of calls."""

import json
import shutil
from hashlib import sha256

import numpy as np
import pytest

from ems_features.ingest.settings import CallSettings
from ems_features.ingest.sources.calls import read_calls

pytestmark = pytest.mark.slow

CALLS = "SELECT call_id, strftime(timezone('America/Chicago', received_at), '%d %H:%M'), lon FROM calls"


def test_repeats_double_nothing_and_the_later_file_corrects_the_earlier(region, run_calls):
    region.export("2024-03-01.csv", "a,M1,2024-03-01 10:00,-86.7,36.1", "b,M1,2024-03-01 11:00,-86.7,36.1")
    run_calls()
    region.export("2024-03-02.csv", "b,M1,2024-03-01 11:30,-86.9,36.1", "c,M1,2024-03-02 09:00,-86.7,36.1")
    region.export("2024-03-01 (copy).csv", "a,M1,2024-03-01 10:00,-86.7,36.1")
    run_calls()
    assert sorted(region.query(CALLS)) == [
        ("a", "01 10:00", -86.7),
        ("b", "01 11:30", -86.9),
        ("c", "02 09:00", -86.7),
    ]
    assert region.query("SELECT sum(rows_read), sum(rows_kept), sum(rows_merged) FROM ingest_counts") == [
        (5, 3, 2)
    ]


def test_any_overlapping_exports_give_the_calls_of_one_whole_export(region):
    def read():
        found = read_calls(CallSettings(path=region.exports), timezone="America/Chicago").table
        return [table.to_csv() for table in found]

    rng = np.random.default_rng(0)
    for has_ids in (True, False) * 3:
        rows = [
            f"{f'c{n}' * has_ids},M{unit},2024-03-{1 + n // 10:02} {n % 10 + 10}:00,-86.{n + 100},36.1"
            for n in range(40)
            for unit in range(rng.integers(1, 3))
        ]
        for file in region.exports.iterdir():
            file.unlink()
        region.export("all.csv", *rows)
        whole = read()
        (region.exports / "all.csv").unlink()
        for day in range(1, 5):
            days = tuple(f"03-{number:02} " for number in range(day - rng.integers(3), day + 1))
            region.export(f"{rng.random()}.csv", *(row for row in rows if any(d in row for d in days)))
        assert read() == whole


def test_a_removed_file_keeps_its_rows_until_the_user_says_otherwise(region, run_calls):
    region.export_day(1)
    run_calls()
    (region.exports / "2024-03-01.csv").unlink()
    region.export_day(2)
    assert "1 removed or overwritten files, such as 2024-03-01.csv" in run_calls().out
    assert region.call_count() == 30
    assert "10 calls that were published" in run_calls("calls.removed_files=drop").out
    assert region.call_count() == 20


def test_each_snapshot_is_tied_to_its_files_and_config(region, run_calls):
    first = (region.exports / "2024-03-01.csv").read_bytes()
    run_calls()
    region.export("2024-03-01.csv", "a,M1,2024-03-01 10:00,-86.7,36.1")
    run_calls("name=Elsewhere")
    [old, new] = region.query("SELECT snapshot, input_hashes, config, code_version FROM runs ORDER BY 1")
    assert new[0] == region.link.resolve().name
    assert json.loads(old[1])["calls"] != json.loads(new[1])["calls"]
    assert [json.loads(run[2])["name"] for run in (old, new)] == ["Region", "Elsewhere"]
    assert old[3] == new[3]
    assert region.query("SELECT sha256, first_snapshot, replaced_in FROM source_files ORDER BY 2") == [
        (sha256(first).hexdigest(), old[0], new[0]),
        (sha256((region.exports / "2024-03-01.csv").read_bytes()).hexdigest(), new[0], None),
    ]


def test_history_outlives_the_working_database_and_comes_back_from_a_backup(region, run_calls, tmp_path):
    run_calls()
    (region.store / "working.duckdb").unlink()
    region.export_day(1)
    run_calls()
    assert len(region.query("FROM runs")) == 2

    lost = region.store.rename(tmp_path / "lost")
    shutil.copytree(lost / "archive", region.store / "archive")
    shutil.copyfile(lost / "ems.duckdb", region.store / "working.duckdb")
    (region.exports / "2024-03-01.csv").unlink()
    run_calls()
    assert (len(region.query("FROM runs")), region.call_count()) == (3, 20)
