"""Calls counted per station and half hour, with the empty slots: a forecast learns from those too."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats, Ints, Texts
from ems_features.local_time import slot_starts


@dataclass(frozen=True)
class ArrivalCounts:
    """A full grid of slots × stations."""

    slots: pd.DatetimeIndex
    """When each slot starts, in UTC."""
    station_ids: Texts
    calls: Ints
    timezone: str

    @classmethod
    def from_frame(cls, counts: pd.DataFrame, timezone: str) -> Self:
        """Read back the rows of `station_id, slot_start, calls`; stations come out sorted."""
        grid = counts.pivot(index="slot_start", columns="station_id", values="calls")
        return cls(pd.DatetimeIndex(grid.index), grid.columns.to_numpy(), grid.to_numpy(np.int64), timezone)

    def to_frame(self) -> pd.DataFrame:
        return grid_rows(self.slots, self.station_ids, calls=self.calls)

    def select(self, is_wanted: Bools) -> Self:
        """Keep some of the slots."""
        return replace(self, slots=self.slots[is_wanted], calls=self.calls[is_wanted])

    def over(self, start: pd.Timestamp, end: pd.Timestamp) -> Self:
        """Every slot from one local midnight up to another; one that is missing here has no calls."""
        slots = slot_starts(start, end)
        calls = pd.DataFrame(self.calls, self.slots).reindex(slots, fill_value=0)
        return replace(self, slots=slots, calls=calls.to_numpy(np.int64))

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> Self:
        return self.select((self.slots >= start) & (self.slots < end))


def grid_rows(slots: pd.DatetimeIndex, station_ids: Texts, **grids: Floats | Ints) -> pd.DataFrame:
    """Lay grids of slots × stations out as columns, in order of slot and then of station."""
    keys = {"station_id": np.tile(station_ids, len(slots)), "slot_start": slots.repeat(len(station_ids))}
    return pd.DataFrame(keys | {name: grid.ravel() for name, grid in grids.items()})
