import shutil
import sys
from typing import NamedTuple

import duckdb
import pyarrow.parquet as pq
import pytest

from pipelines.cli.app import main
from warehouse import frames
from warehouse.snapshots import open_published


class Exit(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def computed(self):
        return {line.split()[0] for line in self.err.splitlines() if " rows in " in line}


@pytest.fixture
def ems(monkeypatch, capfd):
    """The command, run in this process to spare the imports. An error that it lets through fails the test."""
    monkeypatch.delenv("EMS_CONFIG", raising=False)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["ems", *map(str, arguments)])
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop:
            main()
        return Exit(stop.value.code, *capfd.readouterr())

    return call


@pytest.fixture
def store(city_store, tmp_path):
    """A copy of the small city's store after a whole run."""
    return shutil.copytree(city_store.folder, tmp_path / "store", symlinks=True)


@pytest.fixture
def run(ems, store, city_folder, quick_training):
    """`ems run` on the small city and `store`, with these overrides."""

    def call(*overrides, select=(), config=city_folder):
        options = [f"--set={override}" for override in (f"store={store}", *quick_training, *overrides)]
        return ems("run", "-c", config, *options, *(f"--select={asset}" for asset in select))

    return call


@pytest.fixture
def published(store):
    """A query on what `store` has published."""

    def query(sql):
        with open_published(store) as connection:
            return frames.fetch(connection, sql)

    return query


@pytest.fixture(scope="session")
def store_bytes():
    """What a file or a folder holds, `archive/` aside: its bytes, and its tables, which are compressed."""

    def read(path):
        if path.is_dir():
            return b"\n".join(read(inner) for inner in path.iterdir() if inner.name != "archive")
        content = path.read_bytes()
        if path.suffix == ".parquet":
            content += str(pq.read_table(path).to_pydict()).encode()
        if path.suffix == ".duckdb":
            with duckdb.connect(path, read_only=True) as connection:
                for (table,) in connection.sql("SELECT table_name FROM duckdb_tables()").fetchall():
                    content += str(connection.sql(f"SELECT t::VARCHAR FROM {table} AS t").fetchall()).encode()
        return content

    return read
