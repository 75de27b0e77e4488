"""The snapshot to answer from: the latest in which a model and all that it was built from fit together.

That is judged by the marks that each snapshot was published with, so today's code and config have no say.
"""

import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

import duckdb
import pandas as pd
from duckdb import DuckDBPyConnection

from ems_features.errors import InputError
from ems_features.time_zones import packaged_zone
from models.recommend.answer import Age
from pipelines.serving.earlier_layouts import FIRST_SERVED_FORMAT, STAND_INS, adapt
from warehouse import frames, migrations
from warehouse.connection import connect
from warehouse.errors import StoreError, StoreInUseError
from warehouse.schema import Table
from warehouse.snapshots import LINK_NAME, open_published
from warehouse.store import Store


@dataclass(frozen=True)
class Snapshot(Store):
    """A store that reads through one read-only connection, so that a run meanwhile changes nothing."""

    connection: DuckDBPyConnection
    is_latest: bool = True

    @contextmanager
    def _connection(self) -> Iterator[DuckDBPyConnection]:
        yield self.connection

    @cached_property
    def versions(self) -> pd.DataFrame:
        return frames.fetch(self.connection, "FROM table_versions")

    @cached_property
    def runs(self) -> pd.DataFrame:
        """In order, and so ending with its own."""
        return frames.fetch(self.connection, "SELECT snapshot, job, published_at FROM runs ORDER BY snapshot")

    @property
    def name(self) -> str:
        return str(self.runs["snapshot"].iloc[-1]) if len(self.runs) else LINK_NAME

    def has(self, table: Table) -> bool:
        return not self._version(table).empty

    def content_hash(self, table: Table) -> str | None:
        return next(iter(self._version(table)["content_hash"]), None)

    def is_held(self, table: Table) -> bool:
        return bool(self._version(table)["is_held"].any())

    def is_outdated(self, table: Table) -> bool:
        """Such a table may number the segments or stations of other inputs, and mislead without an error."""
        return bool(self._version(table)["is_stale"].any()) and not self.is_held(table)

    def fault(self, tables: Collection[Table]) -> str | None:
        """Why those tables cannot be used together."""
        if missing := [
            one.name for one in tables if not (self.has(one) or self.has(STAND_INS.get(one, one)))
        ]:
            return f"lacks {', '.join(missing)}, not built yet"
        outdated = [table.name for table in tables if self.is_outdated(table)]
        return f"has {', '.join(outdated)} out of date" if outdated else None

    def _version(self, table: Table) -> pd.DataFrame:
        return self.versions[self.versions["table_name"] == table.name]


Needs = Callable[[Snapshot], Collection[Table]]
"""The tables that an answer would take from a snapshot."""


@contextmanager
def open_whole(store_folder: Path, needs: Needs) -> Iterator[Snapshot]:
    """The latest snapshot that has those tables up to date, or held by the daily job."""
    with ExitStack() as stack:
        try:
            latest = Snapshot(store_folder, stack.enter_context(open_published(store_folder)))
        except StoreError as error:
            raise InputError(str(error)) from None
        if not _is_servable(latest):
            raise InputError(f"{store_folder} is of an earlier release. Run `ems run` to migrate it.")
        fault = latest.fault(needs(latest))
        snapshot = _earlier_whole(latest, needs, stack) if fault else latest
        if snapshot is None:
            raise InputError(
                f"What is published in {store_folder} {fault}, and no earlier snapshot will do. "
                "Run `ems run` first."
            )
        try:
            adapt(snapshot.connection, needs(snapshot))
            yield snapshot
        except (duckdb.BinderException, duckdb.CatalogException) as error:
            raise InputError(
                f"This release cannot read the model in {store_folder}. Run `ems run` to train it again.\n"
                f"  {str(error).splitlines()[0]}"
            ) from error


def earlier_snapshot_note(snapshot: Snapshot, subject: str) -> list[str]:
    if snapshot.is_latest:
        return []
    return [
        f"A run of chosen assets has left {subject} out of date, so this answer is from the earlier snapshot "
        f"{snapshot.name}. `ems run` brings everything up to date."
    ]


def _is_servable(snapshot: Snapshot) -> bool:
    return (migrations.stored_format(snapshot.connection, snapshot.folder) or 0) >= FIRST_SERVED_FORMAT


def _earlier_whole(latest: Snapshot, needs: Needs, stack: ExitStack) -> Snapshot | None:
    """Only those in `runs`: a killed run may have left a snapshot that was never published."""
    files = (latest.folder / "snapshots" / name for name in latest.runs["snapshot"].iloc[-2::-1])
    for file in filter(Path.exists, files):
        with ExitStack() as attempt:
            try:
                snapshot = Snapshot(latest.folder, _opened(file, attempt), is_latest=False)
                if _is_servable(snapshot) and not snapshot.fault(needs(snapshot)):
                    stack.push(attempt.pop_all())
                    return snapshot
            except StoreError:
                # Damaged, or pruned just now.
                continue
    return None


def _opened(file: Path, stack: ExitStack) -> DuckDBPyConnection:
    try:
        return stack.enter_context(connect(file, read_only=True))
    except StoreInUseError:
        # A client still holds it for writing, which `open_published` knows how to get round.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ems-")))
        (folder / LINK_NAME).symlink_to(file.resolve())
        return stack.enter_context(open_published(folder))


# JOINED: How old a published model is: where its data end, and when a run last found it up to date.


def age_of(snapshot: Snapshot, table: Table, data_end: str, timezone: str) -> Age:
    """`data_end` is a query for the instant at which the data behind the table end; NULL if none do."""
    runs = snapshot.runs
    if snapshot.is_held(table) or snapshot.is_outdated(table):
        runs = runs[runs["job"] == "retrain"]
    learned_until = snapshot.query(f"SELECT ({data_end})::TIMESTAMPTZ AS at")["at"].item()
    return as_of_now(
        Age(
            learned_until=_written(learned_until, timezone),
            age_days=None,
            up_to_date_at=_written(runs["published_at"].iloc[-1] if len(runs) else None, timezone),
        )
    )


def as_of_now(age: Age) -> Age:
    if age["learned_until"] is None:
        return age
    return age | {"age_days": (datetime.now(UTC) - datetime.fromisoformat(age["learned_until"])).days}


def _written(instant: pd.Timestamp | None, timezone: str) -> str | None:
    if instant is None or pd.isna(instant):
        return None
    return str(instant.tz_convert(packaged_zone(timezone)).isoformat(timespec="seconds"))
