"""Times as they are written to instants: the one place that knows formats and clock changes.

Cells are grouped by layout (every digit read as 0), a pattern is matched once per layout, and the
fields are then cut out of all its cells at once. So formats may be mixed at no cost in speed.

A time without a zone is local. In the hour that is skipped when clocks go forward, it is read by
the clock before the change (02:30 is 03:30). In the hour that repeats it has two readings; both are
returned, and the readers choose. Hour 24 is hour 0 of the next day.
"""

import re
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ems_features.arrays import Bools, Floats, Ints
from ems_features.ingest.parsing.values import to_numbers, to_text
from ems_features.time_zones import packaged_zone

_NEARLY_ALL = 0.95
# As seconds since 1970 this is in 2033, so a larger number is taken to spell a date.
_NO_COUNT_FROM = 2_000_000_000
_LEAST_TO_RULE_OUT_CHANCE = 10

Instants = NDArray[np.datetime64]

NO_TIME = np.datetime64("NaT", "us")
# Outside these years lie the placeholders for "no time": 1899, 1900, 1970, 9999.
_FIRST, _LAST = np.datetime64("1980-01-01", "us"), np.datetime64("2100-01-01", "us")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = rf"(?P<month_name>{'|'.join(_MONTHS)})[a-z]*\.?"
_TIME = (
    r"(?P<hour>00?)(?:[:.h](?P<minute>00)|(?= ?[ap]m))"
    r"(?:[:.](?P<second>00)(?:[.,:](?P<fraction>0{1,6})0*)?)?"
)
_COMPACT_TIME = r"(?P<hour>00)(?P<minute>00)(?:(?P<second>00)(?:\.(?P<fraction>0{1,6})0*)?)?"
_BETWEEN = r"(?:t|,? +(?:at |- )?|[-:_])"
_ZONE = (
    r" *(?:(?P<half>[ap])\.? ?m\.?)? *(?P<zone>[a-z]{1,5})?"
    r" *(?:(?P<sign>[-+])(?P<offset_hour>00?)(?::?(?P<offset_minute>00))?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th|\.)?"
_COMPACT_DATE = r"(?P<year>0000)(?P<month>00)(?P<day>00)"
_DATES = (
    r"(?P<year>0000)[-/.] ?(?P<month>00?)[-/.] ?(?P<day>00?)\.?",
    r"(?P<first>00?)[-/.] ?(?P<other>00?)[-/.] ?(?P<year>0000|00)\.?",
    rf"{_DAY}[- /]?{_MONTH_NAME},?[- /]?(?P<year>0000|00)",
    rf"{_MONTH_NAME}[- /]+{_DAY},?[- /](?P<year>0000|00)",
    rf"(?P<year>0000)[- /]{_MONTH_NAME}[- /](?P<day>00?)",
    _COMPACT_DATE,
)
_PATTERNS = [
    re.compile(_WEEKDAY + pattern)
    for pattern in (
        *(date + _BETWEEN + time + _ZONE for time in (_TIME, _COMPACT_TIME) for date in _DATES),
        *(_COMPACT_DATE + time + _ZONE for time in (_COMPACT_TIME, _TIME)),
        *(f"{_TIME}{_ZONE},? +{date}" for date in _DATES),
        rf"{_MONTH_NAME} +{_DAY} {_TIME}{_ZONE} (?P<year>0000)",
    )
]
_LONGEST_TIME = 80
_O_CLOCK = frozenset({"uhr", "uur", "h", "hs", "hr", "hrs", "hours"})


class Times(NamedTuple):
    """UTC instants, NaT where unreadable. The two differ only in an hour that repeats."""

    earlier: Instants
    later: Instants


class _Layout(NamedTuple):
    """The cells whose texts are the same but for their digits."""

    rows: Ints
    match: re.Match[str]
    starts: Ints
    characters: NDArray[np.uint8]

    def has(self, field: str) -> bool:
        return bool(self.match.groupdict().get(field))

    def number(self, field: str) -> Ints:
        value = np.zeros(len(self.rows), dtype=np.int64)
        for position in range(*self.match.span(field)) if self.has(field) else ():
            value = value * 10 + self.characters[self.starts + position] - ord("0")
        return value


def parse_times(
    cells: pa.Array,
    *,
    timezone: str,
    is_day_first: Callable[[], bool],
    ignore_offsets: bool = False,
    year_first: bool | None = None,
) -> Times:
    """Return the instants in a column; `is_day_first` is asked only if the answer matters.

    With `ignore_offsets`, every time is what the clocks of `timezone` showed, whatever its label.
    Without `year_first`, the cells decide whether 24-04-08 is in 2024.
    """
    if pa.types.is_timestamp(cells.type):
        cells = _own_clocks(cells) if ignore_offsets else cells
        clock = cells.to_numpy(zero_copy_only=False).astype("datetime64[us]")
        return _to_instants(clock, np.full(len(cells), cells.type.tz is None), timezone)
    clock, is_local = np.full(len(cells), NO_TIME), np.zeros(len(cells), dtype=np.bool_)
    is_counted = np.ones(len(cells), dtype=np.bool_)
    if not (pa.types.is_integer(cells.type) and _are_counts(cells)):
        cells = _without_wrapping(_spell_out(to_text(cells)))
        for group in _layouts(cells):
            offset = None if ignore_offsets else _offset(group, timezone)
            clock[group.rows] = _clock(group, is_day_first, year_first) - (0 if offset is None else offset)
            is_local[group.rows], is_counted[group.rows] = offset is None, False
    clock[is_counted], is_local[is_counted] = _from_counts(to_numbers(cells.filter(is_counted)))
    return _to_instants(clock, is_local | ignore_offsets, timezone)


def date_order_votes(cells: pa.Array) -> tuple[int, int]:
    """Count the dates that can only be day-first, and those that can only be month-first."""
    day_first = month_first = 0
    for group in _layouts(to_text(cells)):
        if group.has("first") and not _is_year_first(group):
            first, other = group.number("first"), group.number("other")
            # No country writes month.day.year with dots.
            is_dotted = group.match.string[group.match.end("first")] == "."
            day_first += int((((first > 12) | is_dotted) & (other <= 12)).sum())
            month_first += int(((other > 12) & (first <= 12)).sum())
    return day_first, month_first


def shows_year_first(cells: pa.Array) -> bool:
    """Return whether the dates have two-digit years, and show that these come first."""
    return any(map(_is_year_first, _layouts(to_text(cells))))


def to_utc(instants: Instants) -> pd.DatetimeIndex:
    """Return instants as a column of a frame."""
    return pd.DatetimeIndex(instants).tz_localize("UTC")


def _are_counts(numbers: pa.Array) -> bool:
    """Return whether integers count time since 1970, rather than spell a date in 10, 12 or 14 digits."""
    digits = len(str(pc.max(numbers).as_py()))
    if digits != 10:
        return digits not in (12, 14)
    some = to_text(numbers.take(np.arange(0, len(numbers), len(numbers) // 1000 + 1)))
    return bool(_spell_out(some).equals(some))


def _without_wrapping(text: pa.Array) -> pa.Array:
    """.NET writes milliseconds since 1970 as /Date(1712600000000-0600)/, where the offset changes nothing."""
    if not pc.any(pc.starts_with(text, "/Date(")).as_py():
        return text
    return pc.replace_substring_regex(text, r"^/Date\((\d+)([-+]\d{4})?\)/$", r"\1")


def _layouts(text: pa.Array) -> Iterator[_Layout]:
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring_regex(text, r"^(\d+)年(\d+)月(\d+)日 ?", r"\1-\2-\3 ")
    text = pa.concat_arrays([text.fill_null("")])  # a copy, whose buffers start at its first cell
    _, offsets, data = text.buffers()
    if not len(text) or data is None:
        return
    starts = np.frombuffer(offsets, dtype=np.int32)[: len(text)].astype(np.int64)
    characters = np.frombuffer(data, dtype=np.uint8)
    blanked = np.where(characters - np.uint8(ord("0")) < 10, np.uint8(ord("0")), characters)
    layouts = pa.Array.from_buffers(pa.string(), len(text), [None, offsets, pa.py_buffer(blanked)])
    encoded = layouts.dictionary_encode()
    indices = np.asarray(encoded.indices)
    groups = np.split(np.argsort(indices, kind="stable"), np.cumsum(np.bincount(indices))[:-1])
    for layout, rows in zip(encoded.dictionary.to_pylist(), groups, strict=True):
        if len(layout) > _LONGEST_TIME or not layout.isascii():
            continue
        if match := next(filter(None, (form.fullmatch(layout.lower()) for form in _PATTERNS)), None):
            yield _Layout(rows, match, starts[rows], characters)


def _is_year_first(group: _Layout) -> bool:
    """Tell 24-03-25, 24-03-26, 24-03-27 from the 24th of March in three years."""
    if not _may_be_year_first(group):
        return False
    # Shares of the rows, so that a mistyped year turns no file round.
    firsts, lasts = (np.bincount(group.number(field)) / len(group.rows) for field in ("first", "year"))
    if firsts[:13].sum() > 0.05 or lasts[32:].sum() > 0.05 or len(group.rows) < 3:
        return False
    return bool(lasts.max() < 0.8 * firsts.max())


def _may_be_year_first(group: _Layout) -> bool:
    return group.has("first") and len(group.match["first"]) == 2 and len(group.match["year"]) == 2


def _clock(group: _Layout, is_day_first: Callable[[], bool], year_first: bool | None) -> Instants:
    hour, minute, second = (group.number(field) for field in ("hour", "minute", "second"))
    is_valid = (hour <= 24) & (minute < 60) & (second <= 60)
    if group.has("half"):
        is_afternoon = group.match["half"] == "p"
        is_valid &= (hour <= 12) | (is_afternoon & (hour < 24))
        hour = hour % 12 + 12 * is_afternoon
    microseconds = ((hour * 60 + minute) * 60 + second) * 1_000_000
    if group.has("fraction"):
        microseconds += group.number("fraction") * 10 ** (6 - len(group.match["fraction"]))
    clock = _date(group, is_day_first, year_first) + microseconds.astype("timedelta64[us]")
    return np.where(is_valid, clock, NO_TIME)


def _date(group: _Layout, is_day_first: Callable[[], bool], year_first: bool | None) -> Instants:
    year, month, day = (group.number(field) for field in ("year", "month", "day"))
    is_year_first = _is_year_first(group) if year_first is None else year_first and _may_be_year_first(group)
    if is_year_first:
        year, month, day = (group.number(field) for field in ("first", "other", "year"))
    if len(group.match["year"]) == 2:
        year += np.where(year < 69, 2000, 1900)
    if group.has("month_name"):
        month += _MONTHS.index(group.match["month_name"]) + 1
    if group.has("first") and not is_year_first:
        month, day = group.number("first"), group.number("other")
        if (month != day).any() and is_day_first():
            month, day = day, month
    month_start = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    date = month_start.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    exists = (month >= 1) & (month <= 12) & (date.astype("datetime64[M]") == month_start)
    return np.where(exists, date.astype("datetime64[us]"), NO_TIME)


def _offset(group: _Layout, timezone: str) -> NDArray[np.timedelta64] | None:
    """Return the offset from UTC that the cells state: None if none, NaT if it is not known."""
    zone = None if group.match["zone"] in _O_CLOCK else group.match["zone"]
    if zone is None and not group.has("sign"):
        return None
    if zone in {None, "z", "utc", "gmt"}:
        minutes = group.number("offset_hour") * 60 + group.number("offset_minute")
        signed = (-minutes if group.match["sign"] == "-" else minutes).astype("timedelta64[m]")
        return np.where(minutes <= 14 * 60, signed, np.timedelta64("NaT", "m"))
    # An abbreviation such as CST means different things in different places: trust only our own.
    seasons = [datetime(2020, month, 1, tzinfo=packaged_zone(timezone)) for month in (1, 7)]
    offsets = {str(day.tzname()).lower(): day.utcoffset() or timedelta() for day in seasons}
    # Some dispatch systems cut MDT to MD.
    offsets |= {name[:2]: offset for name, offset in offsets.items() if name[1:] in ("st", "dt")}
    return np.array([offsets.get(zone)], dtype="timedelta64[us]")


def _own_clocks(cells: pa.Array) -> pa.Array:
    """Return a column's times as wall-clock times of its own zone, by tzdata's rules and not the host's."""
    if "/" not in (cells.type.tz or ""):
        return pc.local_timestamp(cells)
    instants = pd.DatetimeIndex(cells.to_numpy(zero_copy_only=False), tz="UTC")
    return pa.array(instants.tz_convert(packaged_zone(cells.type.tz)).tz_localize(None))


def _from_counts(counts: Floats) -> tuple[Instants, Bools]:
    """Read numbers by their size: spreadsheet days (local), or s, ms, µs or ns since 1970."""
    counts = np.clip(counts, 0, 1e19)
    is_serial = counts < 100_000
    scale = np.select([counts < 1e11, counts < 1e14, counts < 1e17], [1e6, 1e3, 1.0], 1e-3)
    microseconds = np.where(is_serial, np.round((counts - 25_569) * 86_400) * 1e6, counts * scale)
    if is_serial.any() and not (counts[is_serial] % 1).any():
        microseconds[is_serial] = np.nan  # dates alone, or seconds since some unknown start
    microseconds[np.abs(microseconds) > 1e17] = np.nan
    return np.round(microseconds).astype("datetime64[us]"), is_serial


def _to_instants(clock: Instants, is_local: Bools, timezone: str) -> Times:
    earlier = np.where((clock >= _FIRST) & (clock < _LAST), clock, NO_TIME)
    later = earlier.copy()
    local = earlier[is_local]
    plain = pd.DatetimeIndex(local).tz_localize(packaged_zone(timezone), ambiguous="NaT", nonexistent="NaT")
    first = plain.tz_convert(None).to_numpy(dtype="datetime64[us]", copy=True)
    second = first.copy()
    zone = packaged_zone(timezone)
    for row in np.flatnonzero(np.isnat(first) & ~np.isnat(local)):
        wall = local[row].item()
        before, after = (wall - zone.utcoffset(wall.replace(fold=fold)) for fold in (0, 1))
        first[row], second[row] = before, max(before, after)
    earlier[is_local], later[is_local] = first, second
    return Times(earlier, later)


def _spell_out(text: pa.Array) -> pa.Array:
    """Rewrite yyyymmddhh, yymmddhhmm and yymmddhhmmss with separators, where a column's values show them.

    Such runs of digits would otherwise be read as a count since 1970.
    """
    lengths = pc.binary_length(text)
    for length in (10, 12):
        is_run = pc.equal(lengths, length).fill_null(False)
        if pc.any(is_run).as_py():
            is_run = pc.and_(is_run, pc.ascii_is_decimal(text).fill_null(False))
            runs = text.filter(is_run)
            if len(runs) and (form := _digit_run_format(np.asarray(runs.cast(pa.int64())), length)):
                spelled = pc.replace_substring_regex(runs, "(..)" * (length // 2), form)
                text = pc.replace_with_mask(text, is_run, spelled)
    return text


def _digit_run_format(numbers: Ints, length: int) -> str | None:
    """Return how to write the pairs of digits; None if they are no such time."""
    first, second, third, fourth, fifth, *rest = (numbers // 10**n % 100 for n in range(length - 2, -1, -2))
    if _most((first == 20) & _is_date(third, fourth) & (fifth <= 24)):
        return None if rest else r"\1\2-\3-\4 \5:00"
    if not _most((fourth <= 24) & (fifth < 60)):
        return None
    # One count in seven ends like a time of day, and those of a few minutes may all do so.
    is_beyond_chance = len(np.unique(numbers // 100)) >= _LEAST_TO_RULE_OUT_CHANCE and np.ptp(numbers) > 10**4
    if not (is_beyond_chance or _most(numbers >= _NO_COUNT_FROM)):
        return None
    clock = r" \4:\5:\6" if rest else r" \4:\5"
    is_year_last = max(len(np.unique(first)), len(np.unique(second))) > 2 * len(np.unique(third))
    if is_year_last:
        return r"\1/\2/\3" + clock
    return r"20\1-\2-\3" + clock if _most(_is_date(second, third)) else None


def _is_date(month: Ints, day: Ints) -> Bools:
    return (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)


def _most(holds: Bools) -> bool:
    return bool(holds.mean() >= _NEARLY_ALL)
