"""Runs of ten or twelve digits that spell a date and a time, though they look like a count since 1970."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ems_features.arrays import Bools, Ints

_NEARLY_ALL = 0.95
# As seconds since 1970 this is in 2033.
_NO_COUNT_FROM = 2_000_000_000
_LEAST_TO_RULE_OUT_CHANCE = 10


def spell_out(text: pa.Array) -> pa.Array:
    """Rewrite yyyymmddhh, yymmddhhmm and yymmddhhmmss with separators, where a column's values show them."""
    lengths = pc.binary_length(text)
    for length in (10, 12):
        is_run = pc.equal(lengths, length).fill_null(False)
        if pc.any(is_run).as_py():
            is_run = pc.and_(is_run, pc.ascii_is_decimal(text).fill_null(False))
            runs = text.filter(is_run)
            if len(runs) and (form := _form(np.asarray(runs.cast(pa.int64())), length)):
                spelled = pc.replace_substring_regex(runs, "(..)" * (length // 2), form)
                text = pc.replace_with_mask(text, is_run, spelled)
    return text


def _form(numbers: Ints, length: int) -> str | None:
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
