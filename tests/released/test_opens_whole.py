"""A store that the last release wrote, under today's code."""

import duckdb
import pytest

from pipelines.config.file import ConfigFile
from pipelines.orchestration.runner import run_pipeline
from warehouse.store import Store
from warehouse.tables import declared_tables

CALLS = 1326


def row_counts(database):
    with duckdb.connect(database, read_only=True) as connection:
        names = [name for (name,) in connection.sql("SELECT table_name FROM duckdb_tables()").fetchall()]
        return {name: connection.sql(f"SELECT count(*) FROM {name}").fetchall()[0][0] for name in names}


def lost_rows(old, new, table):
    """A row of `source_files` is closed when its file is replaced, and otherwise history only grows."""
    with duckdb.connect() as connection:
        connection.execute(f"ATTACH '{old}' AS old (READ_ONLY); ATTACH '{new}' AS new (READ_ONLY)")
        columns = ", ".join(
            name for name in connection.sql(f"FROM old.{table}").columns if name != "replaced_in"
        )
        return connection.sql(
            f"SELECT {columns} FROM old.{table} EXCEPT ALL SELECT {columns} FROM new.{table}"
        ).fetchall()


def test_every_table_keeps_its_rows_when_the_store_is_opened(released):
    store = Store(released / "store")
    before = row_counts(store.folder / "ems.duckdb")
    assert (before["calls"], before["gps_fixes"], before["runs"]) == (CALLS, 20_073, 2)
    store.prepare()
    store.forget_unpublished()
    after = row_counts(store.working_file)
    assert {name: after.get(name) for name in before} == before


@pytest.mark.slow
def test_history_and_the_calls_only_in_the_archive_survive_the_next_run(released, tmp_path):
    link, old = released / "store" / "ems.duckdb", tmp_path / "old.duckdb"
    old.write_bytes(link.read_bytes())
    before = row_counts(old)
    history = [name for name, table in declared_tables().items() if table.is_history and before.get(name)]
    assert {"runs", "source_files", "demand_history", "arrival_forecasts", "speed_history"} <= set(history)

    select = ["arrival_forecasts", "speed_history", "priority_history", "travel_history"]
    run_pipeline(ConfigFile.locate(released, []).load(), select)

    assert {name: rows for name in history if (rows := lost_rows(old, link, name))} == {}
    after = row_counts(link)
    assert (after["runs"], after["calls"]) == (3, CALLS)
    assert lost_rows(old, link, "calls") == []
