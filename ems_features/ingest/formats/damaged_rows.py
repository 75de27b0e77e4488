"""Rows of a text table that parse but are damaged: cut off at the file's end, or shifted by a separator."""

import csv
import dataclasses
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Sequence, Set

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ems_features.arrays import Bools
from ems_features.ingest.formats.batch import CUT_OFF, BadRow, Batch
from ems_features.ingest.parsing.columns import plain_name
from ems_features.ingest.parsing.values import is_filled, to_text

ROWS_COMPARED = 1000
# Among fewer cells, an unusual last one is too often chance.
_FEW, _SEVERAL, _MANY = 3, 10, 30
_DECIMAL = re.compile(r"[-+]?\d+[.,](\d+)")

_SHIFTED = "the row's cells have moved to the right, as after a separator in a cell that is not quoted"
_TIMES_COMMONER = 3
_MAX_SHIFT = 3
_SHARE_SEEN_ONCE = 0.2


def without_cut_row(
    batch: Batch, lines: Sequence[str], first_line: int, delimiter: str, before: Sequence[str]
) -> Batch:
    """Return a file's last batch, made of `lines`, with a truncated last row moved to `malformed`.

    Many sound files lack a final newline, so that alone proves nothing. The last cell must also be unlike
    those above it, in a way that truncation explains and chance hardly does. `before` are the last rows of
    the previous batch, if any.
    """
    start = _open_quote(batch, lines, first_line, delimiter) or _cut_line(batch, lines, delimiter, before)
    if start is None:
        return batch
    whole = int(np.searchsorted(batch.lines, start))
    cut = BadRow(start, CUT_OFF, "".join(lines[start - first_line :]).removesuffix("\n"))
    return dataclasses.replace(
        batch,
        table=batch.table.slice(0, whole),
        lines=batch.lines[:whole],
        texts=(batch.texts or [])[:whole],
        malformed=[*(row for row in batch.malformed if row.line < start), cut],
        is_cut_off=True,
    )


def without_shifted_rows(
    batch: Batch, known_names: Set[str], *, has_surplus: Bools | None = None, is_ragged: bool
) -> Batch:
    """Move to `malformed` the rows whose cells an unquoted separator has pushed to the right.

    Such a row still fits the header if its last cell was empty or left off, and would put a part of a name
    where the unit or the priority belongs. Only the columns that have `known_names` are judged.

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


def _open_quote(batch: Batch, lines: Sequence[str], first_line: int, delimiter: str) -> int | None:
    """The line of a row whose quote is open at the end of the file, with no sound row after it."""
    last_sound = int(batch.lines[-1]) if len(batch.lines) else 0
    starts = [last_sound] * bool(last_sound) + [row.line for row in batch.malformed if row.line > last_sound]
    for start in starts[-ROWS_COMPARED:]:
        rest = lines[start - first_line :]
        try:
            next(csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True), None)
        except csv.Error as error:
            # One whole line with a stray quote is just that, unless the file's cells have line breaks.
            is_whole = rest[0].endswith("\n") and not "".join(rest[1:]).strip()
            is_whole &= not any("\n" in text[:-1] for text in (batch.texts or [])[-ROWS_COMPARED:])
            if "end of data" in str(error) and not is_whole:
                return start
    return None


def _cut_line(batch: Batch, lines: Sequence[str], delimiter: str, before: Sequence[str]) -> int | None:
    width, texts = batch.table.num_columns, batch.texts or []
    is_malformed = bool(batch.malformed) and batch.malformed[-1].line > max(batch.lines[-1:], default=0)
    if not (is_malformed or texts):
        return None
    text = batch.malformed[-1].raw if is_malformed else texts[-1]
    others = texts[-ROWS_COMPARED:] if is_malformed else texts[-ROWS_COMPARED:-1]
    others = [*before, *others][-ROWS_COMPARED:]
    is_ended = lines[-1].endswith("\n") or not lines[-1].strip()
    if is_ended and not is_malformed:
        return None
    cells, above = _split(text, delimiter), [_split(other, delimiter) for other in others]
    if is_malformed:
        is_cut = len(cells) < width and _begins_like(cells, above)
        return batch.malformed[-1].line if is_cut else None
    if text.endswith('"'):
        return None
    column = [row[len(cells) - 1].strip() for row in above if len(row) >= len(cells)]
    is_cut = (
        text.endswith("\ufffd")  # half a character
        or (len(above) >= _FEW and len(cells) < min(width, *map(len, above)))
        or _is_cut_cell(cells[-1].strip(), column)
    )
    return int(batch.lines[-1]) if is_cut else None


def _split(text: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return text.split(delimiter)


def _begins_like(cells: list[str], above: list[list[str]]) -> bool:
    """Tell the start of a row from a footer, such as "Total: 25 rows"."""
    forms = {_form(row[0]) for row in above}
    if not above or len(forms) > max(_FEW, len(above) / _SEVERAL):
        return len(cells) > 1 or not re.search(r"(?i)\b(total|rows?|records?|end|page)\b", cells[0])
    own = _form(cells[0])
    return own in forms if len(cells) > 1 else any(form.startswith(own) for form in forms)


def _form(cell: str) -> str:
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", cell.strip()))


def _is_cut_cell(cell: str, column: list[str]) -> bool:
    filled = [other for other in column if other]
    if cell in column or not filled:
        return False
    forms = set(map(_form, filled))
    if not cell:
        # The latest call often has no last time yet.
        return len(filled) >= _MANY and not any("9:9" in form for form in forms)
    if all(map(_DECIMAL.fullmatch, filled)):
        return _is_cut_decimal(cell, filled)
    if all(form.count("9") >= _FEW or "9:9" in form for form in forms):
        return _is_cut_time(cell, filled, forms)
    return _is_cut_number(cell, filled) or _is_cut_word(cell, filled)


def _is_cut_number(cell: str, column: list[str]) -> bool:
    """Return whether the cell is the start of the one pattern that a column of long numbers or ids has."""
    [pattern, *others] = {re.sub(r"\d", "9", other) for other in column}
    is_fixed = not others and pattern.count("9") > 5 and len(column) >= _SEVERAL
    return is_fixed and len(cell) < len(pattern) and pattern.startswith(re.sub(r"\d", "9", cell))


def _is_cut_decimal(cell: str, column: list[str]) -> bool:
    if not (found := re.fullmatch(r"[-+]?(\d*)([.,]?)(\d*)", cell)):
        return False
    whole, mark, fraction = found.groups()
    if not fraction and (mark or not whole):
        return True
    wholes, fractions = zip(*(re.split("[.,]", other) for other in column), strict=True)
    if not (whole + fraction).strip("0") or len(fraction) >= min(map(len, fractions)):
        return False
    if not fraction and len(set(wholes)) == 1 and wholes[0] != cell and wholes[0].startswith(cell):
        return len(column) > 1
    if len(set(map(len, fractions))) == 1 and any(other.endswith("0") for other in fractions):
        return len(column) >= _FEW
    # A writer that drops final zeros shortens one number in ten by a digit, and one in 10,000 by four.
    lost = statistics.median(map(len, fractions)) - len(fraction)
    return lost >= 4 and len(fraction) <= 2 and len(column) >= (_SEVERAL if fraction else _FEW)


def _is_cut_time(cell: str, column: list[str], forms: set[str]) -> bool:
    """Return whether a time is truncated, or any other cell of several groups of digits, such as a point."""
    own = _form(cell)
    if own in forms:
        last = [
            re.search(r"([.,]?)(\d*|[A-Za-z]+)$", other) for other in (cell, *column) if _form(other) == own
        ]
        (mark, digits), *others = (found.groups() for found in last if found)
        is_padded = len(others) >= _FEW or ":" in cell
        return not mark and is_padded and all(len(digits) < len(other) for _, other in others)
    rests = {form.removeprefix(own) for form in forms if form.startswith(own)}
    if len(rests) < len(forms):
        return False
    # Writers leave off a fraction of a second that is zero, and some the seconds too.
    is_whole_time = own.endswith(":9") and not re.search(r":\d$", cell)
    return not (is_whole_time and (rests <= {".9", ",9"} or (rests == {":9"} and len(column) < _FEW)))


def _is_cut_word(cell: str, column: list[str]) -> bool:
    """Return whether, in a column of a few recurring words, the cell is new and the start of one of them."""
    counts = Counter(column)
    if sum(count == 1 for count in counts.values()) > len(column) / _FEW:
        return False
    longer = [other for other, count in counts.items() if count > 1 and other.startswith(cell)]
    if any(other[len(cell) - 1 : len(cell) + 1].isalpha() for other in longer):
        return True
    return bool(longer) and len(column) >= _MANY and len(set(map(len, counts))) == 1


def _forms(cells: pa.Array) -> pa.Array:
    """Replace each run of digits by 9, so that M7 and M12 compare equal."""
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
