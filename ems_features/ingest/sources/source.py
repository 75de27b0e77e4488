"""Reading one input: its files, batch by batch, through a reader's own parser."""

import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

import pandas as pd

from ems_features.errors import InputError
from ems_features.ingest.formats.batch import Batch
from ems_features.ingest.formats.files import find_files
from ems_features.ingest.formats.tables import read_batches
from ems_features.ingest.parsing.clocks import join_time_parts
from ems_features.ingest.parsing.columns import Roles, assign_roles, column_names, is_time_role, plain_name
from ems_features.ingest.parsing.times import date_order_votes
from ems_features.ingest.settings import SourceSettings
from ems_features.ingest.sources.ledger import Ledger
from ems_features.ingest.sources.rows import Rows

# A few dates the other way round are typing errors; more mean that the file mixes both orders.
_MAX_CONTRARY_SHARE = 0.05
_ESSENTIAL_ROLES = frozenset({"received_at", "time", "vehicle_id", "lon", "lat", "point", "geometry"})


class Source:
    """One input's files and its ledger."""

    def __init__(
        self, name: str, settings: SourceSettings, roles: Roles, files: Mapping[str, Path] | None = None
    ) -> None:
        """Find the files, unless they are given by short name and in order."""
        files = files or find_files(settings.path, name)
        self.ledger = Ledger(name, list(files))
        self._paths = list(files.values())
        self._name, self._settings, self._roles = name, settings, roles
        self._wanted = {
            role: set(map(plain_name, column_names(name))) for role, name in settings.columns.items()
        }
        self._named = set[str]().union(*self._wanted.values())
        self.date_order_votes: dict[int, tuple[int, int]] = {}
        """By file, its dates that must be day first and month first. A caller may fill in those it knows."""
        self.day_first_decisions: dict[int, bool] = {}
        """Whether dates are day first, for each file in which that mattered."""
        self.asked_date_order: set[int] = set()
        """The files whose date order was asked for, whether or not it could be decided."""
        self.named_columns: dict[int, set[str]] = {}
        """By file, which of the columns named in the settings it has. A caller may fill these in."""
        self.lacked_columns: dict[int, set[str]] = defaultdict(set)
        """By file, the named columns that it may lack only while other files have them."""

    def read(self, parse: Callable[[Rows], pd.DataFrame]) -> pd.DataFrame:
        """Return the usable rows of all files, in order; refuse a source that has none."""
        frames = [frame for file in range(len(self._paths)) for frame in self.read_file(file, parse)]
        if not frames:
            raise self.ledger.refusal()
        return pd.concat(frames, ignore_index=True)

    def read_file(self, file: int, parse: Callable[[Rows], pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """Yield one file's usable rows, a batch at a time."""
        for _, rows in self.batches(file):
            if len(rows) and len(frame := parse(rows)):
                yield frame

    def batches(self, file: int) -> Iterator[tuple[Batch, Rows]]:
        """Yield each of one file's batches, with its rows that pass `keep`."""
        named: set[str] = set()
        for batch in self._batches(file):
            named |= _plain_header(batch) & self._named
            lacking = self._lacking_roles(batch)
            for role in lacking:
                self.ledger.note(file, f"the column that `columns.{role}` names is only in other files")
                self.lacked_columns[file] |= self._wanted[role]
            yield batch, self._rows(file, batch, self._settings_without(lacking), self.ledger)
        self.named_columns[file] = named

    def unfiltered(self, file: int, batch: Batch) -> Rows:
        """Return all the rows of one of `batches`. What becomes of them is not counted."""
        settings = self._settings_without(self._lacking_roles(batch)).model_copy(update={"keep": {}})
        return self._rows(file, batch, settings, Ledger(self._name, self.ledger.files))

    @functools.cached_property
    def columns_of_all_files(self) -> set[str]:
        """Those of the columns that the settings name which some file has."""
        for file in set(range(len(self._paths))) - self.named_columns.keys():
            found: set[str] = set()
            for batch in self._batches(file):
                found |= _plain_header(batch) & self._named
                if batch.part is None:
                    break
            self.named_columns[file] = found
        return set().union(*self.named_columns.values())

    def is_day_first(self, file: int) -> bool:
        """Return whether 04/07 is the 4th of July in this file."""
        self.asked_date_order.add(file)
        if file not in self.day_first_decisions:
            self.day_first_decisions[file] = self._decide_day_first(file)
        return self.day_first_decisions[file]

    def _rows(self, file: int, batch: Batch, settings: SourceSettings, ledger: Ledger) -> Rows:
        is_day_first = functools.partial(self.is_day_first, file)
        return Rows(
            batch, file=file, roles=self._roles, settings=settings, ledger=ledger, is_day_first=is_day_first
        )

    def _batches(self, file: int) -> Iterator[Batch]:
        settings = self._settings
        known = {name for names in self._roles.values() for name in names}
        named = (*settings.columns.values(), *settings.keep)
        known |= {plain_name(name) for column in named for name in column_names(column)}
        return read_batches(self._paths[file], self._name, settings, known_names=known)

    def _lacking_roles(self, batch: Batch) -> list[str]:
        """Return the optional roles that are mapped to a column which other files have, and this lacks."""
        header = _plain_header(batch)
        return [
            role
            for role, names in self._wanted.items()
            if role not in _ESSENTIAL_ROLES and not names <= header and names <= self.columns_of_all_files
        ]

    @functools.cached_property
    def _votes_of_all_files(self) -> tuple[int, int]:
        return _total([self._votes_of(file) for file in range(len(self._paths))])

    def _settings_without(self, roles: Collection[str]) -> SourceSettings:
        columns = {role: column for role, column in self._settings.columns.items() if role not in roles}
        return self._settings.model_copy(update={"columns": columns})

    def _decide_day_first(self, file: int) -> bool:
        """Decide by the setting, else by the file's own dates, else by those of the other files."""
        if self._settings.day_first is not None:
            return self._settings.day_first
        votes = self._votes_of(file)
        if not any(votes):
            votes = self._votes_of_all_files
        if min(votes) < _MAX_CONTRARY_SHARE * sum(votes):
            return bool(votes[0] > votes[1])
        problem = "come both day first and month first" if any(votes) else "fit either order"
        raise InputError(
            f"The dates in {self.ledger.files[file]} {problem}, so 04/07 could be 4 July or "
            f"April 7. Set `{self._name}.day_first` to true or false."
        )

    def _votes_of(self, file: int) -> tuple[int, int]:
        """Count the telling dates in the first batch that has any, of each sheet or archived file."""
        if file not in self.date_order_votes:
            by_part: dict[str | None, tuple[int, int]] = {}
            for batch in self._batches(file):
                if batch.part not in by_part and any(votes := self._votes_in(batch, file)):
                    by_part[batch.part] = votes
                    if batch.part is None:
                        break
            self.date_order_votes[file] = _total(by_part.values())
        return self.date_order_votes[file]

    def _votes_in(self, batch: Batch, file: int) -> tuple[int, int]:
        header = batch.table.column_names
        mapping = self._settings_without(self._lacking_roles(batch)).columns
        columns = assign_roles(header, self._roles, mapping, source=self._name, file=self.ledger.files[file])
        votes = []
        for role in filter(is_time_role, columns):
            cells = [batch.table[header.index(name)].combine_chunks() for name in column_names(columns[role])]
            votes.append(date_order_votes(join_time_parts(cells)))
        return _total(votes)


def _plain_header(batch: Batch) -> set[str]:
    return set(map(plain_name, batch.table.column_names))


def _total(votes: Collection[tuple[int, int]]) -> tuple[int, int]:
    return sum(day for day, _ in votes), sum(month for _, month in votes)
