"""Which time is which, by the columns' names and by the order in which their times fall."""

import numpy as np

from ems_features.ingest.parsing.columns import MILESTONES, column_names
from ems_features.recognise.guess import Guess, Guesses, Trust
from ems_features.recognise.time_columns import TIME_WORDS, TimeColumn, call_events

_LONGEST_CALL_S = 6 * 3600
_LONGEST_HANDLING_S = 600
_NEARLY_FULL = 0.9
_PLAIN_SCORE = 2
_BEYOND_DOUBT = 4
_WHOLE_HOURS = "with no minutes, an hour's calls come at once, which overstates simulated waits"
# The arrival comes first, as it tells a departure from the station from one with a patient.
_ORDER_OF_CHOICE = ("on_scene_at", *(role for role in MILESTONES[1:] if role != "on_scene_at"))


def call_time(times: list[TimeColumn]) -> TimeColumn | None:
    """Return the time at which a call came: the best named of the full ones, else the earliest."""
    dated = [time for time in times if time.has_date and "aside" not in time.words]
    most = max((time.filled for time in dated), default=0)
    full = [time for time in dated if time.filled >= _NEARLY_FULL * most]
    named = [time for time in full if _score(time, "received_at") >= _PLAIN_SCORE]
    if named:
        # A unit "receives" the call too, so of names that are all plain the earliest time counts.
        best = min(
            named, key=lambda time: (-min(_score(time, "received_at"), _BEYOND_DOUBT), time.lag_s(named[0]))
        )
        # "Alarm" is the call in some services; just after a plain date and time, it is the crew's alert.
        plain = (time for time in full if not time.words - TIME_WORDS and _is_just_before(time, best))
        return next(plain, best) if _score(best, "dispatched_at") else best
    early = [time for time in full if call_events(time.words).keys() & {"received_at", "dispatched_at"}]
    early = early or [time for time in dated if _score(time, "received_at")]
    early = early or (dated if len(dated) == 1 else [])
    return min(early, key=lambda time: time.lag_s(early[0]), default=None)


def fix_time(times: list[TimeColumn]) -> TimeColumn | None:
    """Return the time at which a fix was taken, rather than that at which a server got it."""

    def rank(time: TimeColumn) -> tuple[bool, bool, int]:
        is_late = bool(time.words & {"aside", "received", "created", "call", "dispatched"})
        is_plain = not time.words - TIME_WORDS - {"point", "recorded", "device"}
        return is_late, not is_plain, -time.filled

    return min((time for time in times if time.has_date), key=rank, default=None)


def milestones(times: list[TimeColumn], received: TimeColumn) -> Guesses:
    """Give each later role the best named column that falls in its turn."""
    chosen = {"received_at": received}
    for role in _ORDER_OF_CHOICE:
        free = [time for time in times if time.name not in {taken.name for taken in chosen.values()}]
        fitting = [time for time in free if _score(time, role) and _is_in_turn(time, role, chosen)]
        if fitting:
            chosen[role] = max(fitting, key=lambda time: (_score(time, role), time.filled))
    if len(times) == 1 and not received.words - TIME_WORDS:
        if len(column_names(received.name)) > 2 and not np.nanmax(received.seconds % 3600):
            return {"received_at": Guess(received.name, Trust.GUESS, _WHOLE_HOURS)}
        return {"received_at": Guess(received.name)}
    guesses = {role: _describe(chosen[role], role, received) for role in MILESTONES if role in chosen}
    return guesses | _suggestions(times, chosen)


def _is_just_before(time: TimeColumn, other: TimeColumn) -> bool:
    """Return whether a time is shortly before the other, and is not just the other cut to the minute."""
    is_soon = 0 < other.lag_s(time) <= _LONGEST_HANDLING_S
    return is_soon and bool(np.nanmax(other.seconds - time.seconds) >= 60)


def _score(time: TimeColumn, role: str) -> int:
    return call_events(time.words).get(role, 0)


def _is_in_turn(time: TimeColumn, role: str, chosen: dict[str, TimeColumn]) -> bool:
    if not 0 <= time.lag_s(chosen["received_at"]) <= _LONGEST_CALL_S:
        # A name that leaves no doubt keeps its role, so that `ems check` reports the odd times.
        return time.has_date and role == "on_scene_at" and _score(time, role) >= _PLAIN_SCORE
    # "Response time" as a clock may well be a duration.
    if not time.has_date and _score(time, role) < _PLAIN_SCORE and "response" in time.words:
        return False
    turn = MILESTONES.index
    return not any(
        time.lag_s(other) * (turn(role) - turn(other_role)) < 0 for other_role, other in chosen.items()
    )


def _describe(time: TimeColumn, role: str, received: TimeColumn) -> Guess:
    if _score(time, role) >= _PLAIN_SCORE:
        return Guess(time.name)
    why = "the earliest time in most rows" if time is received else _lag(time, received)
    return Guess(time.name, Trust.GUESS, why)


def _suggestions(times: list[TimeColumn], chosen: dict[str, TimeColumn]) -> Guesses:
    """Offer the roles that are left to times whose names say too little."""
    received, taken = chosen["received_at"], {time.name for time in chosen.values()}
    left = [time for time in times if time.name not in taken and 0 < time.lag_s(received) <= _LONGEST_CALL_S]
    unnamed = [time for time in left if call_events(time.words) == {"received_at": 1}]
    offers = {
        "on_scene_at": sorted(
            [*unnamed, *(time for time in left if {"arrived", "patient"} <= time.words)],
            key=lambda time: abs(time.lag_s(received) - 480),
        ),
        "available_at": [time for time in left if "closed" in time.words],
    }
    return {
        role: Guess(found[0].name, Trust.SUGGESTED, _lag(found[0], received))
        for role, found in offers.items()
        if found and role not in chosen
    }


def _lag(time: TimeColumn, received: TimeColumn) -> str:
    return f"usually {time.lag_s(received) / 60:.1f} min after the call"
