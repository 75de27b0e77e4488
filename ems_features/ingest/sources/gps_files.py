"""GPS files parsed once each, and kept in a cache from which any one local day can be read."""

import contextlib
import functools
import hashlib
import itertools
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ems_features.ingest.parsing.columns import GPS_ROLES
from ems_features.ingest.settings import GpsSettings
from ems_features.ingest.sources.gps import first_fix, merge_fixes, no_mission_error, parse_fixes
from ems_features.ingest.sources.ledger import Ingested
from ems_features.ingest.sources.source import Source
from ems_features.local_time import day_span, local_days
from ems_features.progress import Progress, silent

_STATUSES_KEPT = 20


class _Parsed(NamedTuple):
    """What is known of a file without opening it again. Its usable rows are in a Parquet file."""

    account: dict[str, Any]
    usable: int
    row_groups: dict[str, list[int]]
    """The Parquet row groups of each local day."""
    begins_in_repeated_hour: bool
    has_mission: bool
    statuses: list[str]
    day_first: bool | None
    """How its dates were read, if that mattered. Other files may have decided it."""
    size: int
    """The bytes of the Parquet file, by which a truncated one is detected."""


class FixFiles:
    """The GPS files, of which only those that `cache` lacks are parsed."""

    def __init__(
        self,
        settings: GpsSettings,
        paths: Mapping[str, Path],
        versions: Sequence[str],
        *,
        timezone: str,
        cache: Path,
        progress: Progress = silent,
    ) -> None:
        """Parse the files that are not cached. `versions` digest each one's name, content and settings."""
        self._settings, self._timezone, self._cache, self._versions = settings, timezone, cache, versions
        self._names = list(paths)
        self._source = Source("gps", settings, GPS_ROLES, paths)
        self._files = self._load_all(progress)
        if not any(parsed.usable for parsed in self._files):
            raise self._source.ledger.refusal()
        if not any(parsed.has_mission for parsed in self._files):
            raise no_mission_error(settings, {name for parsed in self._files for name in parsed.statuses})
        self._files_of_day: dict[date, list[int]] = defaultdict(list)
        for file, parsed in enumerate(self._files):
            for day in parsed.row_groups:
                self._files_of_day[date.fromisoformat(day)].append(file)

    def day_versions(self) -> dict[date, str]:
        """For each day that the files touch, in order, a digest of all that `read_day` depends on."""
        return {
            day: hashlib.sha256(
                json.dumps([(self._versions[file], self._files[file].day_first) for file in files]).encode()
            ).hexdigest()[:32]
            for day, files in sorted(self._files_of_day.items())
        }

    def read_day(self, day: date) -> tuple[pd.DataFrame, dict[str, int]]:
        """A day's fixes by vehicle and time, and how many of them each file gave."""
        files = self._files_of_day[day]
        rows = pd.concat([self._read_rows(file, day) for file in files], ignore_index=True)
        fixes = merge_fixes(rows, [file for file in files if self._files[file].begins_in_repeated_hour])
        fixes = fixes[fixes["recorded_at"].between(*day_span(day, self._timezone), inclusive="left")]
        files_kept, counts = np.unique(fixes.pop("file"), return_counts=True)
        return fixes, {self._names[file]: int(count) for file, count in zip(files_kept, counts, strict=True)}

    def account(self, kept: Mapping[str, int]) -> Ingested[None]:
        """Return the row counts and rejected rows, given each file's fixes kept over all days."""
        return self._source.ledger.settle(
            None,
            rows_usable=np.array([parsed.usable for parsed in self._files]),
            rows_kept=np.array([kept.get(name, 0) for name in self._names]),
        )

    def _load_all(self, progress: Progress) -> list[_Parsed]:
        votes_path, votes = self._cache / "date_order.json", self._source.date_order_votes
        known = _read_json(votes_path)
        votes.update({file: known[name] for file, name in enumerate(self._versions) if name in known})
        wanted = {*self._versions, votes_path.stem}
        for path in self._cache.iterdir():
            if path.stem not in wanted:
                path.unlink()
        files = []
        for file in range(len(self._names)):
            files.append(self._cached(file) or self._parse(file))
            progress(file + 1, len(self._names))
        votes_path.write_text(
            json.dumps({self._versions[file]: count for file, count in votes.items()}), encoding="utf-8"
        )
        return files

    def _path(self, file: int, suffix: str) -> Path:
        return self._cache / f"{self._versions[file]}.{suffix}"

    def _cached(self, file: int) -> _Parsed | None:
        if not (found := _read_json(self._path(file, "json"))):
            return None
        parsed = _Parsed(**found)
        if parsed.size != _size(self._path(file, "parquet")):
            return None
        if parsed.day_first is not None and parsed.day_first != self._source.is_day_first(file):
            return None
        self._source.ledger.restore(file, parsed.account)
        return parsed

    def _parse(self, file: int) -> _Parsed:
        for suffix in ("json", "parquet"):
            self._path(file, suffix).unlink(missing_ok=True)
        parse = functools.partial(parse_fixes, settings=self._settings, timezone=self._timezone)
        usable, has_mission, statuses, firsts = 0, False, set[str](), []
        writer, row_groups, group_numbers = None, defaultdict(list), itertools.count()
        with contextlib.ExitStack() as stack:
            for rows in self._source.read_file(file, parse):
                usable, has_mission = usable + len(rows), has_mission or bool(rows["on_mission"].any())
                statuses.update(rows["status"].dropna().unique()[:_STATUSES_KEPT])
                firsts.append(first_fix(rows))
                for day, part in _by_day(rows.drop(columns="file"), self._timezone):
                    writer = writer or stack.enter_context(self._open_writer(file, part.schema))
                    # No row group spans two days, so that one day can be read alone.
                    writer.write_table(part, row_group_size=len(part))
                    row_groups[day].append(next(group_numbers))
        parsed = _Parsed(
            account=self._source.ledger.account(file),
            usable=usable,
            row_groups=dict(row_groups),
            begins_in_repeated_hour=bool(firsts) and min(firsts).is_in_repeated_hour,
            has_mission=has_mission,
            statuses=sorted(statuses)[:_STATUSES_KEPT],
            day_first=self._source.day_first_decisions.get(file),
            size=_size(self._path(file, "parquet")),
        )
        self._path(file, "json").write_text(json.dumps(parsed._asdict()), encoding="utf-8")
        return parsed

    def _open_writer(self, file: int, schema: pa.Schema) -> pq.ParquetWriter:
        path = self._path(file, "parquet")
        return pq.ParquetWriter(path, schema, use_dictionary=["vehicle_id", "status"], write_statistics=False)

    def _read_rows(self, file: int, day: date) -> pd.DataFrame:
        with pq.ParquetFile(self._path(file, "parquet")) as parquet:
            rows: pd.DataFrame = parquet.read_row_groups(self._files[file].row_groups[str(day)]).to_pandas()
        return rows.assign(file=np.int32(file))


def _by_day(rows: pd.DataFrame, timezone: str) -> Iterator[tuple[str, pa.Table]]:
    """Each day's rows, in the file's order. One in a repeated hour goes to the days of both passes."""
    earlier = rows["recorded_at"].to_numpy()
    later = earlier + rows["repeats_after_s"].to_numpy().astype("timedelta64[s]")
    first_day, second_day = local_days(earlier, timezone), local_days(later, timezone)
    straddling = np.flatnonzero(first_day != second_day)
    row, day = np.r_[np.arange(len(rows)), straddling], np.r_[first_day, second_day[straddling]]
    order = np.lexsort((row, day))
    table = pa.Table.from_pandas(rows, preserve_index=False).take(row[order])
    for name, start, count in zip(*np.unique(day[order], return_index=True, return_counts=True), strict=True):
        yield str(name), table.slice(start, count)


def _read_json(path: Path) -> dict[str, Any]:
    """Return a JSON object; an empty one if the file is missing or was truncated by a crash."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (FileNotFoundError, ValueError):
        return {}


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0
