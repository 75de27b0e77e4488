"""Preparing a trace without the roads: marking bad fixes, finding gaps and stops, and thinning the fixes."""

import math

import numpy as np

from ems_features.arrays import Records
from ems_features.compiled import hot_kernel, kernel, subkernel
from ems_features.matching.records import OBSERVATION, FixOutcome, Record
from ems_features.matching.settings import Limits

_MAX_ACCELERATION_MPS2 = 6.0
_SLOW_TRAFFIC_MPS = 5.0
_SHORTEST_STOP_S = 30.0
_BRAKING_S = 10.0
_STRAYS_IN_A_STOP = 3
# In multiples of the GPS error:
_NOISE = 4.0
_SPACING = 3.0
# GPS and map errors persist: fixes closer than both of these largely repeat each other's evidence.
_INDEPENDENT_M = 100.0
_INDEPENDENT_S = 20.0


@subkernel
def apart_m(a: Record, b: Record) -> float:
    """The straight distance between two fixes or observations."""
    return math.sqrt((a["x"] - b["x"]) ** 2 + (a["y"] - b["y"]) ** 2)


@hot_kernel
def mark_repeats(fixes: Records) -> None:
    """Of a vehicle's fixes with one time, keep the nearest to the fix before them."""
    before, kept = -1, 0
    for index in range(1, len(fixes)):
        fix = fixes[index]
        if fix["vehicle"] != fixes[kept]["vehicle"]:
            before, kept = -1, index
        elif fix["time_s"] > fixes[kept]["time_s"]:
            before, kept = kept, index
        elif before >= 0 and apart_m(fixes[before], fix) < apart_m(fixes[before], fixes[kept]):
            fixes[kept]["outcome"] = FixOutcome.REPEATED_TIME.value
            kept = index
        else:
            fix["outcome"] = FixOutcome.REPEATED_TIME.value


@hot_kernel
def mark_spikes(fixes: Records, limits: Limits) -> None:
    """Mark each fix that no vehicle could have visited between its neighbours."""
    before_m = here_m = 0.0
    for index in range(len(fixes) - 1):
        after_m = _spike_m(fixes, index + 1, limits)
        # A spike makes its neighbours look odd too, but less so.
        if here_m > max(0.0, before_m, after_m):
            fixes[index]["outcome"] = FixOutcome.OUTLIER.value
        before_m, here_m = here_m, after_m


@subkernel
def _spike_m(fixes: Records, index: int, limits: Limits) -> float:
    """How much farther a fix is from steady motion between its neighbours than a vehicle can stray."""
    if index >= len(fixes) - 1:
        return 0.0
    before, fix, after = fixes[index - 1], fixes[index], fixes[index + 1]
    if _is_gap(before, fix, limits) or _is_gap(fix, after, limits):
        return 0.0
    since_s, until_s = fix["time_s"] - before["time_s"], after["time_s"] - fix["time_s"]
    noise_m = _NOISE * limits.gps_error_m
    way_round_m = apart_m(before, fix) + apart_m(fix, after)
    if way_round_m - apart_m(before, after) < noise_m:
        return 0.0  # on the way, though perhaps stamped early or late
    share = since_s / (since_s + until_s)
    east = fix["x"] - before["x"] - share * (after["x"] - before["x"])
    north = fix["y"] - before["y"] - share * (after["y"] - before["y"])
    reach_m = min(_MAX_ACCELERATION_MPS2 * since_s * until_s / 2, 2 * limits.max_speed_mps * share * until_s)
    return float(math.sqrt(east**2 + north**2) - reach_m - noise_m)


@subkernel
def _is_gap(before: Record, after: Record, limits: Limits) -> bool:
    """Whether a trip cannot span two fixes: the silence is too long, or long enough to hide parking."""
    silence_s = after["time_s"] - before["time_s"]
    return bool(
        before["vehicle"] != after["vehicle"]
        or silence_s > limits.max_gap_s
        or silence_s - apart_m(before, after) / _SLOW_TRAFFIC_MPS > limits.parked_s
    )


@kernel
def to_observations(fixes: Records, limits: Limits) -> Records:
    """Reduce fixes to observations: one for each stop, and one every few GPS errors while moving."""
    observations = np.zeros(len(fixes), OBSERVATION)
    count = first = 0
    for end in range(1, len(fixes) + 1):
        if end == len(fixes) or _is_gap(fixes[end - 1], fixes[end], limits):
            observations[count]["starts_trip"] = True
            count += _observe_run(fixes, first, end, limits, observations[count:])
            first = end
    return observations[:count]


@subkernel
def _observe_run(fixes: Records, first: int, end: int, limits: Limits, out: Records) -> int:
    """Observe fixes that have no gap among them, and return how many observations that made."""
    count = 0
    index = first
    while index < end:
        stop_first, stop_end, x, y = _next_stop(fixes, index, end, limits)
        moving = count
        for passing in range(index, stop_first):
            fix = fixes[passing]
            if (
                count > moving
                and passing < end - 1
                and apart_m(out[count - 1], fix) < _SPACING * limits.gps_error_m
            ):
                out[count - 1]["end"] = passing + 1
                continue
            _observe_fix(out[count], fix, passing)
            if count > 0 and passing < end - 1:
                by_place = apart_m(out[count - 1], fix) / _INDEPENDENT_M
                by_time = (fix["time_s"] - out[count - 1]["time_s"]) / _INDEPENDENT_S
                out[count]["weight"] = min(1.0, max(by_place, by_time))
            count += 1
        if stop_first < end:
            stood_s = fixes[stop_end - 1]["time_s"] - fixes[stop_first]["time_s"]
            if stood_s > limits.parked_s and stop_end < end:
                # The last fix of the stop opens the next trip.
                _observe_stop(out[count], fixes, stop_first, stop_end - 1, x, y)
                count, stop_first = count + 1, stop_end - 1
                out[count]["starts_trip"] = True
            _observe_stop(out[count], fixes, stop_first, stop_end, x, y)
            count += 1
        index = stop_end
    return count


@subkernel
def _observe_fix(observation: Record, fix: Record, index: int) -> None:
    observation["first"], observation["end"] = index, index + 1
    observation["time_s"] = observation["until_s"] = fix["time_s"]
    observation["x"], observation["y"] = fix["x"], fix["y"]
    observation["speed_mps"], observation["heading_rad"] = fix["speed_mps"], fix["heading_rad"]
    observation["weight"] = 1.0


@subkernel
def _observe_stop(observation: Record, fixes: Records, first: int, end: int, x: float, y: float) -> None:
    _observe_fix(observation, fixes[first], first)
    observation["end"], observation["until_s"] = end, fixes[end - 1]["time_s"]
    observation["x"], observation["y"] = x, y
    observation["speed_mps"], observation["is_stop"] = 0.0, True


@subkernel
def _next_stop(fixes: Records, start: int, end: int, limits: Limits) -> tuple[int, int, float, float]:
    """The first and end fix and the centre of the next stop; both are `end` if there is none."""
    for first in range(start, end - 1):
        last, x, y = _dwell(fixes, first, end, limits)
        if fixes[last]["time_s"] - fixes[first]["time_s"] >= _SHORTEST_STOP_S:
            while first + 1 < last and _is_rolling(fixes[first], fixes[first + 1], x, y):
                first += 1
            while first + 1 < last and _is_rolling(fixes[last], fixes[last - 1], x, y):
                last -= 1
            return first, last + 1, x, y
    return end, end, 0.0, 0.0


@subkernel
def _dwell(fixes: Records, first: int, end: int, limits: Limits) -> tuple[int, float, float]:
    """The last fix up to which the trace stays near its centre, but for strays; and the centre."""
    last, count = first, 1
    x, y = fixes[first]["x"], fixes[first]["y"]
    for index in range(first + 1, end):
        east, north = fixes[index]["x"] - x, fixes[index]["y"] - y
        off_m = math.sqrt(east**2 + north**2)
        if off_m <= _NOISE * limits.gps_error_m:
            last, count = index, count + 1
            x, y = x + east / count, y + north / count
        elif off_m > limits.search_radius_m or index - last > _STRAYS_IN_A_STOP:
            break
    return last, x, y


@subkernel
def _is_rolling(outer: Record, inner: Record, x: float, y: float) -> bool:
    """Whether the outer fix of a stop still belongs to braking or pulling away."""
    closer_m = math.hypot(outer["x"] - x, outer["y"] - y) - math.hypot(inner["x"] - x, inner["y"] - y)
    return bool(abs(outer["time_s"] - inner["time_s"]) <= _BRAKING_S and closer_m > 1.0)
