"""Which columns hold times, whole or in parts, and which event of a call each one's name stands for."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ems_features.arrays import Floats
from ems_features.ingest.parsing import values
from ems_features.ingest.parsing.clocks import clock_text, join_date_and_clock, join_time_parts
from ems_features.ingest.parsing.columns import Column
from ems_features.ingest.parsing.times import date_order_votes, parse_times, shows_year_first, to_utc
from ems_features.local_time import DAY_S, seconds_since, wall_clock
from ems_features.recognise.guess import Guess, Trust
from ems_features.recognise.sample import Sample
from ems_features.recognise.words import Words, known, without_accents, words_of

TIME_WORDS = frozenset({"date", "time", "utc"})

# The first word that a name has decides. Of two columns, that with the higher score gets the role.
_BY_WORD = {
    "available": {"available_at": 3},
    "cleared": {"available_at": 2},
    "closed": {},
    "scene": {"on_scene_at": 3},
    "arrived": {"on_scene_at": 2},
    "enroute": {"en_route_at": 3},
    "dispatched": {"dispatched_at": 3},
    "notified": {"dispatched_at": 2},
    "received": {"received_at": 6},
    "call": {"received_at": 5},
    "alarm": {"received_at": 4, "dispatched_at": 1},
    "incident": {"received_at": 3},
    "created": {"received_at": 2},
    "response": {"en_route_at": 1, "received_at": 1},
}


def call_events(words: Words) -> dict[str, int]:
    """Score the roles that a time with this name could play. Their usual order decides among several."""
    if "aside" in words:
        return {}
    if words & {"hospital", "transport"}:
        return _around_hospital(words)
    if "left" in words:
        if "scene" in words:
            return {"left_scene_at": 3}
        return {"en_route_at": 2} if "station" in words else {"en_route_at": 1, "left_scene_at": 1}
    if words & {"station", "patient", "area"}:
        return {}
    if "dispatched" in words and "unit" not in words and words & {"notified", "received"}:
        return {"received_at": 4, "dispatched_at": 1}
    if {"call", "arrived"} <= words:
        return {"received_at": 2, "on_scene_at": 1}
    if {"enroute", "scene"} <= words:
        return {"en_route_at": 3}
    unnamed = {} if known(words) - TIME_WORDS else {"received_at": 1}
    return next((roles for word, roles in _BY_WORD.items() if word in words), unnamed)


def _around_hospital(words: Words) -> dict[str, int]:
    if words & {"available", "cleared"}:
        return {"available_at": 1}
    if "arrived" in words:
        return {"at_hospital_at": 3}
    if "closed" in words:
        return {"at_hospital_at": 1} if "transport" in words else {}
    if words & {"to", "enroute", "transport"}:
        return {"left_scene_at": 2}
    return {} if words & {"left", "notified", "call"} else {"at_hospital_at": 2}


_PARTS = {
    "year": "year|yr|yyyy|jahr|annee|ano|anio|anno|jaar|rok|年",
    "month": "month|mon|monat|mois|mes|mese|maand|miesiac|月",
    "day": "day(?: ?of ?month)?|tag|jour|dia|giorno|dag|dzien|日",
    "date": "date|datum|fecha|data|日期",
    "hour": "hour(?: ?of ?day)?|hr|stunde|heure|hora|ora|uur|godzina|时|時",
    "clock": "time|uhrzeit|zeit|tijd|时间|時刻",
    "minute": "minute|min|minuto|minuut|minuta|分",
    "second": "second|sec|sekunde|seconde|segundo|秒",
}
_LAYOUTS = (
    ("year", "month", "day", "clock"),
    ("year", "month", "day", "hour", "minute", "second"),
    ("year", "month", "day", "hour", "minute"),
    ("date", "hour", "minute"),
    ("year", "month", "day", "hour"),
)

_NEVER_A_TIME = frozenset({"number", "count", "duration", "lon", "lat", "x", "y", "type", "area"})
_PROBE_CELLS = 50
_LEAST_TO_SEE_A_PATTERN = 10


class TimeColumn(NamedTuple):
    """A column, or those of a time's parts, with each row's time in seconds."""

    name: Column
    words: Words
    seconds: Floats
    """On the region's clock since 1970, or since midnight if there is no date."""
    has_date: bool = True

    @property
    def filled(self) -> int:
        """Return how many rows have a time."""
        return int(np.isfinite(self.seconds).sum())

    @property
    def last_name(self) -> str:
        """Return the column that holds the time of day."""
        return self.name if isinstance(self.name, str) else self.name[-1]

    def lag_s(self, earlier: "TimeColumn") -> float:
        """Return how long after the other it usually is; NaN if no row has both."""
        lags = self.seconds - earlier.seconds
        if not (self.has_date and earlier.has_date):
            lags = (lags + DAY_S / 2) % DAY_S - DAY_S / 2
        return float(pd.Series(lags).dropna().median())


def find_times(sample: Sample, *, timezone: str, day_first: bool) -> list[TimeColumn]:
    """Return every time. A date alone is none, and a time of day is joined to its date if it has one."""
    whole, dates, clocks = [], [], []
    for name, cells in sample.texts.items():
        words = words_of(name)
        is_numeric = _is_mostly(values.to_numbers(_probe(cells)))
        # Ids and coordinates read as seconds since 1970, or as a spreadsheet's days.
        if is_numeric and not _names_a_time(words):
            continue
        if _is_mostly(_seconds(_probe(cells), timezone, day_first)):
            seconds = _seconds(cells, timezone, day_first)
            if not _is_date_alone(seconds):
                whole.append(TimeColumn(name, words, seconds))
                continue
        if _is_mostly(_seconds(_at_midnight(_probe(cells)), timezone, day_first)):
            dates.append(TimeColumn(name, words, _seconds(_at_midnight(cells), timezone, day_first)))
        elif (not is_numeric or words & TIME_WORDS != {"date"}) and _is_mostly(
            _clock_seconds(_probe(cells), words)
        ):
            clocks.append(TimeColumn(name, words, _clock_seconds(cells, words), has_date=False))
    found = [*whole, *_with_dates(clocks, dates)]
    # Many exports repeat the parts of a time beside it.
    for names, words in _time_parts(sample):
        if not any(time.has_date and _is_same_event(time.words, words) for time in found):
            cells = join_time_parts([sample.columns[name] for name in names])
            if _is_mostly(seconds := _seconds(cells, timezone, day_first)):
                found = [time for time in found if time.name not in names]
                found.append(TimeColumn(names, words, seconds))
    return found


def has_year_first(sample: Sample) -> bool:
    """Return whether the dates are like 24-04-08, which one day's file does not show by itself."""
    return any(shows_year_first(_dated(cells)) for cells in sample.texts.values() if _has_two_orders(cells))


def stated_order(sample: Sample) -> bool | None:
    """Return whether dates are day first, if any of them shows it."""
    votes = [date_order_votes(_dated(cells)) for cells in sample.texts.values() if _has_two_orders(cells)]
    day, month = sum(day for day, _ in votes), sum(month for _, month in votes)
    return day > month if day or month else None


def guess_order(month_first: list[TimeColumn], day_first: list[TimeColumn]) -> Guess | None:
    """Choose the reading of the dates that gives days in a row; None if the two agree."""
    days = [_days(month_first), _days(day_first)]
    if all(
        np.array_equal(a.seconds, b.seconds, equal_nan=True)
        for a, b in zip(month_first, day_first, strict=False)
    ):
        return None
    in_a_row = [len(found) > 1 and np.median(np.diff(found)) <= 2 for found in days]
    if in_a_row[0] != in_a_row[1]:
        why = "read so, the dates are days in a row, and otherwise a month apart"
        return Guess(bool(in_a_row[1]), Trust.GUESS, why)
    return Guess(True, Trust.OPEN, "true if 04/07 is 4 July, false if it is April 7")


def _time_parts(sample: Sample) -> list[tuple[tuple[str, ...], Words]]:
    """Return the sets of columns whose names differ only in the part, the finest first, and their words."""
    events: dict[str, dict[str, str]] = {}
    for name in sample.texts:
        text = re.sub(r"[\W_]+", " ", without_accents(name)).strip().casefold()
        for part, words in _PARTS.items():
            for form in (rf"(.*?) ?(?:{words})", rf"(?:{words}) ?(.*)"):
                if match := re.fullmatch(form, text):
                    events.setdefault(match[1], {}).setdefault(part, name)
    return [
        (tuple(parts[part] for part in layout), words_of(event) | {"time"})
        for event, parts in events.items()
        for layout in _LAYOUTS
        if parts.keys() >= set(layout)
    ]


def _is_same_event(words: Words, others: Words) -> bool:
    events = call_events(others).keys()
    return not events or bool(events & call_events(words).keys())


def _days(times: list[TimeColumn]) -> Floats:
    dated = [time.seconds for time in times if time.has_date and "aside" not in time.words]
    seconds = np.concatenate([np.empty(0), *dated])
    return np.unique(seconds[np.isfinite(seconds)] // DAY_S)


def _has_two_orders(cells: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring_regex(_probe(cells), r"\b\d\d?[-/.] ?\d\d?[-/.] ?\d\d")).as_py())


def _dated(cells: pa.Array) -> pa.Array:
    return pa.concat_arrays([cells, _at_midnight(cells)])


def _names_a_time(words: Words) -> bool:
    is_event = words & {"received", "created", "recorded"} or set(call_events(words)) - {"received_at"}
    return bool(words & TIME_WORDS or is_event) and not words & _NEVER_A_TIME


def _probe(cells: pa.Array) -> pa.Array:
    filled = cells.drop_null()
    return filled.take(np.linspace(0, len(filled) - 1, min(len(filled), _PROBE_CELLS)).astype(int))


def _is_mostly(numbers: Floats) -> bool:
    # Placeholders for "no time" may fill most of a column such as the arrival at hospital.
    return bool(np.isfinite(numbers).mean() >= 0.2)


def _seconds(cells: pa.Array, timezone: str, day_first: bool) -> Floats:
    instants = parse_times(cells, timezone=timezone, is_day_first=lambda: day_first).earlier
    return seconds_since(wall_clock(to_utc(instants), timezone).tz_localize("UTC"))


def _at_midnight(dates: pa.Array) -> pa.Array:
    return join_date_and_clock(dates, pa.repeat("00:00", len(dates)))


def _is_date_alone(seconds: Floats) -> bool:
    """Return whether times are all midnight, here or in another zone, with or without summer time."""
    clock = seconds[np.isfinite(seconds)] % DAY_S
    is_fixed = len(clock) >= _LEAST_TO_SEE_A_PATTERN and len(np.unique(clock)) <= 2
    return bool(not clock.any() or (is_fixed and not (clock % 1800).any()))


def _clock_seconds(cells: pa.Array, words: Words) -> Floats:
    clocks = clock_text(cells)
    on_any_day = join_date_and_clock(pa.repeat("2001-01-01", len(cells)), clocks)
    times = parse_times(on_any_day, timezone="UTC", is_day_first=bool, ignore_offsets=True)
    seconds = seconds_since(to_utc(times.earlier)) % DAY_S
    # Durations written as numbers often have 60 or more in the place of the minutes.
    is_clock = np.isfinite(seconds).sum() >= 0.9 * values.is_filled(clocks).sum() and "duration" not in words
    return seconds if is_clock else np.full(len(seconds), np.nan)


def _with_dates(clocks: list[TimeColumn], dates: list[TimeColumn]) -> Iterator[TimeColumn]:
    of_the_call = [date for date in dates if "received_at" in call_events(date.words)]
    of_the_call.sort(key=lambda date: -call_events(date.words)["received_at"])
    for clock in clocks:
        own = [date for date in dates if date.words - TIME_WORDS == clock.words - TIME_WORDS]
        events = call_events(clock.words)
        # A later milestone may fall after midnight, so the call's date is not its own.
        is_later = events and "received_at" not in events and len(clocks) > 1
        others = [] if is_later else of_the_call or [date for date in dates if "aside" not in date.words]
        fitting = own or others
        if fitting:
            date = fitting[0]
            seconds = date.seconds + clock.seconds
            yield TimeColumn((date.last_name, clock.last_name), clock.words, seconds)
        else:
            yield clock
