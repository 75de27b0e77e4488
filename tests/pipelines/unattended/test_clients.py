"""Runs and reading commands while an analyst's client, in another process, holds the warehouse."""

import os
import subprocess
import sys
from contextlib import contextmanager

import duckdb
import pytest

pytestmark = pytest.mark.slow

CLIENT = """
import duckdb, sys
with duckdb.connect(sys.argv[1], read_only=sys.argv[2] == "True") as connection:
    for line in sys.stdin:
        print(connection.execute(line).fetchall(), flush=True)
"""


@contextmanager
def client(path, *, read_only, **variables):
    with subprocess.Popen(
        [sys.executable, "-c", CLIENT, path, str(read_only)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | variables,
    ) as process:

        def ask(sql):
            print(sql, file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        assert ask("SELECT 1") == "[(1,)]"
        yield ask


@pytest.mark.parametrize("read_only", [True, False])
def test_a_held_warehouse_stops_neither_reading_nor_publishing(region, run_calls, ems, tmp_path, read_only):
    def count():
        return ems("sql", "-c", region.folder, "SELECT count(*) AS n FROM calls", "--format=csv").out.split()

    run_calls()
    with client(region.link, read_only=read_only) as ask:
        assert count() == ["n", "10"]
        assert ems("export", "-c", region.folder, "calls", tmp_path / "calls.csv").code == 0
        assert run_calls().code == 0
        region.export_day(1)
        assert run_calls("keep_snapshots=1").code == 0
        assert count() == ["n", "20"]
        assert ask("SELECT count(*) FROM calls") == "[(10,)]"


def test_a_snapshot_in_which_the_user_made_a_table_is_never_pruned(region, run_calls):
    run_calls()
    claimed = region.link.resolve()
    with client(region.link, read_only=False) as ask:
        region.export_day(1)
        run_calls("keep_snapshots=1")
        ask("CREATE TABLE mine AS SELECT 7 AS n")
    region.export_day(2)
    assert f"{claimed} is kept" in run_calls("keep_snapshots=1").out
    assert sorted(claimed.parent.iterdir()) == [claimed, region.link.resolve()]
    with duckdb.connect(claimed, read_only=True) as connection:
        assert connection.execute("FROM mine").fetchall() == [(7,)]
    assert region.call_count() == 30


def test_every_table_and_view_reads_in_duckdb_1_5(city_store, published, old_duckdb):
    with client(city_store.folder / "ems.duckdb", read_only=True, PYTHONPATH=old_duckdb) as ask:
        assert ask("SELECT version()[:4]") == "[('v1.5',)]"
        for name in published("SHOW TABLES")["name"]:
            rows = published(f"SELECT count(*) AS n FROM {name}")["n"].item()
            assert ask(f"SELECT count(hash(whole)) FROM {name} AS whole") == f"[({rows},)]", name
