"""Whether calls are fewest in the small hours, as they are everywhere unless their times are misread."""

import numpy as np
import pandas as pd
from scipy.special import bdtr

from ems_features.arrays import Floats
from ems_features.ingest.settings import CallSettings
from ems_features.local_time import seconds_since, wall_clock

_WINDOW_H = 5
_NIGHT_START = 2
_DAYTIME_STARTS = range(6, 22)
_QUIETER_THAN_NIGHT = 0.8
# At most this share of services whose calls have no daily rhythm at all get a false alarm.
_FALSE_ALARMS = 0.01
# A silence in which this many calls were due is a gap in the export, and says nothing about its hours.
_DUE_IN_A_GAP = 25
_STEP_S = 300
_HOURS = np.arange(24)


def misplaced_night(received_at: pd.Series, timezone: str, settings: CallSettings) -> str | None:
    """Say so if some hours of the day or evening are quieter than the night, by more than chance."""
    # Rows of one call that no id joins are not separate evidence.
    instants = pd.DatetimeIndex(received_at.drop_duplicates()).sort_values()
    if len(instants) < 2 * _DUE_IN_A_GAP:
        return None
    calls = np.bincount(wall_clock(instants, timezone).hour, minlength=24).astype(float)
    watched = _hours_watched(instants, timezone)
    starts = [start for start in _DAYTIME_STARTS if _is_quieter_than_night(calls, watched, start)]
    if not starts:
        return None
    rates = {start: _rate(calls, watched, _window(start)) for start in range(24)}
    start = min(rates, key=rates.__getitem__)
    if start not in _DAYTIME_STARTS:
        return None
    offset_h = instants[len(instants) // 2].tz_convert(timezone).utcoffset().total_seconds() / 3600
    return (
        f"Calls are fewest from {start:02}:00 to {(start + _WINDOW_H) % 24:02}:00 in {timezone}, at "
        f"{rates[start] / rates[_NIGHT_START]:.0%} of their rate in the small hours, so their time zone is "
        f"probably mislabelled. {_remedy(start, offset_h, settings)}"
    )


def _window(start: int) -> np.ndarray:
    return (_HOURS - start) % 24 < _WINDOW_H


def _rate(calls: Floats, watched: Floats, hours: np.ndarray) -> float:
    return float(calls[hours].sum() / watched[hours].sum()) if watched[hours].all() else np.inf


def _hours_watched(instants: pd.DatetimeIndex, timezone: str) -> Floats:
    """For how long the export covers each hour of the clock."""
    seconds = seconds_since(instants)
    waits = np.diff(seconds)
    # For random arrivals the mean wait is the median over ln 2; gaps would distort the mean itself.
    gaps = np.flatnonzero(waits > max(_DUE_IN_A_GAP * np.median(waits) / np.log(2), 3 * 3600))
    spans = zip(seconds[np.r_[0, gaps + 1]], seconds[np.r_[gaps, -1]], strict=True)
    steps = np.concatenate([np.arange(first, last, _STEP_S) for first, last in spans])
    hours = wall_clock(pd.to_datetime(steps.astype(np.int64), unit="s", utc=True), timezone).hour
    return np.bincount(hours, minlength=24) * _STEP_S / 3600


def _is_quieter_than_night(calls: Floats, watched: Floats, start: int) -> bool:
    """At equal rates, the calls of two windows are shared binomially, by how long each was watched."""
    day, night = _window(start) & ~_window(_NIGHT_START), _window(_NIGHT_START) & ~_window(start)
    if not watched[day | night].all():
        return False
    share = watched[day].sum() / watched[day | night].sum()
    chance = bdtr(int(calls[day].sum()), int(calls[day | night].sum()), share)
    is_marked = _rate(calls, watched, day) < _QUIETER_THAN_NIGHT * _rate(calls, watched, night)
    return bool(is_marked and chance < _FALSE_ALARMS / len(_DAYTIME_STARTS))


def _remedy(start: int, offset_h: float, settings: CallSettings) -> str:
    def hours_from_night(shift_h: float) -> float:
        return abs((start + shift_h - _NIGHT_START + 12) % 24 - 12)

    if settings.ignore_offsets or settings.timezone:
        return "Check timezone, and whether calls.timezone and calls.ignore_offsets are right."
    labelled = "If they are local times labelled as UTC, set calls.ignore_offsets = true."
    unlabelled = 'If they are UTC without a label, set calls.timezone = "UTC".'
    remedies = sorted([(hours_from_night(-offset_h), labelled), (hours_from_night(offset_h), unlabelled)])
    fitting = [remedy for hours, remedy in remedies if hours <= 3]
    return " ".join(fitting or ["Check timezone.", labelled, unlabelled])
