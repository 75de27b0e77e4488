"""A batch seen through a source's settings: cells by role, and the fate of each row."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ems_features.arrays import Bools, Floats
from ems_features.errors import InputError
from ems_features.ingest import places, values
from ems_features.ingest.batch import GEOMETRY, BadRow, Batch
from ems_features.ingest.columns import Roles, assign_roles, find_column, list_columns, plain_name
from ems_features.ingest.ledger import Ledger
from ems_features.ingest.settings import SourceSettings
from ems_features.ingest.times import Times, parse_times


class Rows:
    """The rows of a batch that pass `keep`. A reader takes cells from it and rejects bad rows."""

    def __init__(
        self,
        batch: Batch,
        *,
        file: int,
        roles: Roles,
        settings: SourceSettings,
        ledger: Ledger,
        is_day_first: Callable[[], bool],
    ) -> None:
        """Count the batch, find its columns and apply `keep`."""
        self.source, self.file_name = ledger.source, ledger.files[file]
        self.header: list[str] = batch.table.column_names
        self.crs = settings.crs or batch.crs
        self.columns = assign_roles(
            self.header, roles, settings.columns, source=self.source, file=self.file_name
        )
        self._batch, self._file, self._ledger = batch, file, ledger
        self._settings, self._is_day_first = settings, is_day_first
        ledger.read(file, batch.table.num_rows + len(batch.malformed))
        ledger.reject(file, batch.malformed)
        if batch.note:
            ledger.note(file, batch.note)
        self._positions = np.arange(batch.table.num_rows)
        self._apply_keep()
        self.is_usable: Bools = np.ones(len(self), dtype=np.bool_)

    def __len__(self) -> int:
        """Return how many rows pass `keep`."""
        return len(self._positions)

    def require(self, role: str, meaning: str) -> None:
        """Refuse the file unless some column plays this role."""
        if role not in self.columns:
            raise InputError(
                f"{self.file_name} has no column for {meaning}. Name it with `{self.source}."
                f'columns.{role} = "..."`; the columns are: {list_columns(self.header)}.'
            )

    def is_turned_off(self, role: str) -> bool:
        """Return whether the user said that no column plays this role."""
        return self._settings.columns.get(role) == ""

    def cells(self, role: str) -> pa.Array:
        """Return a role's cells as the file has them; all null if no column plays it."""
        if role not in self.columns:
            return pa.nulls(len(self), pa.string())
        return self._named(self.columns[role])

    def text(self, role: str) -> pa.Array:
        """Return a role's cells as text."""
        return values.to_text(self.cells(role))

    def series(self, role: str) -> pd.Series:
        """Return a role's cells as a pandas column of text."""
        text = self.text(role)
        is_id = role == "id" or role.endswith("_id")
        return values.to_series(values.to_ids(text) if is_id else text)

    def numbers(self, role: str) -> Floats:
        """Return an optional role's cells as numbers, noting those that are not."""
        numbers = values.to_numbers(self.cells(role))
        if role in self.columns and np.isnan(numbers).any():
            is_unreadable = np.isnan(numbers) & values.is_filled(self.text(role))
            self.note(is_unreadable, f"{self.columns[role]!r} is not a plain number, and was not used")
        return numbers

    def times(self, role: str, timezone: str, *, required: bool) -> Times:
        """Return a role's instants. A bad one rejects its row if required, and else is noted."""
        cells = self.cells(role)
        timezone = self._settings.timezone or timezone
        times = parse_times(cells, timezone=timezone, is_day_first=self._is_day_first)
        is_missing = np.isnat(times.earlier)
        if role in self.columns and is_missing.any():
            name = repr(self.columns[role])
            is_unreadable = is_missing & values.is_filled(values.to_text(cells))
            problem = f"{name} is not a date with a time of day, such as 2024-03-25 14:30:00"
            if required:
                self.reject(is_unreadable, problem)
                self.reject(is_missing, f"{name} is empty")
            else:
                self.note(is_unreadable, f"{problem}, and was left empty")
        return times

    def place(self) -> tuple[Floats, Floats]:
        """Return longitude and latitude, rejecting the rows that have no usable place."""
        if self._has_one_place_column():
            x, y = places.parse_points(self.cells("point"), self.crs)
        else:
            x, y = (values.to_numbers(self.cells(role)) for role in ("lon", "lat"))
            for role in ("lon", "lat") if places.is_projected(self.crs) else ():
                reason = f"the comma in {self.columns[role]!r} may mark thousands; write it without"
                self.reject(values.may_group_thousands(self.cells(role)), reason)
        lon, lat = places.to_lon_lat(x, y, self.crs)
        for has_fault, reason in places.place_faults(x, y, lon, lat):
            self.reject(has_fault, reason)
        return lon, lat

    def fingerprints(self, where: Bools | None = None) -> NDArray[np.uint64]:
        """Return a hash that rows equal in every column share, or 0 outside `where`."""
        where = self.is_usable if where is None else where & self.is_usable
        order = sorted(range(len(self.header)), key=lambda i: plain_name(self.header[i]))
        table = self._batch.table.take(self._positions[where])
        hashes = np.zeros(len(self), dtype=np.uint64)
        hashes[where] = values.hash_rows([table.column(i).combine_chunks() for i in order])
        return hashes

    def reject(self, is_bad: Bools, reason: str) -> None:
        """Reject rows. A row with several faults is rejected for the first."""
        positions = self._positions[is_bad & self.is_usable]
        if len(positions):
            found = zip(self._batch.lines[positions], self._batch.raw(positions), strict=True)
            self._ledger.reject(self._file, (BadRow(int(n), reason, raw) for n, raw in found))
            self.is_usable &= ~is_bad

    def filter(self, is_unwanted: Bools, reason: str) -> None:
        """Leave out rows that are sound but not wanted."""
        self._ledger.filter(self._file, int((is_unwanted & self.is_usable).sum()), reason)
        self.is_usable &= ~is_unwanted

    def note(self, applies: Bools, message: str) -> None:
        """Record an assumption or a repair made on rows that stay."""
        if count := int((applies & self.is_usable).sum()):
            self._ledger.note(self._file, message, count)

    def frame(self, **columns: Any) -> pd.DataFrame:
        """Return the usable rows of these columns, with the position of their file as `file`."""
        frame = pd.DataFrame({**columns, "file": np.full(len(self), self._file, dtype=np.int32)})
        return frame[self.is_usable]

    def _named(self, name: str) -> pa.Array:
        table = self._batch.table
        first, *twins = (table.column(i) for i, other in enumerate(self.header) if other == name)
        if not all(first.equals(twin) for twin in twins):
            raise InputError(
                f"{self.file_name} has several columns named {name!r}, and they differ. "
                "Rename or remove all but one."
            )
        cells = first.combine_chunks()
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        return cells if len(self) == len(cells) else cells.take(self._positions)

    def _apply_keep(self) -> None:
        setting = f"{self.source}.keep"
        for name, wanted in self._settings.keep.items():
            column = find_column(name, self.header, file=self.file_name, setting=setting)
            text = values.to_text(self._named(column))
            passes = values.position_in(text, wanted) >= 0
            reason = (
                f"`{setting}` leaves out every row. Correct its values for {name!r}, "
                f"which holds {values.commonest(text)}"
            )
            self._ledger.filter(self._file, int((~passes).sum()), reason)
            self._positions = self._positions[passes]

    def _has_one_place_column(self) -> bool:
        """Prefer what the user mapped, then a layer's own shapes, then a pair of columns."""
        mapped = {role for role, name in self._settings.columns.items() if name}
        has_shapes = self.columns.get("point") == GEOMETRY and self._batch.texts is None
        if "point" in mapped or (has_shapes and not mapped & {"lon", "lat"}):
            return True
        if {"lon", "lat"} <= self.columns.keys():
            return False
        if "point" in self.columns and not mapped & {"lon", "lat"}:
            return True
        raise InputError(
            f"{self.file_name} has no coordinates that can be recognised. Name them with "
            f'`{self.source}.columns = {{ lon = "...", lat = "..." }}`, or with `point` if one '
            f"column holds both; addresses must be geocoded first. "
            f"The columns are: {list_columns(self.header)}."
        )
