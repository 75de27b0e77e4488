"""Cells of any type to text, numbers and ids; and ids for rows that lack a unique one."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ems_features.arrays import Bools, Floats, Ints

_MISSING = pa.array(
    ["", "NULL", "null", "Null", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NaT", "None", r"\N"]
)
_SPACES = " \t\n\r\0\u200b\ufeff"
_PLAIN_SPACES = str.maketrans("\u00a0\u202f\u3000", "   ")
_LEAST_RECURRENCES = 3
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
# Each form of thousands marks that cannot be a decimal mark, and those marks.
_GROUPED = {
    r"^-?\d{1,3}((,\d{3})+\.\d+|(,\d{3}){2,})$": ",",
    r"^-?\d{1,3}((\.\d{3})+,\d+|(\.\d{3}){2,})$": r"\.",
    r"^-?\d{1,3}([ '’]\d{3})+([.,]\d+)?$": "[ '’]",
}


def to_text(cells: pa.Array) -> pa.Array:
    """Return trimmed text, null where a cell is empty or says NULL, NA or the like."""
    if pa.types.is_floating(cells.type):
        # A column of whole numbers with gaps is often saved as floats: id 7, not 7.0 or 7e0.
        cells = pc.if_else(pc.is_nan(cells), None, cells)
        if pc.all(pc.and_(pc.equal(pc.floor(cells), cells), pc.less(pc.abs(cells), 2e18))).as_py():
            cells = cells.cast(pa.int64())
    try:
        text = cells.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        values = [None if value is None else str(value) for value in cells.to_pylist()]
        text = pa.array(values, pa.string())
    text = pc.utf8_trim(_normalised(text, "NFC"), _SPACES)
    return pc.if_else(pc.is_in(text, _MISSING), None, text)


def _normalised(text: pa.Array, form: Literal["NFC", "NFKC"]) -> pa.Array:
    """Give text that looks the same the same characters."""
    is_special = pc.invert(pc.string_is_ascii(text)).fill_null(False)
    if not pc.any(is_special).as_py():
        return text
    special = text.filter(is_special).to_pylist()
    plain = [unicodedata.normalize(form, value).translate(_PLAIN_SPACES) for value in special]
    return pc.replace_with_mask(text, is_special, pa.array(plain, pa.string()))


def to_numbers(cells: pa.Array) -> Floats:
    """Return finite numbers, NaN for anything else. A lone comma is a decimal comma."""
    try:
        numbers = cells.cast(pa.float64(), safe=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        text = _normalised(to_text(cells), "NFKC")
        text = pc.replace_substring(_ungrouped(pc.replace_substring(text, "\u2212", "-")), ",", ".")
        numbers = pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None).cast(pa.float64())
    values = numbers.to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(values), values, np.nan)


def _ungrouped(text: pa.Array) -> pa.Array:
    for form, marks in _GROUPED.items():
        if pc.any(is_grouped := pc.match_substring_regex(text, form)).as_py():
            text = pc.if_else(is_grouped, pc.replace_substring_regex(text, marks, ""), text)
    return text


def to_ids(text: pa.Array) -> pa.Array:
    """Return ids as written, except that 12.0 and 1.2E+01, a whole number saved as a float, are 12."""
    if pc.any(has_exponent := pc.match_substring(text, "+").fill_null(False)).as_py():
        restored = [_without_exponent(value) for value in text.filter(has_exponent).to_pylist()]
        text = pc.replace_with_mask(text, has_exponent, pa.array(restored, pa.string()))
    if not pc.any(pc.ends_with(text, ".0")).as_py():
        return text
    return pc.replace_substring_regex(text, r"^(\d+)\.0$", r"\1")


def _without_exponent(text: str) -> str:
    """Restore only a number that has kept all its digits."""
    match = re.fullmatch(r"(\d)[.,](\d+?)(0*)[eE]\+(\d\d?)", text)
    if match and len(match[2]) <= int(match[4]) <= len(match[2] + match[3]):
        return match[1] + (match[2] + match[3])[: int(match[4])]
    return text


def to_series(text: pa.Array) -> pd.Series:
    """Return Arrow text as a pandas column."""
    return pd.Series(pd.array(text, dtype="str"))


def as_codes(text: pa.Array) -> pa.Array:
    """Return text in the form in which codes are compared: no case, and 3 for 3.0."""
    encoded = text.dictionary_encode()
    codes = pc.utf8_lower(_normalised(encoded.dictionary, "NFKC"))
    codes = pc.replace_substring_regex(codes, r"^(-?\d+)[.,]0+$", r"\1")
    return codes.take(encoded.indices)


def position_in(text: pa.Array, codes: Sequence[str]) -> Ints:
    """Return where each cell stands among the codes, or -1; an empty cell equals the code ""."""
    wanted = as_codes(to_text(pa.array(codes, pa.string())))
    positions = pc.index_in(as_codes(text), value_set=wanted).fill_null(-1)
    return np.asarray(positions, dtype=np.int64)


def is_binary(cells: pa.Array) -> bool:
    """Return whether a column holds bytes, which in an input are WKB shapes."""
    return bool(pa.types.is_binary(cells.type) or pa.types.is_large_binary(cells.type))


def decoded(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return a column as one array without dictionary encoding."""
    whole = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    return whole.dictionary_decode() if pa.types.is_dictionary(whole.type) else whole


def is_filled(cells: pa.Array) -> Bools:
    """Return which cells are not null."""
    return np.asarray(cells.is_valid(), dtype=np.bool_)


def hash_rows(columns: Sequence[pa.Array]) -> NDArray[np.uint64]:
    """Return a number per row that is the same for rows whose cells are all equal."""
    joined = pc.binary_join_element_wise(
        *(to_text(cells) for cells in columns), "\x1f", null_handling="replace"
    )
    return np.asarray(pd.util.hash_array(joined.to_numpy(zero_copy_only=False), categorize=False))


def categories(cells: pd.Series) -> list[str]:
    """Return the values that may be shown, the commonest first: those that recur, in a column where most do.

    Any other may be a name or a note.
    """
    counts = cells.value_counts()
    recurring = counts[counts >= _LEAST_RECURRENCES]
    return list(recurring.index) if 2 * recurring.sum() > counts.sum() else []


def commonest(text: pa.Array, *, only_categories: bool = False) -> str:
    """Return a column's commonest values, for a message."""
    cells = to_series(text)
    shown = categories(cells) if only_categories else list(cells.value_counts().index)
    return ", ".join(map(repr, shown[:8])) or ("no recurring values" if cells.count() else "none")


def content_ids(content: pd.DataFrame) -> pd.Series:
    """Return an id made from each row's values, so it does not depend on the other rows."""
    hashes = pd.util.hash_pandas_object(content, index=False).to_numpy()
    digits = np.frombuffer(hashes.astype(">u8").tobytes().hex().encode(), dtype="S16")
    return pd.Series(digits.astype(str), index=content.index, dtype="str")


def with_suffix(ids: pd.Series, repeat: pd.Series) -> pd.Series:
    """Return `id` for repeat 0, then `id#2`, `id#3` and so on."""
    is_repeat = repeat > 0
    return ids.mask(is_repeat, ids[is_repeat] + "#" + (repeat[is_repeat] + 1).astype("str"))


def made_unique(ids: pd.Series) -> pd.Series:
    """Return ids in which each repeat of an earlier one has a suffix."""
    while not ids.is_unique:  # again if the file itself already had an "id#2"
        ids = with_suffix(ids, ids.groupby(ids, sort=False).cumcount())
    return ids
