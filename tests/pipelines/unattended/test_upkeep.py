"""`ems store`: verifying, backing up, restoring and erasing."""

import shutil

import duckdb
import pandas as pd
import pytest

from tests.pipelines.unattended.processes import Command

pytestmark = pytest.mark.usefixtures("without_dagster")

SECRET = "SECRET-77,M1,2024-03-02 10:17:31,-86.712345,36.154321"


@pytest.fixture
def care(ems, region):
    return lambda *arguments: ems("store", *arguments, "-c", region.folder)


@pytest.fixture
def years(region, run_calls):
    """Three snapshots with the secret call, in a file that is still there and in one that is not."""
    region.export("gone.csv", SECRET, "a,M1,2024-03-02 11:00,-86.7,36.1")
    region.export(
        "here.csv", SECRET.replace("M1", "M2"), "SECRET-77,M3,soon,0,0", "b,M1,2024-03-02 12:00,-86.7,36.1"
    )
    run_calls()
    (region.exports / "gone.csv").unlink()
    for day in (2, 3):
        region.export_day(day)
        assert run_calls().code == 0
    assert b"SECRET-77" in region.stored_bytes() and region.call_count() == 33
    return region


def spoil(path):
    """Flip a bit every few thousand bytes beyond a database's header."""
    content = bytearray(path.read_bytes())
    start = min(len(content) // 2, 20_000)
    content[start::4099] = bytes(byte ^ 1 for byte in content[start::4099])
    path.write_bytes(content)


@pytest.mark.slow
def test_an_erased_call_leaves_every_byte_and_stays_out(years, care, run_calls):
    with duckdb.connect(years.link) as client:
        client.execute("CREATE TABLE mine AS SELECT call_id, lon FROM calls")
        assert "Close it" in care("erase", "SECRET-77").err
    assert "no call 'SECRET-7'" in care("erase", "SECRET-77", "SECRET-7").err and years.call_count() == 33

    assert "Published calls erased: 1." in care("erase", "SECRET-77").out
    assert years.query("SELECT count(*) FROM mine") == [(32,)]
    assert len(list(years.store.glob("snapshots/*.duckdb"))) == 3
    for _ in range(2):
        stored = years.stored_bytes()
        assert b"SECRET" not in stored and b"86.712345" not in stored and b"10:17:31" not in stored
        years.export("again.csv", SECRET.replace("03-02", "03-03"))
        assert run_calls().code == 0 and years.call_count() == 32
    counted = "SELECT sum(rows_read), sum(rows_kept), sum(rows_filtered) FROM ingest_counts"
    assert years.query(counted) == [(36, 32, 4)]
    assert care("verify").code == 0


@pytest.mark.slow
def test_erasing_before_a_date_takes_late_deliveries_too(years, care, run_calls):
    assert "Published calls erased: 13." in care("erase", "--before=2024-03-03").out
    years.export(
        "late.csv", "SECRET-78,M1,2024-03-02 23:59,-86.7,36.1", "kept,M1,2024-03-03 00:00,-86.7,36.1"
    )
    run_calls()
    assert years.call_count() == 21 and b"SECRET" not in years.stored_bytes()
    assert "in the future" in care("erase", "--before=2999-01-01").err


@pytest.mark.slow
@pytest.mark.parametrize("ids", ["restart daily", "none"])
def test_erasing_takes_just_the_call_that_is_meant(region, care, run_calls, ids):
    rows = [
        f"{n if ids != 'none' else ''},M1,2024-03-0{day} 1{n}:00,-86.{day}{n},36.1"
        for day in (1, 2, 3)
        for n in (1, 2)
    ]
    region.export("2024-03-01.csv", *rows)
    run_calls()
    [(meant,)] = region.query("SELECT call_id FROM calls WHERE lon = -86.21")
    assert care("erase", meant).code == 0
    assert run_calls().code == 0
    assert ("--reused-ids" in care("erase", meant).err) == (ids != "none")
    assert sorted(lon for (lon,) in region.query("SELECT lon FROM calls")) == [
        -86.32,
        -86.31,
        -86.22,
        -86.12,
        -86.11,
    ]


def test_a_call_is_erased_from_a_parquet_file_s_dictionary_and_a_filtered_row_too(region, care, run_calls):
    calls = pd.DataFrame(
        {"call_id": ["SECRET", "b"], "unit_id": ["E1", "M1"], "received_at": "2024-03-02 10:00"}
    )
    calls.assign(lon=-86.7, lat=36.1).astype({"call_id": "category"}).to_parquet(region.exports / "x.parquet")
    run_calls("calls.keep={unit_id = ['M1']}")
    assert b"SECRET" in region.stored_bytes()
    assert care("erase", "SECRET").code == run_calls().code == 0
    assert b"SECRET" not in region.stored_bytes() and region.call_count() == 11


@pytest.mark.slow
def test_the_next_run_finishes_an_erasure_that_was_killed(years, care, run_calls):
    killed = Command(
        "store", "erase", "SECRET-77", "-c", years.folder, killed_after=["pipelines.upkeep.erase.rewrite"]
    )
    assert killed.wait() == -9
    assert "erasure was cut short" in care("verify").err
    assert run_calls().code == 0
    assert b"SECRET" not in years.stored_bytes()


@pytest.mark.slow
def test_verify_names_each_damaged_file_and_restore_mends_it(years, care, run_calls, tmp_path):
    assert care("backup", backup := tmp_path / "backup").code == 0
    assert backup.stat().st_mode & 0o077 == 0 and "not empty" in care("backup", backup).err
    years.export_day(4)
    run_calls()
    [copy] = years.store.glob("archive/calls/*/gone.csv")
    for path in (copy, years.store / "working.duckdb"):
        spoil(path)
    found = care("verify")
    assert found.code == 2 and "gone.csv" in found.err and "working.duckdb is damaged" in found.err
    assert "not backed up" in care("backup", tmp_path / "other").err
    assert "Archived files restored: 1." in care("restore", backup).out
    assert care("verify").code == run_calls().code == 0 and years.call_count() == 43

    spoil(years.link.resolve())
    assert "ems.duckdb, and run `ems run`" in care("verify").err
    assert "loses nothing" in care("restore", backup).err


@pytest.mark.slow
def test_a_lost_archive_comes_back_without_what_was_erased_and_with_what_came_later(
    years, care, run_calls, tmp_path
):
    care("backup", backup := tmp_path / "backup")
    care("erase", "SECRET-77")
    years.export_day(4)
    run_calls()
    (years.exports / "2024-03-05.csv").unlink()
    for excerpt in years.store.glob("archive/calls/*/*.excerpt"):
        spoil(excerpt)
    (years.store / "archive" / "erasures.json").unlink()
    (years.store / "archive" / "manifest.json").write_text("{")
    assert care("restore", backup).code == run_calls().code == 0
    assert years.call_count() == 42 and b"SECRET" not in years.stored_bytes()


@pytest.mark.slow
def test_a_restored_store_has_its_history_and_keeps_later_erasures(years, care, run_calls, tmp_path):
    care("backup", backup := tmp_path / "backup")
    care("erase", "SECRET-77")
    shutil.rmtree(years.store / "snapshots")
    (years.store / "working.duckdb").unlink()
    assert care("restore", backup).code == 0
    assert years.call_count() == 32 and b"SECRET" not in years.stored_bytes()

    shutil.rmtree(years.store)
    assert care("restore", backup).code == 0
    assert not run_calls().computed
    assert (years.call_count(), len(years.query("FROM runs"))) == (33, 3)

    spoil(next(backup.glob("archive/calls/*/here.csv")))
    assert "nothing was restored" in care("restore", backup).err
