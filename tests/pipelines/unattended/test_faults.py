"""Killed runs, full disks and runs at once, in real processes."""

import signal
from datetime import UTC, datetime

import dagster as dg
import pytest

from pipelines.config.file import ConfigFile
from pipelines.engine.plan import Plan, study_tables
from pipelines.support.discovery import all_tables
from tests.pipelines.unattended.processes import Command
from tests.rotation import in_turn
from warehouse.snapshots import open_published
from warehouse.tables.bookkeeping import BOOKKEEPING

pytestmark = pytest.mark.slow

KILLED = -signal.SIGKILL
INSIDE_A_WRITE = "warehouse.store.write_build"


def start(region, **fault):
    return Command("run", "-c", region.folder, "--select=calls", **fault)


def assert_completes(command):
    assert command.wait() == 0, command.output


def test_runs_killed_in_one_stage_after_another_end_with_the_tables_of_one_whole_run(
    city_store, city_folder, quick_training, tmp_path
):
    run = ["run", "-c", city_folder, *(f"--set={key}" for key in (f"store={tmp_path}", *quick_training))]
    assert_completes(Command(*run, "--select=pois"))
    snapshot = (tmp_path / "ems.duckdb").resolve()
    content = snapshot.read_bytes()
    offered = Plan(ConfigFile.locate(city_folder, quick_training).load()).stages
    stages = [stage for stage in offered if not (stage.is_study or stage.name == "pois")]
    # Each kill costs seconds, so by default there is one for each way in which a stage writes.
    chosen = {"matched_traces", "demand_history", "calls", *(stage.name for stage in in_turn(stages))}
    for stage in (stage for stage in stages if stage.name in chosen):
        command = Command(*run, f"--select={stage.writes[0].name}", killed_after=(INSIDE_A_WRITE, stage.name))
        assert command.wait() == KILLED, command.output
        assert (tmp_path / "ems.duckdb").resolve() == snapshot
    assert_completes(Command(*run))
    assert snapshot.read_bytes() == content
    with open_published(city_store.folder) as whole, open_published(tmp_path) as resumed:
        for name in all_tables().keys() - {table.name for table in (*BOOKKEEPING, *study_tables())}:
            # A fingerprint covers the source code, which is no input.
            columns = "COLUMNS(lambda c: c NOT IN ('fingerprint', 'follows_snapshot'))"
            query = f"SELECT {columns} FROM {name} ORDER BY ALL"
            assert whole.sql(query).to_arrow_table().equals(resumed.sql(query).to_arrow_table()), name
    with dg.DagsterInstance.from_config(str(tmp_path / "dagster")) as history:
        assert all(past.is_finished for past in history.get_runs())


def test_a_run_killed_while_it_sets_up_or_publishes_leaves_the_old_snapshot_or_the_new(region):
    for step in ("warehouse.store.attached", "pipelines.support.atomic.write_text"):
        assert start(region, killed_after=[step]).wait() == KILLED
    assert_completes(start(region))
    before_the_link_moves = [
        "pipelines.archive.copies.shutil.copyfile",
        "warehouse.store.record_publication",
        "warehouse.snapshots.copy_whole",
    ]
    for day, step in enumerate([*before_the_link_moves, "warehouse.snapshots.repoint"], start=1):
        region.export_day(day)
        assert start(region, killed_after=[step]).wait() == KILLED, step
        assert region.call_count() == (10 if step in before_the_link_moves else 50), step
    region.export_day(5)
    assert_completes(start(region))
    assert region.call_count() == 60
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


def test_what_a_killed_run_loaded_is_known_only_from_the_run_that_publishes_it(region):
    def run(**fault):
        return Command("run", "-c", region.folder, "--select=demand_history", **fault)

    assert_completes(run())
    region.export_day(1)
    region.export_day(2)
    assert run(killed_after=["warehouse.snapshots.copy_whole"]).wait() == KILLED
    (region.exports / "2024-03-03.csv").unlink()
    between = datetime.now(UTC)
    assert_completes(run())
    assert region.call_count() == 20
    for moment, calls in ((between, 10), (datetime.now(UTC), 20)):
        assert region.query(f"SELECT sum(calls) FROM demand_known_by('{moment}'::TIMESTAMPTZ)") == [(calls,)]
