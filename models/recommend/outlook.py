"""The calls expected in the coming half hours: from an issued forecast, or else from the fitted week."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple, TypedDict
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.local_time import SLOT_S, SLOTS_PER_DAY, seconds_since


class ForecastSource(TypedDict):
    """Where the forecast for one half hour came from."""

    slot_start: str
    source: str
    issued_at: str | None
    learned_until: str


class Expected(NamedTuple):
    """The forecast for the coming half hours, and the source of each."""

    calls: Floats
    """[slot from the one under way, station]"""
    sources: list[ForecastSource]


def week_slot(local: datetime) -> int:
    """The half hour of the week on the local clock, from 0 at the start of Monday."""
    return local.weekday() * SLOTS_PER_DAY + local.hour * 2 + local.minute // 30


class Outlook:
    """Looks `slot_count` half hours ahead, in rows of `arrival_forecasts` and of `forecast_model`."""

    def __init__(
        self,
        issued: pd.DataFrame,
        week: pd.DataFrame,
        station_ids: Sequence[str],
        zone: ZoneInfo,
        slot_count: int,
    ) -> None:
        self._zone, self._slot_count = zone, slot_count
        by_slot = week.pivot(index="week_slot", columns="station_id", values="expected_calls")
        self._week = by_slot[list(station_ids)].to_numpy()
        self._week_learned_s = week["learned_until"].max().timestamp()

        times = ["slot_start", "issued_at", "learned_until"]
        issues = issued.pivot(index=times, columns="station_id", values="expected_calls").sort_index()
        current = issues.reindex(columns=list(station_ids))
        # An issue for another set of stations divides the calls among other areas.
        current = current[current.notna().all(axis=1) & (issues.count(axis=1) == len(station_ids))]
        self._issued = current.to_numpy()
        self._slot_s, self._issued_s, self._learned_s = (
            seconds_since(current.index.get_level_values(name)) for name in times
        )

    def at(self, time: datetime) -> Expected:
        """The forecast from the half hour that holds `time`, using only what had been issued by then."""
        local = time.astimezone(self._zone)
        into_slot = timedelta(minutes=local.minute % 30, seconds=local.second, microseconds=local.microsecond)
        first_s = round(time.timestamp() - into_slot.total_seconds())
        slots = [self._slot(first_s + ahead * SLOT_S, time.timestamp()) for ahead in range(self._slot_count)]
        return Expected(np.array([calls for calls, _ in slots]), [source for _, source in slots])

    def _slot(self, start_s: int, now_s: float) -> tuple[Floats, ForecastSource]:
        start = datetime.fromtimestamp(start_s, self._zone)
        first, end = np.searchsorted(self._slot_s, [start_s, start_s + 1])
        latest = first + np.searchsorted(self._issued_s[first:end], now_s, side="right") - 1
        is_issued = latest >= first
        source = ForecastSource(
            slot_start=start.isoformat(),
            source="arrival_forecasts" if is_issued else "forecast_model",
            issued_at=self._local(self._issued_s[latest]) if is_issued else None,
            learned_until=self._local(self._learned_s[latest] if is_issued else self._week_learned_s),
        )
        return self._issued[latest] if is_issued else self._week[week_slot(start)], source

    def _local(self, seconds: float) -> str:
        return datetime.fromtimestamp(seconds, self._zone).isoformat(timespec="seconds")
