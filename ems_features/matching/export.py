"""Matches as rows that name the user's own roads, appended to CSV files a chunk at a time."""

from collections.abc import Iterable
from functools import cache
from typing import BinaryIO

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ems_features.arrays import Records

_DAY_MS = 86_400_000
_STAMP = np.dtype([("day", "S11"), ("second", "S8"), ("millisecond", "S5")])


class RoadNames:
    """Translates the matcher's segments to the source roads that they were cut from."""

    def __init__(self, segments: gpd.GeoDataFrame) -> None:
        self._road_of_segment, ids = pd.factorize(segments["road_id"])
        self._ids = pa.array(ids.tolist(), pa.string())

    def roads_driven(self, paths: pd.DataFrame) -> pa.Table:
        """A row per road: a trip's consecutive segments of one road are joined, also over a U-turn."""
        road = self._road_of_segment[paths["segment_id"].to_numpy()]
        starts_trip = paths["seq"].to_numpy() == 0
        is_first = starts_trip | (np.diff(road, prepend=-1) != 0)
        first, last = np.flatnonzero(is_first), np.flatnonzero(np.roll(is_first, -1))
        row = np.arange(len(first))
        return pa.table(
            {
                "vehicle_id": _text(paths["vehicle_id"].iloc[first]),
                "trip_id": _text(paths["trip_id"].iloc[first]),
                "seq": row - np.maximum.accumulate(row * starts_trip[first]),
                "road_id": self._ids.take(road[first]),
                "entered_at": _iso_times(paths["entered_at"].iloc[first]),
                "left_at": _iso_times(paths["left_at"].iloc[last]),
            }
        )

    def fixes_placed(self, fixes: pd.DataFrame) -> pa.Table:
        """A row per fix, with its road and its distance from it, or the reason why it has none."""
        road = self._road_of_segment[fixes["segment_id"].to_numpy(dtype=np.int64, na_value=0)]
        return pa.table(
            {
                "vehicle_id": _text(fixes["vehicle_id"]),
                "time": _iso_times(fixes["recorded_at"]),
                "trip_id": _text(fixes["trip_id"]),
                "road_id": self._ids.take(pa.array(road, mask=fixes["segment_id"].isna().to_numpy())),
                "distance_m": pa.array(fixes["distance_m"].round(1)),
                "unmatched_reason": _text(fixes["unmatched_reason"]),
            }
        )


class CsvAppender:
    """Writes tables under one header. Text is quoted only if one of `names`, the ids in it, needs that."""

    def __init__(self, file: BinaryIO, *, names: Iterable[str]) -> None:
        needs_quotes = not set("".join(names)).isdisjoint(',"\r\n')
        quoting = "needed" if needs_quotes else "none"
        self._options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
        self._file, self._has_header = file, False
        self.row_count = 0

    def append(self, table: pa.Table) -> None:
        """Write a table's rows, after its header if it is the first, and add them to `row_count`."""
        if not self._has_header:
            self._file.write(f"{','.join(table.column_names)}\n".encode())
            self._has_header = True
        pyarrow.csv.write_csv(table, self._file, self._options)
        self.row_count += len(table)


def _text(categorical: pd.Series) -> pa.Array:
    return pa.array(categorical).cast(pa.string())


def _iso_times(instants: pd.Series) -> pa.Array:
    """UTC to the millisecond. Pieced together from tables, as formatting each would rival the matching."""
    day, clock_ms = np.divmod(
        (instants.to_numpy(dtype="datetime64[us]").view(np.int64) + 500) // 1000, _DAY_MS
    )
    which_day, days = pd.factorize(day)
    seconds, milliseconds = _clock_texts()
    stamps = np.empty(len(day), _STAMP)
    stamps["day"] = np.array([f"{date}T" for date in days.astype("datetime64[D]")], "S11")[which_day]
    stamps["second"], stamps["millisecond"] = seconds[clock_ms // 1000], milliseconds[clock_ms % 1000]
    offsets = np.arange(len(stamps) + 1, dtype=np.int32) * _STAMP.itemsize
    return pa.StringArray.from_buffers(
        len(stamps), pa.py_buffer(offsets), pa.py_buffer(stamps.view(np.uint8))
    )


@cache
def _clock_texts() -> tuple[Records, Records]:
    seconds = [f"{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}" for second in range(86_400)]
    return np.array(seconds, "S8"), np.array([f".{millisecond:03}Z" for millisecond in range(1000)], "S5")
