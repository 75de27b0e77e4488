"""What a generator may learn from, and the steps that several share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import h3
import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from ems_features.geo import LocalPlane
from ems_features.local_time import SLOT_S, SLOTS_PER_DAY, slot_of_day, wall_clock
from ems_features.zones import zone_ids

Generator: TypeAlias = Callable[[pd.DatetimeIndex, float, np.random.Generator], pd.DataFrame]
"""Draws the calls of those half hours at that scale of demand: `received_at`, `lon`, `lat`, and `like`, the
training call whose priority each takes."""

_REDRAWS = 40


@dataclass(frozen=True)
class History:
    """The training days."""

    calls: pd.DataFrame
    """With `received_at`, `lon`, `lat`, `station` (the nearest's number) and `response_s`."""
    slots: pd.DatetimeIndex
    stations: pd.DataFrame
    """With `lon` and `lat`."""
    zones: frozenset[str]
    """Where a call can be."""
    forecasts: pd.DataFrame
    """Expected calls, with a row for each slot's start and a column for each station in order."""
    timezone: str

    @cached_property
    def plane(self) -> LocalPlane:
        """The plane around the stations on which places are measured in metres."""
        return LocalPlane.around(self.stations["lon"], self.stations["lat"])

    @cached_property
    def resolution(self) -> int:
        """The H3 resolution of the zones."""
        return int(h3.get_resolution(min(self.zones)))

    @cached_property
    def clock_s(self) -> Floats:
        """Each call's time of day on the local clock."""
        clock = wall_clock(self.calls["received_at"], self.timezone)
        return np.asarray((clock - clock.normalize()).total_seconds())

    @cached_property
    def days_seen(self) -> Ints:
        """How often each half hour of the day came; a change of the clocks skips or repeats some."""
        return np.maximum(np.bincount(slot_of_day(self.slots, self.timezone), minlength=SLOTS_PER_DAY), 1)

    def metres(self, places: pd.DataFrame) -> Floats:
        """[place, x and y]: the places' `lon` and `lat` on the plane."""
        return np.column_stack(self.plane.to_metres(places["lon"], places["lat"]))

    def scatter(self, anchors_m: Floats, offsets_m: Callable[[Ints, int], Floats]) -> pd.DataFrame:
        """Places around the anchors, by `offsets_m(which of them, attempt)`.

        A place outside the zones, as at sea, is drawn again, and in the end stays at its anchor.
        """
        places_m, pending = anchors_m.copy(), np.arange(len(anchors_m))
        for attempt in range(_REDRAWS):
            tried_m = anchors_m[pending] + offsets_m(pending, attempt)
            cells = zone_ids(*self.plane.to_degrees(*tried_m.T), self.resolution)
            is_inside = np.array([cell in self.zones for cell in cells], dtype=bool)
            places_m[pending[is_inside]], pending = tried_m[is_inside], pending[~is_inside]
        return pd.DataFrame(dict(zip(("lon", "lat"), self.plane.to_degrees(*places_m.T), strict=True)))


def poisson_arrivals(
    rates: Floats, slots: pd.DatetimeIndex, rng: np.random.Generator
) -> tuple[pd.DatetimeIndex, Ints]:
    """The times and sources of calls that come at `rates`, [slot, source], evenly within each slot."""
    slot, source = np.divmod(np.repeat(np.arange(rates.size), rng.poisson(rates).ravel()), rates.shape[1])
    return within_slots(slots[slot], rng.uniform(0, SLOT_S, len(slot))), source


def within_slots(starts: pd.DatetimeIndex, after_s: Floats) -> pd.DatetimeIndex:
    """The instants that many seconds after each start, to the microsecond."""
    return starts + pd.TimedeltaIndex((after_s * 1e6).astype("timedelta64[us]"))
