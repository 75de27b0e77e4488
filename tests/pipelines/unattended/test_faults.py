"""Killed runs, full disks and runs at once, in real processes."""

import signal

import dagster as dg
import pytest

from tests.pipelines.unattended.processes import Command
from warehouse.snapshots import open_published
from warehouse.tables import standing_tables

KILLED = -signal.SIGKILL
INSIDE_A_WRITE = "warehouse.store.write_build"


def start(region, **fault):
    return Command("run", "-c", region.folder, "--select=calls", **fault)


def assert_completes(command):
    assert command.wait() == 0, command.output


def test_runs_killed_in_each_stage_in_turn_end_with_the_tables_of_one_whole_run(
    city_store, city_folder, quick_training, tmp_path
):
    run = ["run", "-c", city_folder, *(f"--set={key}" for key in (f"store={tmp_path}", *quick_training))]
    assert_completes(Command(*run, "--select=stations"))
    snapshot = (tmp_path / "ems.duckdb").resolve()
    content = snapshot.read_bytes()
    # Each run commits the stage in which the last one died, and dies before committing the next.
    kills = 0
    while (command := Command(*run, killed_after=(INSIDE_A_WRITE, 2 if kills else 1))).wait() == KILLED:
        kills += 1
        assert (tmp_path / "ems.duckdb").resolve() == snapshot
    assert "Warehouse:" in command.output, command.output
    assert snapshot.read_bytes() == content
    with open_published(city_store.folder) as whole, open_published(tmp_path) as resumed:
        assert [(kills + 1,)] == resumed.sql("SELECT count(DISTINCT stage) FROM table_versions").fetchall()
        for name in (name for name, table in standing_tables().items() if not table.is_history):
            # A fingerprint covers the source code, which is no input.
            query = f"SELECT COLUMNS(lambda c: c NOT IN ('fingerprint', 'basis')) FROM {name} ORDER BY ALL"
            assert whole.sql(query).to_arrow_table().equals(resumed.sql(query).to_arrow_table()), name
    with dg.DagsterInstance.from_config(str(tmp_path / "dagster")) as history:
        assert all(past.is_finished for past in history.get_runs())


def test_a_run_killed_while_it_sets_up_or_publishes_leaves_the_old_snapshot_or_the_new(region):
    for step in ("warehouse.store.attached", "pipelines.history.atomic.write_text"):
        assert start(region, killed_after=(step, 1)).wait() == KILLED
    assert_completes(start(region))
    before_the_link_moves = [
        "pipelines.source_files.shutil.copyfile",
        "pipelines.source_files.SourceFiles.record",
        "warehouse.store.record_publication",
        "warehouse.snapshots._flush",
        "warehouse.snapshots._copy_whole",
    ]
    for day, step in enumerate([*before_the_link_moves, "warehouse.snapshots._repoint"], start=1):
        region.export_day(day)
        assert start(region, killed_after=(step, 1)).wait() == KILLED, step
        assert region.call_count() == (10 if step in before_the_link_moves else 70), step
    region.export_day(7)
    assert_completes(start(region))
    assert region.call_count() == 80
    assert len(region.query("FROM runs")) == 3


@pytest.mark.parametrize("room", ["for nothing", "for all but the snapshot"])
def test_a_full_disk_leaves_the_snapshot_and_the_next_run_completes(region, room):
    assert_completes(start(region))
    region.export_day(1)
    starved = start(region, max_file_bytes=2000 if room == "for nothing" else region.link.stat().st_size - 1)
    assert starved.wait() == 2, starved.output
    assert "Free some space" in starved.output
    assert region.call_count() == 10
    assert_completes(start(region))
    assert region.call_count() == 20


def test_two_first_runs_at_once_both_succeed_and_one_does_the_work(region):
    commands = [start(region), start(region)]
    for command in commands:
        assert_completes(command)
    assert sorted("rows in calls" in command.output for command in commands) == [False, True]
    assert (region.call_count(), len(region.query("FROM runs"))) == (10, 1)
