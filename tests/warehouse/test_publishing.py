import errno
import shutil

import duckdb
import pandas as pd
import pytest

from warehouse import migrations
from warehouse.build import Build
from warehouse.connection import connect
from warehouse.errors import StoreError
from warehouse.publication import Publication
from warehouse.schema import Column, Table
from warehouse.snapshots import open_published, prune, surplus_snapshots
from warehouse.store import Store
from warehouse.tables import declared_tables

EDITION = Table("edition", "Which run.", columns=(Column("n", "INTEGER", "Its number."),), key=("n",))


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path / "store")
    store.prepare()
    write(store, 1)
    return store


def write(store, n):
    store.write(Build("edition", "f", {EDITION: pd.DataFrame({"n": [n]})}, {}))


def published(folder, sql="FROM edition"):
    with open_published(folder) as connection:
        return connection.execute(sql).fetchall()


def test_nothing_shows_until_it_is_published(store):
    with pytest.raises(StoreError, match=r"Nothing is published.*ems run"):
        published(store.folder)
    store.publish()
    write(store, 2)
    assert published(store.folder) == [(1,)]


def test_an_open_client_keeps_its_snapshot_and_blocks_no_run(store):
    store.publish()
    with open_published(store.folder) as client:
        write(store, 2)
        store.publish()
        prune(surplus_snapshots(store.folder, keep=1), store.working_file)
        assert client.execute("FROM edition").fetchall() == [(1,)]
        assert published(store.folder) == [(2,)]


@pytest.mark.slow
def test_only_the_last_snapshots_are_kept(store):
    targets = []
    for n in range(4):
        write(store, n)
        targets.append(store.publish().resolve())
    prune(surplus_snapshots(store.folder, keep=2), store.working_file)
    assert sorted((store.folder / "snapshots").iterdir()) == targets[2:]
    with connect(targets[2], read_only=True) as earlier:
        assert earlier.execute("FROM edition").fetchall() == [(2,)]


def test_a_store_can_be_moved(store, tmp_path):
    assert store.publish().is_symlink()
    assert published(store.folder.rename(tmp_path / "elsewhere")) == [(1,)]


def test_every_declared_table_can_be_queried_and_stale_ones_are_marked(store):
    store.publish(Publication(stale_stages={"edition"}))
    tables = published(store.folder, "SELECT table_name FROM duckdb_tables()")
    assert {name for (name,) in tables} == {*declared_tables(), "edition"}
    assert published(store.folder, "SELECT is_stale FROM table_versions") == [(True,)]
    store.publish()
    assert published(store.folder, "SELECT is_stale FROM table_versions") == [(False,)]


def test_a_full_disk_leaves_the_published_snapshot(store, monkeypatch):
    snapshot = store.publish().resolve()
    write(store, 2)

    def fill_disk(source, target):
        target.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(shutil, "copyfile", fill_disk)
    with pytest.raises(StoreError, match=r"disk is full.*Free some space"):
        store.publish()
    assert list(snapshot.parent.iterdir()) == [snapshot]
    assert published(store.folder) == [(1,)]


def test_a_file_in_place_of_the_link_is_not_replaced(store):
    (store.folder / "ems.duckdb").write_text("mine")
    with pytest.raises(StoreError, match="Move it away"):
        store.publish()
    assert (store.folder / "ems.duckdb").read_text() == "mine"


def test_snapshots_are_in_the_storage_format_of_duckdb_1_5(store):
    with duckdb.connect(store.publish(), read_only=True) as client:
        [(tags,)] = client.execute("SELECT tags FROM duckdb_databases() WHERE NOT internal").fetchall()
    assert tags["storage_version"].startswith("v1.5")


def test_an_older_store_is_migrated_once_and_a_newer_one_refused(store, monkeypatch):
    version = migrations.current_format()
    assert store.query("FROM store_format")["version"].item() == version
    with monkeypatch.context() as next_release:
        steps = [
            *migrations.MIGRATIONS,
            lambda connection: connection.execute("UPDATE edition SET n = n + 10"),
        ]
        next_release.setattr(migrations, "MIGRATIONS", steps)
        store.prepare()
        store.prepare()
        store.publish()
        assert published(store.folder, "FROM edition, store_format") == [(11, version + 1)]
    for use in (store.prepare, lambda: published(store.folder)):
        with pytest.raises(StoreError, match=rf"store format {version + 1}.*Upgrade"):
            use()


def test_a_database_that_is_no_store_is_left_alone(tmp_path):
    store = Store(tmp_path)
    with connect(store.working_file) as connection:
        connection.execute("CREATE TABLE mine (n INTEGER)")
    with pytest.raises(StoreError, match="not an ems warehouse"):
        store.prepare()
    assert store.query("SHOW TABLES")["name"].tolist() == ["mine"]


@pytest.mark.slow
def test_a_store_of_format_1_keeps_its_rows(store):
    with connect(store.working_file) as connection:
        connection.execute("""
            DROP TABLE runs; DROP TABLE source_files; DROP TABLE check_results;
            ALTER TABLE table_versions DROP is_held; ALTER TABLE table_versions DROP basis;
            UPDATE store_format SET version = 1""")
    store.prepare()
    store.publish()
    assert published(store.folder, "SELECT n, fingerprint, is_held FROM edition, table_versions") == [
        (1, "f", False)
    ]
    assert published(store.folder, "FROM runs") == []


def test_a_newer_store_is_not_touched(store):
    with connect(store.working_file) as connection:
        connection.execute("UPDATE store_format SET version = 99")
    content = store.working_file.read_bytes()
    with pytest.raises(StoreError, match="store format 99"):
        store.prepare()
    assert store.working_file.read_bytes() == content
