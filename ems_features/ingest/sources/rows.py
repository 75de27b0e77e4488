"""One batch under an input's settings: its cells by role, and which rows are filtered or rejected."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ems_features.arrays import Bools, Floats
from ems_features.errors import InputError
from ems_features.ingest.formats.batch import GEOMETRY, BadRow, Batch
from ems_features.ingest.parsing import places, values
from ems_features.ingest.parsing.clocks import date_bare_clocks, join_time_parts
from ems_features.ingest.parsing.columns import (
    Column,
    Roles,
    assign_roles,
    column_names,
    find_column,
    is_time_role,
    list_columns,
    plain_name,
)
from ems_features.ingest.parsing.places import letter_columns, to_degrees, to_map_units, with_hemispheres
from ems_features.ingest.parsing.times import Instants, Times, parse_times
from ems_features.ingest.settings import SourceSettings
from ems_features.ingest.sources.ledger import Ledger
from ems_features.ingest.sources.quoting import Kind, RejectedCells

_PLACE_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("lon", "lat", "point", "geometry"), "place"),
    **dict.fromkeys(("unit_lon", "unit_lat"), "other place"),
}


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
        self.is_one_vehicle = batch.is_one_vehicle
        if batch.part:
            self.file_name += f"/{batch.part}"
        if not batch.table.num_rows:
            settings = _without_absent_columns(settings, self.header)
        self.assigned = assign_roles(
            self.header, roles, settings.columns, source=self.source, file=self.file_name, table=batch.table
        )
        self.columns = {role: column_names(column)[-1] for role, column in self.assigned.items()}
        """Each role's column; of a date and a time of day, the latter."""
        self._prefix = f"{batch.part}: " if batch.part else ""
        self._batch, self._file, self._ledger = batch, file, ledger
        self._settings, self._is_day_first = settings, is_day_first
        ledger.read(file, batch.table.num_rows + len(batch.malformed) + batch.erased)
        if batch.erased:
            ledger.filter(file, batch.erased, "`ems store erase` has erased every row")
            ledger.note(file, "erased by `ems store erase`", batch.erased)
        # In a row that could not be split, there is no telling which cells are of the used columns.
        self._record_rejected((row.line, row.reason) for row in batch.malformed)
        self._rejected: dict[int, int] = {}
        """The position of each row that `reject` was given, by its number in the ledger."""
        self._judged: RejectedCells | None = None
        if batch.note:
            ledger.note(file, batch.note)
        self._positions = np.arange(batch.table.num_rows)
        self._apply_keep()
        self.is_usable: Bools = np.ones(len(self), dtype=np.bool_)

    def __len__(self) -> int:
        """Return how many rows pass `keep`."""
        return len(self._positions)

    @functools.cached_property
    def used_columns(self) -> set[str]:
        """The names in the header whose cells are read: those of roles, of `keep` and of hemispheres."""
        roles = self._used_roles
        used = {name for column in roles.values() for name in column_names(column)}
        used |= set(map(self._keep_column, self._settings.keep))
        for x_role, y_role in (("lon", "lat"), ("unit_lon", "unit_lat")):
            if {x_role, y_role} <= roles.keys():
                pair = self.columns[x_role], self.columns[y_role]
                used.update(letter_columns(pair, self.header, self._first_named))
        return used

    @functools.cached_property
    def _used_roles(self) -> dict[str, Column]:
        roles = dict(self.assigned)
        if "point" in roles and {"lon", "lat"} & roles.keys():
            # Beside two columns of degrees, a "location" is usually an address.
            for role in ("lon", "lat") if self._is_place_in_one_column() else ("point",):
                roles.pop(role, None)
        return roles

    def require(self, role: str, meaning: str) -> None:
        """Refuse the file unless some column plays this role."""
        if role not in self.columns:
            raise InputError(
                f"{self.file_name} has no column for {meaning}. Name it with `{self.source}."
                f'columns.{role} = "..."`; the columns are: {list_columns(self.header, self._batch.table)}.'
            )

    def is_turned_off(self, role: str) -> bool:
        """Return whether the user said that no column plays this role."""
        return self._settings.columns.get(role) == ""

    def cells(self, role: str) -> pa.Array:
        """Return a role's cells as the file has them; all null if no column plays it."""
        if role not in self.columns:
            return pa.nulls(len(self), pa.string())
        return join_time_parts([self._named(name) for name in column_names(self.assigned[role])])

    def text(self, role: str) -> pa.Array:
        """Return a role's cells as text."""
        return values.to_text(self.cells(role))

    def column_text(self, name: str) -> pa.Array:
        """Return the text of a column that `keep` names or might name, whatever role it plays."""
        return values.to_text(self._named(self._keep_column(name)))

    def series(self, role: str) -> pd.Series:
        """Return a role's cells as a pandas column of text, less any of a rejected row that have moved."""
        text = self.text(role)
        if self._rejected and role in self._used_roles:
            has_moved = np.zeros(len(self), dtype=np.bool_)
            has_moved[list(self._rejected.values())] = self._rejected_cells().have_moved(self.columns[role])
            text = pc.if_else(has_moved, None, text)
        is_id = role == "id" or role.endswith("_id")
        return values.to_series(values.to_ids(text) if is_id else text)

    def numbers(self, role: str) -> Floats:
        """Return an optional role's cells as numbers, noting those that are not."""
        numbers = values.to_numbers(self.cells(role))
        if role in self.columns and np.isnan(numbers).any():
            is_unreadable = np.isnan(numbers) & values.is_filled(self.text(role))
            self.note(is_unreadable, f"{self.columns[role]!r} is not a plain number, and was not used")
        return numbers

    def times(self, role: str, timezone: str, *, required: bool, after: Instants | None = None) -> Times:
        """Return a role's instants. A bad one rejects its row if required, and else is noted.

        A time of day alone is taken as the one that follows `after`.
        """
        cells = self.cells(role)
        timezone = self._settings.timezone or timezone
        parse = functools.partial(
            parse_times,
            timezone=timezone,
            is_day_first=self._is_day_first,
            ignore_offsets=self._settings.ignore_offsets,
            year_first=self._settings.year_first,
        )
        times = parse(cells)
        if after is not None:
            times = date_bare_clocks(times, cells, after, timezone=timezone, parse=parse)
        is_missing = np.isnat(times.earlier)
        if role in self.columns and is_missing.any():
            name = " with ".join(map(repr, column_names(self.assigned[role])))
            is_unreadable = is_missing & values.is_filled(values.to_text(cells))
            problem = f"{name} is not a date with a time of day, such as 2024-03-25 14:30:00"
            if required:
                if len(column_names(self.assigned[role])) == 1 and is_missing.all():
                    problem += f'; if they are in two columns, set `columns.{role} = ["Date", "Time"]`'
                self.reject(is_unreadable, problem)
                self.reject(is_missing, f"{name} is empty")
            else:
                self.note(is_unreadable, f"{problem}, and was left empty")
        return times

    def place(self, *, by_other_rows: bool = True) -> tuple[Floats, Floats]:
        """Return longitude and latitude, rejecting the rows that have no usable place.

        A caller that has roads to judge far places by need not have them judged `by_other_rows`.
        """
        x, y = self._as_written
        lon, lat = places.to_lon_lat(x, y, self.crs)
        for has_fault, reason in places.place_faults(x, y, lon, lat):
            self.reject(has_fault, reason)
        if by_other_rows:
            self._name_stray_places(lon, lat)
        return lon, lat

    def other_place(self, lon_role: str, lat_role: str) -> tuple[Floats, Floats]:
        """Return an optional second place. An unusable one is noted and left empty; its row stays.

        Both roles may name one column that holds a point.
        """
        roles = [role for role in (lon_role, lat_role) if role in self.columns]
        if len(roles) < 2:
            for role in roles:
                self.note(self.is_usable, f"`columns.{role}` lacks its other coordinate, and was not used")
            return np.full(len(self), np.nan), np.full(len(self), np.nan)
        x, y = self._coordinates(lon_role, lat_role)
        lon, lat = places.to_lon_lat(x, y, self.crs)
        is_faulty = np.any([has_fault for has_fault, _ in places.place_faults(x, y, lon, lat)], axis=0)
        is_filled = values.is_filled(self.text(lon_role)) | values.is_filled(self.text(lat_role))
        names = " with ".join(dict.fromkeys(repr(self.columns[role]) for role in roles))
        self.note(is_faulty & is_filled, f"{names} is not a usable place, and was left empty")
        return np.where(is_faulty, np.nan, lon), np.where(is_faulty, np.nan, lat)

    def swapped_place(self, where: Bools) -> tuple[Floats, Floats]:
        """Return the longitude and latitude that some rows would have with their coordinates exchanged."""
        x, y = self._as_written
        return places.to_lon_lat(y[where], x[where], self.crs)

    def _name_stray_places(self, lon: Floats, lat: Floats) -> None:
        """Judge places by the file's other rows: reject the swapped, and note those that are just far."""
        if self.is_usable.sum() < 3:
            return
        most = lon[self.is_usable], lat[self.is_usable]
        is_far = places.far_from_most(lon, lat, among=most) & self.is_usable
        if 0 < is_far.sum() < self.is_usable.sum() / 2:
            is_swapped = is_far.copy()
            is_swapped[is_far] = ~places.far_from_most(*self.swapped_place(is_far), among=most)
            self.reject(is_swapped, "longitude and latitude are swapped, compared with the other rows")
            self.note(is_far, "the place is over 500 km from most others")

    @functools.cached_property
    def _as_written(self) -> tuple[Floats, Floats]:
        if (is_one_column := self._is_place_in_one_column()) is None:
            raise InputError(
                f"{self.file_name} has no coordinates that can be recognised. Name them with "
                f'`{self.source}.columns = {{ lon = "...", lat = "..." }}`, or with `point` if one '
                f"column holds both; addresses must be geocoded first. "
                f"The columns are: {list_columns(self.header, self._batch.table)}."
            )
        roles = ("point", "point") if is_one_column else ("lon", "lat")
        return self._coordinates(*roles)

    def _coordinates(self, x_role: str, y_role: str) -> tuple[Floats, Floats]:
        names = self.columns[x_role], self.columns[y_role]
        if names[0] == names[1]:
            x, y = places.parse_points(self.cells(x_role), self.crs)
        elif places.is_projected(self.crs):
            x, y = to_map_units(self.cells(x_role)), to_map_units(self.cells(y_role))
        else:
            x, y = to_degrees(self.cells(x_role), "EW"), to_degrees(self.cells(y_role), "NS")
            x, y = with_hemispheres(x, y, names, self.header, self._named)
        return (y, x) if self._settings.swap_axes else (x, y)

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
            numbers = self._record_rejected((int(line), reason) for line in self._batch.lines[positions])
            self._rejected.update(zip(numbers, np.flatnonzero(is_bad & self.is_usable), strict=True))
            self._judged = None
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
        if self._rejected:
            # Last of all, since the rows that stay show what each column's cells should look like.
            texts = self._rejected_cells().as_json()
            self._ledger.quote(self._file, self._rejected, (self._prefix + text for text in texts))
        frame = pd.DataFrame({**columns, "file": np.full(len(self), self._file, dtype=np.int32)})
        return frame[self.is_usable]

    def _record_rejected(self, rows: Iterable[tuple[int, str]]) -> range:
        return self._ledger.reject(self._file, (BadRow(line, reason, self._prefix) for line, reason in rows))

    def _rejected_cells(self) -> RejectedCells:
        if self._judged is None:
            kinds: dict[str, Kind] = {name: "text" for name in self.header if name in self.used_columns}
            for role, column in self._used_roles.items():
                if kind := _PLACE_KINDS.get(role, "time" if is_time_role(role) else None):
                    kinds |= dict.fromkeys(column_names(column), kind)
            rejected = self._positions[list(self._rejected.values())]
            self._judged = RejectedCells(
                self._batch.table,
                kinds,
                rejected,
                np.setdiff1d(self._positions, rejected, assume_unique=True),
            )
        return self._judged

    def _named(self, name: str) -> pa.Array:
        table = self._batch.table
        first, *twins = (table.column(i) for i, other in enumerate(self.header) if other == name)
        if not all(first.equals(twin) for twin in twins):
            raise InputError(
                f"{self.file_name} has several columns named {name!r}, and they differ. "
                "Rename or remove all but one."
            )
        cells = values.decoded(first)
        return cells if len(self) == len(cells) else cells.take(self._positions)

    def _first_named(self, name: str) -> pa.Array:
        return self._batch.table.column(self.header.index(name)).combine_chunks().take(self._positions)

    def _keep_column(self, name: str) -> str:
        setting = f"{self.source}.keep"
        return find_column(name, self.header, file=self.file_name, setting=setting, table=self._batch.table)

    def _apply_keep(self) -> None:
        setting = f"{self.source}.keep"
        for name, wanted in self._settings.keep.items():
            text = self.column_text(name)
            passes = values.position_in(text, wanted) >= 0
            reason = (
                f"`{setting}` leaves out every row. Correct its values for {name!r}, "
                f"which holds {values.commonest(text, only_categories=True)}"
            )
            self._ledger.filter(self._file, int((~passes).sum()), reason)
            self._positions = self._positions[passes]

    def _is_place_in_one_column(self) -> bool | None:
        """Prefer what the user mapped, then a layer's own shapes, then a pair of columns, if any."""
        mapped = {role for role, name in self._settings.columns.items() if name}
        has_shapes = self.columns.get("point") == GEOMETRY and self._batch.texts is None
        if "point" in mapped or (has_shapes and not mapped & {"lon", "lat"}):
            return True
        if {"lon", "lat"} <= self.columns.keys():
            return False
        if "point" in self.columns and not mapped & {"lon", "lat"}:
            return True
        return None


def _without_absent_columns(settings: SourceSettings, header: list[str]) -> SourceSettings:
    """An export with no rows may have half a header, or just "No records found", and stops no run."""
    present = set(map(plain_name, header))
    columns = {
        role: column
        for role, column in settings.columns.items()
        if present.issuperset(map(plain_name, column_names(column)))
    }
    keep = {name: wanted for name, wanted in settings.keep.items() if plain_name(name) in present}
    return settings.model_copy(update={"columns": columns, "keep": keep})
