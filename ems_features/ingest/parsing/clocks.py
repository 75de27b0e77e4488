"""Times of day that stand apart from their date, joined to it as text that `parse_times` reads."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ems_features.arrays import Floats
from ems_features.ingest.parsing.times import Instants, Times, to_utc
from ems_features.ingest.parsing.values import is_filled, to_ids, to_numbers, to_text
from ems_features.local_time import wall_clock

# Spreadsheets and databases that have no type for a time of day put it on their day zero.
_DAY_ZERO = r"^(1899-12-3[01]|1900-01-0[01]|1970-01-01|12/3[01]/1899|3[01][/.]12[/.]1899|0?1/0?[01]/1900)[T ]"
_CLOCK = (
    r"(?i)^\d\d?([:.h]\d\d([:.]\d\d([.,:]\d+)?)?| ?[ap]m) *([ap]\.? ?m\.?)? *[a-z]{0,5} *([-+][\d:]{2,5})?$"
)
_TIME_AFTER_DATE = r"(?i)[T ]+(00:00:00(\.0+)? ?(Z|UTC|[-+][\d:]+)|\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AP]M)?)$"
_USUAL_JOB = np.timedelta64(4, "h")
_SERIAL_DAY_ZERO = np.datetime64("1899-12-30")


def join_time_parts(parts: Sequence[pa.Array]) -> pa.Array:
    """Return the times in one column or several.

    Two are a date and a clock; three a date, hour and minute; more a year, month and day, and then a clock
    or an hour, with any minute and second.
    """
    if len(parts) <= 2:
        return join_date_and_clock(*parts) if len(parts) == 2 else parts[0]
    texts = [to_ids(to_text(cells)) for cells in parts]
    dates, (hours, *rest) = texts[0], texts[1:]
    if len(parts) > 3:
        years = pc.replace_substring_regex(texts[0], r"^(\d\d)$", r"20\1")
        dates, (hours, *rest) = pc.binary_join_element_wise(years, *texts[1:3], "-"), texts[3:]
    if rest:
        clocks = pc.binary_join_element_wise(hours, *(pc.utf8_lpad(cells, 2, "0") for cells in rest), ":")
    elif _all_match(hours, r"^\d\d?$"):
        clocks = pc.binary_join_element_wise(hours, "00", ":")
    else:
        clocks = hours
    return join_date_and_clock(dates, clocks)


def join_date_and_clock(dates: pa.Array, clocks: pa.Array) -> pa.Array:
    """Return each date with its time of day. A cell of `clocks` that is no bare time of day stands alone."""
    clock = clock_text(clocks)
    joined = pc.binary_join_element_wise(_date_text(dates), clock, " ", null_handling="replace")
    return pc.if_else(clock.is_valid(), joined, to_text(clocks))


def date_bare_clocks(
    times: Times, cells: pa.Array, after: Instants, *, timezone: str, parse: Callable[[pa.Array], Times]
) -> Times:
    """Fill in `times` where a cell holds only a time of day, on the date that puts it nearest to `after`."""
    rows = np.flatnonzero(np.isnat(times.earlier) & ~np.isnat(after) & is_filled(cells))
    clocks = clock_text(cells.take(rows))
    rows, clocks = rows[is_filled(clocks)], clocks.drop_null()
    if not len(rows):
        return times

    def on(days: Instants) -> Times:
        return parse(pc.binary_join_element_wise(pa.array(days).cast(pa.string()), clocks, " "))

    start = after[rows]
    days = wall_clock(to_utc(start), timezone).to_numpy().astype("datetime64[D]")
    days_off = np.nan_to_num(np.round((start - on(days).earlier) / np.timedelta64(1, "D")))
    found = on(days + days_off.astype("timedelta64[D]"))
    # Times taken, such as 00:07:30, look like times of day but do not keep step with the calls.
    if (np.abs(found.earlier - start) < _USUAL_JOB).mean() >= 0.5:
        times.earlier[rows], times.later[rows] = found
    return times


def clock_text(cells: pa.Array) -> pa.Array:
    """Return the cells that hold only a time of day, as in 14:30 or 2:30 PM; null for the others."""
    if pa.types.is_duration(cells.type):
        return _from_day_shares(cells.to_numpy(zero_copy_only=False) / np.timedelta64(1, "D"))
    text = pc.replace_substring_regex(to_text(cells), _DAY_ZERO, "")
    if _all_match(text, r"^(0|0[.,]\d+|\d[.,]\d+[eE]-\d+)$") and not _all_match(text, r"^0\.[0-5]\d$"):
        return _from_day_shares(to_numbers(text))
    is_digits = pc.match_substring_regex(text, r"^\d{1,6}$")
    digits = pc.if_else(is_digits, text, None)
    longest = pc.max(pc.utf8_length(digits)).as_py() or 0
    # 930 has lost its zero; but a column that never has three digits may hold hours, or minutes taken.
    if longest >= 3:
        padded = pc.utf8_rpad(pc.utf8_lpad(digits, 6 if longest > 4 else 4, "0"), 6, "0")
        text = pc.if_else(is_digits, pc.replace_substring_regex(padded, "(..)(..)(..)", r"\1:\2:\3"), text)
    return pc.if_else(pc.match_substring_regex(text, _CLOCK), text, None)


def _all_match(text: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(text, pattern)).as_py())


def _from_day_shares(shares: Floats) -> pa.Array:
    is_clock = (shares >= 0) & (shares < 1)
    seconds = np.minimum(np.round(np.where(is_clock, shares, 0) * 86_400), 86_399).astype(np.int32)
    return pa.array(seconds, mask=~is_clock).cast(pa.time32("s")).cast(pa.string())


def _date_text(cells: pa.Array) -> pa.Array:
    text = pc.replace_substring_regex(to_text(cells), _TIME_AFTER_DATE, "")
    is_serial = pc.match_substring_regex(text, r"^\d{5}(\.0+)?$").fill_null(False)
    days = _SERIAL_DAY_ZERO + to_numbers(text.filter(is_serial)).astype("timedelta64[D]")
    return pc.replace_with_mask(text, is_serial, pa.array(days).cast(pa.string()))
