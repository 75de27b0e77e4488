"""Whether a header may be quoted. In a file that has none, the row taken for it is a patient's record."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

# A date, a time, a coordinate, a phone number, a long number or an e-mail address.
_DATA = re.compile(r"\d[-/:.,]\d\d|\d{5}|\d{3}[ )]+\d{3}|\w@\w|^[-+]?\d+[.,]\d+$")
_NUMERIC = r"^\W*\d[\d\W]*[A-Za-z]{0,3}[\d\W]*$|^(?i:(multi)?(point|linestring))"
_USUAL_NAMES = frozenset({"id", "name", "time", "date", "lon", "lat", "longitude", "latitude", "address"})
_ROWS_COMPARED = 200
_MAX_NAME_LENGTH = 80


def is_first_row_data(table: pa.Table) -> bool:
    """Return whether some column's name is a time or a number of the same form as the cells below it."""
    for name, cells in zip(table.column_names, table.slice(0, _ROWS_COMPARED).columns, strict=True):
        if pa.types.is_string(cells.type) and re.match(r"\W*\d+[-/:.,]\d", name):
            forms = pc.replace_substring_regex(pc.utf8_trim_whitespace(cells), r"\d+", "9").to_pylist()
            if 2 * forms.count(re.sub(r"\d+", "9", name)) > len(forms):
                return True
    return False


def shown_names(header: Sequence[str], table: pa.Table | None = None) -> list[str]:
    """Return the names that a message may hold: none, unless they show that they are names."""
    named = [name for name in header if name]
    if any(_DATA.search(name) and not _is_code(name) for name in named):
        return []
    has_usual_name = any(name.lower() in _USUAL_NAMES for name in named)
    if table is not None:
        if not (has_usual_name or _has_words_above_numbers(table)):
            return []
        # In JSON, the keys of a nested object may be people's names.
        own = zip(table.column_names, table.columns, strict=True)
        rare = {name for name, cells in own if "." in name and 2 * cells.null_count >= len(cells) > 0}
        named = [name for name in named if name not in rare]
    return [name for name in named if len(name) <= _MAX_NAME_LENGTH]


def _is_code(name: str) -> bool:
    """Such as eTimes.01 or EPSG27700."""
    return bool(re.fullmatch(r"[^\W\d][\w.]*", name))


def _has_words_above_numbers(table: pa.Table) -> bool:
    for name, cells in zip(table.column_names, table.slice(0, _ROWS_COMPARED).columns, strict=True):
        if not pa.types.is_string(cells.type):
            if not pa.types.is_null(cells.type):
                return True
        elif re.search(r"[^\W\d]", name) and not re.match(r"\W*\d", name):
            filled = cells.filter(pc.not_equal(cells, ""))
            numbers = pc.sum(pc.match_substring_regex(filled, _NUMERIC)).as_py() or 0
            if numbers > 0.8 * len(filled):
                return True
    return False
