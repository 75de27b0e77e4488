"""An animated replay of one simulated day under each of the two policies.

Units move in straight legs between the places that the tables name. For privacy, a call is given only its
area and its minute: no id, date or priority.
"""

from collections.abc import Iterable, Iterator, Mapping
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pipelines.report.areas import smallest_areas
from pipelines.report.basemap import Basemap
from pipelines.report.blocks import Block, ReplayBlock, Section, Text
from pipelines.report.comparison import Comparison
from pipelines.report.snapshot import ReportData

Point: TypeAlias = tuple[float, float]


_TITLE = "One simulated day"
_LEAST_DAYS = 3
_LEGEND = {
    "free": "Free, or returning",
    "responding": "Sent to a call",
    "busy": "With a patient",
    "call": "Call waiting",
    "late": "Call that will be late",
    "station": "Station",
}


class TrackState(IntEnum):
    """What a unit is shown doing, in the order of `STATES` in `page/replay.js`."""

    FREE = 0
    RESPONDING = 1
    BUSY = 2
    UNSEEN = 3


class Leg(NamedTuple):
    """A unit's movement until its next leg. Times are minutes into the day, and an unknown place is None."""

    starts: float
    arrives: float
    origin: Point | None
    destination: Point | None
    state: TrackState

    def place_at(self, minute: float) -> Point | None:
        """Where the unit is at that minute, or None if that is not known."""
        if minute >= self.arrives:
            return self.destination
        if self.origin is None or self.destination is None:
            return None
        part = (minute - self.starts) / (self.arrives - self.starts)
        (x0, y0), (x1, y1) = self.origin, self.destination
        return round(x0 + part * (x1 - x0)), round(y0 + part * (y1 - y0))


class _Event(NamedTuple):
    starts: float
    order: int
    """Breaks ties in time: a unit is freed, then posted, then sent."""
    arrives: float
    destination: Point | None
    state: TrackState
    stays: bool = False


def replay_section(comparison: Comparison, base: Basemap) -> Section:
    """The replay of a test day of median demand, or the reason why none can be shown."""
    if comparison.calls[0]["date"].nunique() < _LEAST_DAYS:
        words = "There is no replay: with so few test days, it would give away the date of its calls."
        return Section("replay", "Replay", _TITLE, [Text(words)])
    snapshot = comparison.snapshot
    areas = smallest_areas(snapshot.calls_by_zone)
    first_run = [calls[calls["replication"] == 0] for calls in comparison.calls]
    date = _median_day(first_run[0])
    unplaced = ~first_run[0].loc[first_run[0]["date"] == date, "zone_id"].isin(areas.index)
    if unplaced.all():
        words = "There is no replay: the calls were generated, have left the records, or are too few to map."
        return Section("replay", "Replay", _TITLE, [Text(words)])
    start, end = (
        midnight.tz_localize(snapshot.config["timezone"], ambiguous=True, nonexistent="shift_forward")
        for midnight in (date, date + pd.Timedelta(days=1))
    )
    centres = {area: tuple(base.centre(area).tolist()) for area in areas.unique()}
    places = {zone: centres[area] for zone, area in areas.items()}
    sites = {key: (pin.x, pin.y) for key, pin in (base.stations | base.sites("hospitals")).items()}
    minutes = round((end - start) / pd.Timedelta(minutes=1))
    sides = []
    for result, calls in zip(comparison.sides, first_run, strict=True):
        timed = _in_minutes(calls, start).assign(place=[places.get(zone) for zone in calls["zone_id"]])
        sides.append(_side(timed, _moves(snapshot, result, start), sites, minutes))
    follows = snapshot.has("simulated_moves")
    day = {
        "minutes": minutes,
        "hours": pd.date_range(start, end, freq="h", inclusive="left").hour.tolist(),
        "knowsFreeUnits": follows,
        "sides": sides,
    }
    legend = [(kind, words) for kind, words in _LEGEND.items() if follows or kind != "free"]
    lead = (
        f"A test day of middling demand, with {len(unplaced):,} calls. One day can go either way: the "
        "figures above rest on all of them."
    )
    blocks: list[Block] = [
        Text(lead, "lead"),
        ReplayBlock(comparison.names, list(base.stations.values()), legend, day),
        Text(_caveats(snapshot, int(unplaced.sum())), "small"),
    ]
    return Section("replay", "Replay", _TITLE, blocks)


def unit_tracks(
    calls: pd.DataFrame, moves: pd.DataFrame | None, sites: Mapping[str, Point]
) -> list[list[Leg]]:
    """Each unit's legs, from rows of simulated_calls (with a `place`) and simulated_moves, in minutes."""
    events: dict[int, list[_Event]] = {}
    move_events = () if moves is None else _move_events(moves, sites)
    for unit, event in (*_call_events(calls, sites, is_followed=moves is not None), *move_events):
        events.setdefault(unit, []).append(event)
    return [_legs(sorted(own, key=lambda event: event[:2])) for _, own in sorted(events.items())]


def _call_events(
    calls: pd.DataFrame, sites: Mapping[str, Point], *, is_followed: bool
) -> Iterator[tuple[int, _Event]]:
    for call in calls.itertuples():
        steps = [
            _Event(call.dispatched_at, 2, call.dispatched_at, None, TrackState.RESPONDING, stays=True),
            _Event(call.en_route_at, 3, call.on_scene_at, call.place, TrackState.RESPONDING),
            # The tables do not say when it left for the hospital.
            _Event(call.on_scene_at, 4, call.on_scene_at, call.place, TrackState.BUSY),
        ]
        yield from ((call.unit_id, step) for step in steps if step.starts < call.available_at)
        freed_at = call.place if pd.isna(call.hospital_id) else sites.get(call.hospital_id)
        place, state = (freed_at, TrackState.FREE) if is_followed else (None, TrackState.UNSEEN)
        yield call.unit_id, _Event(call.available_at, 0, call.available_at, place, state)


def _move_events(moves: pd.DataFrame, sites: Mapping[str, Point]) -> Iterator[tuple[int, _Event]]:
    for move in moves.itertuples():
        if move.kind == "sign_off" or pd.isna(move.arrives_at):
            yield move.unit_id, _Event(move.decided_at, 1, move.decided_at, None, TrackState.UNSEEN)
        else:
            station = sites.get(move.station_id)
            yield move.unit_id, _Event(move.decided_at, 1, move.arrives_at, station, TrackState.FREE)


def _legs(events: Iterable[_Event]) -> list[Leg]:
    legs: list[Leg] = []
    for event in events:
        here = legs[-1].place_at(event.starts) if legs else None
        legs.append(
            Leg(event.starts, event.arrives, here, here if event.stays else event.destination, event.state)
        )
    return legs


def _median_day(calls: pd.DataFrame) -> pd.Timestamp:
    """The day with the median number of calls, whichever policy wins it.

    The first day is skipped, because it opens with units on calls that are not listed.
    """
    counts = calls.groupby("date").size()
    ranked = counts.iloc[min(1, len(counts) - 1) :].sort_values(kind="stable")
    return ranked.index[len(ranked) // 2]


def _in_minutes(rows: pd.DataFrame, start: pd.Timestamp) -> pd.DataFrame:
    times = [name for name in rows.columns if name.endswith("_at")]
    return rows.assign(**{name: (rows[name] - start) / pd.Timedelta(minutes=1) for name in times})


def _moves(snapshot: ReportData, result: pd.Series, start: pd.Timestamp) -> pd.DataFrame | None:
    if not snapshot.has("simulated_moves"):
        return None
    sql = "FROM simulated_moves WHERE policy = ? AND fleet_size = ? ORDER BY move_number"
    return _in_minutes(snapshot.query(sql, result["policy"], int(result["fleet_size"])), start)


def _side(
    calls: pd.DataFrame, moves: pd.DataFrame | None, sites: dict[str, Point], minutes: int
) -> dict[str, Any]:
    today = calls[calls["received_at"].between(0, minutes, inclusive="left")]
    return {
        "units": [_within_day(legs, minutes) for legs in unit_tracks(calls, moves, sites)],
        "calls": [
            [
                int(call.received_at),
                min(int(call.on_scene_at), minutes),
                call.place,
                round(call.response_s),
                not call.is_on_time,
            ]
            for call in today.itertuples()
        ],
    }


def _within_day(legs: list[Leg], minutes: int) -> list[Leg]:
    first = max(0, sum(leg.starts <= 0 for leg in legs) - 1)
    return [
        leg._replace(starts=int(np.floor(leg.starts)), arrives=int(np.floor(leg.arrives)))
        for leg in legs[first:]
        if leg.starts < minutes
    ]


def _caveats(snapshot: ReportData, unplaced: int) -> str:
    words = (
        "Calls are drawn at the middle of their area, which is wider where calls are few, and the date is "
        "withheld. Ambulances move in straight lines here, though their times come from the roads. One with "
        "a patient is shown at the call until it is free again, at the hospital if it went there."
    )
    if not snapshot.has("simulated_moves"):
        words += (
            " This run did not record where free ambulances went, so they show only while with a patient."
        )
    if snapshot.config["rules"]["diversion"]:
        words += " A drive that was broken off for a more urgent call is not shown."
    if unplaced:
        words += f" Of the calls, {unplaced:,} cannot be placed, and are counted but not drawn."
    return words
