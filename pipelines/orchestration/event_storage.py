"""Dagster's SQLite event log, with its files kept open for the length of a run."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any

import sqlalchemy
from dagster._core.storage.event_log.sqlite.sqlite_event_log import INDEX_SHARD_NAME, SqliteEventLogStorage
from dagster._core.storage.sqlite import SQLITE_BUSY_TIMEOUT_SECONDS


class OpenEventLogStorage(SqliteEventLogStorage):
    """Writes the same files as Dagster's class, which reopens a file and compiles SQL for every event."""

    @classmethod
    def from_config_value(cls, inst_data: Any, config_value: Any) -> "OpenEventLogStorage":
        """Create the storage. The inherited method would return Dagster's own class."""
        return cls(inst_data=inst_data, **config_value)

    @cached_property
    def _engines(self) -> dict[str, sqlalchemy.Engine]:
        return {}

    @contextmanager
    def _connect(self, shard: str) -> Iterator[sqlalchemy.Connection]:
        with self._db_lock:
            if shard not in self._engines:
                engine = sqlalchemy.create_engine(
                    self.conn_string_for_shard(shard),
                    poolclass=sqlalchemy.StaticPool,
                    connect_args={"timeout": SQLITE_BUSY_TIMEOUT_SECONDS, "check_same_thread": False},
                )
                if shard != INDEX_SHARD_NAME:
                    self._initdb(engine)
                self._engines[shard] = engine
            with self._engines[shard].begin() as connection:
                yield connection

    def has_table(self, table_name: str) -> bool:
        """Whether the index has the table. Dagster asks for every check, so the answer is cached."""
        return table_name in self._tables

    @cached_property
    def _tables(self) -> set[str]:
        with closing(
            sqlite3.connect(self.path_for_shard(INDEX_SHARD_NAME), SQLITE_BUSY_TIMEOUT_SECONDS)
        ) as index:
            return {name for (name,) in index.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}

    def dispose(self) -> None:
        """Close the open files."""
        while self._engines:
            self._engines.popitem()[1].dispose()
        super().dispose()
