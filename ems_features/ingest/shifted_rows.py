"""Rows that fit the header only by chance, since an unquoted separator has moved their cells to the right.

A row with one field too many is easily told. These are the ones whose last cell was empty or left off. Taken
as sound, they would put a part of a name where the unit or the priority belongs.
"""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Sequence, Set

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ems_features.arrays import Bools
from ems_features.ingest.batch import BadRow, Batch
from ems_features.ingest.columns import plain_name
from ems_features.ingest.values import is_filled, to_text

_SHIFTED = "the row's cells have moved to the right, as after a separator in a cell that is not quoted"
_TIMES_COMMONER = 3
_MAX_SHIFT = 3
_SHARE_SEEN_ONCE = 0.2


def without_shifted_rows(
    batch: Batch, known_names: Set[str], *, has_surplus: Bools | None = None, is_ragged: bool
) -> Batch:
    """Move such rows to `malformed`, judging by the columns that have `known_names`.

    `has_surplus` marks the rows with more fields than is usual. Where the table `is_ragged`, as when empty
    last cells are left off, a count of fields says nothing and any row may have moved.
    """
    table = batch.table
    has_surplus = np.zeros(len(table), dtype=np.bool_) if has_surplus is None else has_surplus
    is_doubtful = has_surplus | is_ragged
    if not is_doubtful.any():
        return batch
    is_shifted = np.zeros(len(table), dtype=np.bool_)
    for number, name in enumerate(table.column_names):
        if number and plain_name(name) in known_names:
            cells = table.column(number).combine_chunks()
            forms = _forms(cells)
            is_shifted |= has_surplus & _is_foreign(cells, forms, ~has_surplus)
            for later in table.columns[number + 1 : number + 1 + _MAX_SHIFT]:
                is_shifted |= is_doubtful & _is_displaced(forms, _forms(later.combine_chunks()))
    if not is_shifted.any():
        return batch
    texts = batch.texts
    shifted = (
        BadRow(int(batch.lines[row]), _SHIFTED, texts[row].removesuffix("\n") if texts else "")
        for row in np.flatnonzero(is_shifted).tolist()
    )
    return dataclasses.replace(
        batch,
        table=table.filter(~is_shifted),
        lines=batch.lines[~is_shifted],
        texts=texts and list(itertools.compress(texts, ~is_shifted)),
        malformed=sorted([*batch.malformed, *shifted]),
    )


def have_surplus(field_counts: Sequence[int], width: int) -> Bools:
    """Return which rows have more fields than the header, beyond any separators that end most rows."""
    counts = np.array(field_counts, dtype=np.int64)
    [(usual, rows)] = Counter(field_counts).most_common(1) or [(width, 0)]
    return counts > (max(usual, width) if rows > len(counts) / 2 else width)


def _forms(cells: pa.Array) -> pa.Array:
    """M7 and M12 have one form, and so have all whole numbers."""
    return pc.replace_substring_regex(to_text(cells), r"\d+", "9")


def _is_foreign(cells: pa.Array, forms: pa.Array, is_regular: Bools) -> Bools:
    """Whether a cell is like none in the regular rows, in a column whose cells are otherwise alike."""
    regular = forms.filter(is_regular).drop_null()
    is_new: Bools = is_filled(forms) & (_occurrences(forms, regular) == 0)
    if is_regular.any() and (_occurrences(regular, regular) == 1).sum() <= _SHARE_SEEN_ONCE * len(regular):
        return is_new
    # In a column of names, only the space of "Smith, John" is left to go by.
    is_spaced: Bools = np.asarray(pc.match_substring_regex(cells, r"^ \pL"), dtype=np.bool_)
    return is_new & is_spaced & bool(is_regular.any() and not is_spaced[is_regular].any())


def _is_displaced(forms: pa.Array, later: pa.Array) -> Bools:
    """Whether a cell is odd in its column, while one to its right is odd there and would be usual here."""
    usual_here = _occurrences(later, forms)
    odd = np.maximum(_occurrences(forms, forms), _occurrences(later, later))
    # A stray word among times or numbers is common, and is noticed when they are read.
    is_number = pc.match_substring_regex(later, "9[.,:]9").fill_null(False)
    is_commoner: Bools = usual_here >= _TIMES_COMMONER * odd
    return is_filled(forms) & is_commoner & ~np.asarray(is_number, dtype=np.bool_)


def _occurrences(cells: pa.Array, among: pa.Array) -> np.ndarray:
    counted = pc.value_counts(among.drop_null())
    return np.asarray(counted.field("counts").take(pc.index_in(cells, counted.field("values"))).fill_null(0))
