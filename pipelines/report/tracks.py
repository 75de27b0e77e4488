"""Where each simulated unit is known to be, as straight legs between the places that the tables name."""

from collections.abc import Iterable, Iterator, Mapping
from enum import IntEnum
from typing import NamedTuple, TypeAlias

import pandas as pd

Point: TypeAlias = tuple[float, float]


class State(IntEnum):
    """In the order of `STATES` in `page/replay.js`."""

    FREE = 0
    RESPONDING = 1
    BUSY = 2
    UNSEEN = 3


class Leg(NamedTuple):
    """It holds until the unit's next. Times are minutes into the day; a place that is not known is None."""

    starts: float
    arrives: float
    origin: Point | None
    destination: Point | None
    state: State

    def place_at(self, minute: float) -> Point | None:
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
    """At one instant a unit is freed, then posted, then sent."""
    arrives: float
    destination: Point | None
    state: State
    stays: bool = False


def unit_tracks(
    calls: pd.DataFrame, moves: pd.DataFrame | None, sites: Mapping[str, Point]
) -> list[list[Leg]]:
    """From rows of simulated_calls, with a `place`, and of simulated_moves; their times are in minutes."""
    events: dict[int, list[_Event]] = {}
    for unit, event in _call_events(calls, sites, is_followed=moves is not None):
        events.setdefault(unit, []).append(event)
    for unit, event in () if moves is None else _move_events(moves, sites):
        events.setdefault(unit, []).append(event)
    return [_legs(sorted(own, key=lambda event: event[:2])) for _, own in sorted(events.items())]


def _call_events(
    calls: pd.DataFrame, sites: Mapping[str, Point], *, is_followed: bool
) -> Iterator[tuple[int, _Event]]:
    for call in calls.itertuples():
        steps = [
            _Event(call.dispatched_at, 2, call.dispatched_at, None, State.RESPONDING, stays=True),
            _Event(call.en_route_at, 3, call.on_scene_at, call.place, State.RESPONDING),
            # The tables do not say when it left for the hospital.
            _Event(call.on_scene_at, 4, call.on_scene_at, call.place, State.BUSY),
        ]
        yield from ((call.unit_id, step) for step in steps if step.starts < call.available_at)
        freed_at = call.place if pd.isna(call.hospital_id) else sites.get(call.hospital_id)
        place, state = (freed_at, State.FREE) if is_followed else (None, State.UNSEEN)
        yield call.unit_id, _Event(call.available_at, 0, call.available_at, place, state)


def _move_events(moves: pd.DataFrame, sites: Mapping[str, Point]) -> Iterator[tuple[int, _Event]]:
    for move in moves.itertuples():
        if move.kind == "sign_off" or pd.isna(move.arrives_at):
            yield move.unit_id, _Event(move.decided_at, 1, move.decided_at, None, State.UNSEEN)
        else:
            yield (
                move.unit_id,
                _Event(move.decided_at, 1, move.arrives_at, sites.get(move.station_id), State.FREE),
            )


def _legs(events: Iterable[_Event]) -> list[Leg]:
    legs: list[Leg] = []
    for event in events:
        here = legs[-1].place_at(event.starts) if legs else None
        legs.append(
            Leg(event.starts, event.arrives, here, here if event.stays else event.destination, event.state)
        )
    return legs
