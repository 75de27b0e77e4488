"""CSV and its relatives to batches of text columns, keeping every row's true line number.

Arrow splits a block in which each line is one whole row. Any other block (line breaks in cells,
stray quotes, ragged rows) goes row by row through the `csv` module, so one bad row costs one row.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence, Set
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ems_features.errors import InputError
from ems_features.ingest.formats.batch import BadRow, Batch
from ems_features.ingest.formats.damaged_rows import (
    ROWS_COMPARED,
    have_surplus,
    without_cut_row,
    without_shifted_rows,
)
from ems_features.ingest.formats.files import detect_encoding, encoding_note, open_text
from ems_features.ingest.parsing.columns import plain_name
from ems_features.limits import MAX_COLUMNS, MAX_LINE_BYTES, check_limit

BLOCK_CHARACTERS = 1 << 24
_DELIMITERS = ",;\t| "
MAX_TITLE_LINES = 50
_NAMES_OF_NO_TITLE = 4
_MAX_LINES_PER_ROW = 200
_CHECK_TABLE = "Check that it is a table with a row to a line, and export it again"


class _Header(NamedTuple):
    names: list[str]
    delimiter: str
    last_line: int


def read_delimited(file: Path, *, known_names: Set[str], encoding: str | None) -> Iterator[Batch]:
    """Yield the file's rows; `known_names` are plain column names by which to find the header."""
    _check_line_lengths(file)
    found = detect_encoding(file, encoding)
    note = encoding_note(found, encoding)
    with open_text(file, found) as stream:
        lines = list(itertools.islice(stream, MAX_TITLE_LINES))
        header = _find_header(lines, known_names)
        if header is None:
            return
        if "\0" in "".join(header.names):
            raise InputError(
                f"{file} is not a text file, nor in any format that can be read. Export it as CSV."
            )
        check_limit(len(header.names), MAX_COLUMNS, what=str(file), unit="columns", remedy=_CHECK_TABLE)
        first_line = header.last_line + 1
        lines = lines[header.last_line :] + stream.readlines(BLOCK_CHARACTERS)
        before: Sequence[str] = []
        while True:
            if lines:
                lines[-1] = lines[-1].rstrip("\x1a\0")  # end-of-file padding of old exporters
            while changed := _changed_header(lines, header, known_names):
                if above := lines[: changed.last_line - 1]:
                    yield _split(above, io.StringIO(), header, first_line, note, known_names)
                first_line, lines = first_line + changed.last_line, lines[changed.last_line :]
                header, before = changed, []
            batch = _split(lines, stream, header, first_line, note, known_names)
            if not (following := stream.readline()):
                yield without_cut_row(batch, lines, first_line, header.delimiter, before)
                return
            yield batch
            before, first_line = (batch.texts or [])[-ROWS_COMPARED:], first_line + len(lines)
            lines = [following, *stream.readlines(BLOCK_CHARACTERS)]


def _check_line_lengths(file: Path) -> None:
    """Measure lines without holding one, since a file with no line breaks would fill the memory."""
    length = 0
    with file.open("rb") as stream:
        while block := stream.read(1 << 20):
            ends = [end for end in (block.find(b"\n"), block.find(b"\r")) if end >= 0]
            length += min(ends, default=len(block))
            check_limit(length, MAX_LINE_BYTES, what=f"A line of {file}", unit="bytes", remedy=_CHECK_TABLE)
            if ends:
                length = len(block) - 1 - max(block.rfind(b"\n"), block.rfind(b"\r"))


def _find_header(lines: list[str], known_names: Set[str]) -> _Header | None:
    """Pick the row and the separator that give the most known names, then the most names."""
    best, best_score = None, (0, 0, 0)
    for start, delimiter in itertools.product(range(len(lines)), _DELIMITERS):
        reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
        try:
            names = [name.strip().strip("\ufeff") for name in next(reader)[: MAX_COLUMNS + 1]]
        except csv.Error:
            continue
        known = len({plain_name(name) for name in names} & known_names)
        if delimiter == " " and (known < 2 or not _is_spaced_table(lines[start : start + 3])):
            continue
        filled = sum(map(bool, names))
        score = (known * (filled > 1), delimiter != " ", filled)
        # The header of a second export, joined to a short one, must not make a title of the rows above.
        is_joined = (
            best is not None
            and start > best.last_line
            and best_score[0] >= max(known - 1, _NAMES_OF_NO_TITLE)
            and lines[best.last_line].count(best.delimiter) >= len(best.names) - 1
        )
        if filled and score > best_score and not is_joined:
            best, best_score = _Header(names, delimiter, start + reader.line_num), score
    return best


def _changed_header(lines: list[str], header: _Header, known_names: Set[str]) -> _Header | None:
    """Find the header of an export that was joined to this one, and has other columns or another order.

    Read by the first header, its rows could put a patient's name where the id or the unit belongs.
    """
    known = sorted((name for name in header.names if plain_name(name) in known_names), key=len)
    if len(known) < 3:
        return None
    # Splitting every line would be slow, so only those with two of the three longest names are.
    first, second, third = known[-3:]
    for number, line in enumerate(lines, 1):
        has_two = (first in line or second in line) if third in line else (second in line and first in line)
        if has_two and (found := _find_header([line], known_names)):
            names = [plain_name(name) for name in found.names]
            is_header = 2 * len(known_names & set(names)) > len(known) and not any(
                re.match(r"[-+]?\d[\d\W]*$", name) and name not in header.names for name in found.names
            )
            if is_header and names != [plain_name(name) for name in header.names]:
                check_limit(len(names), MAX_COLUMNS, what="A header", unit="columns", remedy=_CHECK_TABLE)
                return found._replace(last_line=number)
    return None


def _is_spaced_table(lines: list[str]) -> bool:
    """Tell columns separated by spaces from a title whose words happen to be column names."""
    if any(delimiter in lines[0] for delimiter in _DELIMITERS.strip(" ")):
        return False
    rows = csv.reader((line[:10_000] for line in lines), delimiter=" ", skipinitialspace=True)
    return len({len(row) for row in rows if row}) == 1


def _split(
    lines: list[str],
    stream: TextIO,
    header: _Header,
    first_line: int,
    note: str | None,
    known_names: Set[str],
) -> Batch:
    if (table := _split_regular(lines, header)) is None:
        return _split_irregular(lines, stream, header, first_line, note, known_names)
    return Batch(table, np.arange(len(lines)) + first_line, lines, note=note)


def _split_regular(lines: list[str], header: _Header) -> pa.Table | None:
    if not lines or lines[-1].count('"') % 2 or header.delimiter == " ":
        return None
    text = "".join(lines)
    if f'{header.delimiter} "' in text:
        return None
    numbers = [str(number) for number in range(len(header.names))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=numbers, use_threads=False, block_size=1 << 27),
            pyarrow.csv.ParseOptions(delimiter=header.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(numbers, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    has_empty_row = header.delimiter * (len(numbers) - 1) + "\n" in lines
    if table.num_rows != len(lines) or has_empty_row:
        return None
    return table.rename_columns(header.names)


def _split_irregular(
    lines: list[str],
    stream: TextIO,
    header: _Header,
    first_line: int,
    note: str | None,
    known_names: Set[str],
) -> Batch:
    """Split row by row. `lines` grows from `stream` if the last row runs on past the block."""
    width = len(header.names)
    records: list[tuple[int, list[str], str]] = []
    position = 0
    while position < len(lines):
        cells, line_count = _next_record(lines, position, stream, header)
        if any(cell.strip() for cell in cells):
            text = "".join(lines[position : position + line_count])
            records.append((first_line + position, cells, text))
        position += line_count

    # A quote that never closes has gathered the rest of its row in one cell.
    unclosed = {line for line, cells, text in records if len(cells) < width and _has_open_quote(text, header)}
    pads = _omits_trailing_cells([cells for line, cells, _ in records if line not in unclosed], width)
    rows, field_counts, numbers, texts, malformed = [], [], [], [], []
    for line, cells, text in records:
        is_short = len(cells) < width and (not pads or line in unclosed)
        if is_short or any(cell.strip() for cell in cells[width:]):
            reason = f"the row has {len(cells)} fields and the header {width}"
            malformed.append(BadRow(line, reason, text.removesuffix("\n")))
        else:
            rows.append(cells + [""] * (width - len(cells)))
            field_counts.append(len(cells))
            numbers.append(line)
            texts.append(text)
    columns = [pa.array([row[i] for row in rows], pa.string()) for i in range(width)]
    table = pa.table(columns, names=header.names)
    batch = Batch(table, np.array(numbers, dtype=np.int64), texts, malformed, note=note)
    has_surplus = have_surplus(field_counts, width)
    return without_shifted_rows(batch, known_names, has_surplus=has_surplus, is_ragged=pads)


def _has_open_quote(text: str, header: _Header) -> bool:
    if text.count('"') % 2 == 0:
        return False
    try:
        next(csv.reader([text], delimiter=header.delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False


def _omits_trailing_cells(rows: list[list[str]], width: int) -> bool:
    """Tell a writer that leaves off empty last cells from a file with a row cut short."""
    short_rows = sum(len(cells) < width for cells in rows)
    return short_rows > 1 and all(cells[-1] for cells in rows if len(cells) <= width)


def _are_rows(lines: list[str], header: _Header) -> bool:
    """Tell whole rows, which two stray quotes would join in one cell, from a cell with line breaks."""
    width = len(header.names)
    counts = [line.count(header.delimiter) + 1 for line in lines if line.strip()]
    return (
        width > 2
        and header.delimiter != " "
        and min(counts) >= width
        and 2 * counts.count(width) > len(counts)
    )


def _next_record(lines: list[str], position: int, stream: TextIO, header: _Header) -> tuple[list[str], int]:
    """Return the cells of the row that starts at `position`, and how many lines it takes."""
    line = lines[position].removesuffix("\n")
    if '"' not in line and header.delimiter != " ":
        return line.split(header.delimiter), 1

    def following() -> Iterator[str]:
        for index in range(position, position + _MAX_LINES_PER_ROW):
            if index == len(lines):
                lines.extend(itertools.islice(stream, 1))
            if index == len(lines):
                return
            yield lines[index]

    reader = csv.reader(following(), delimiter=header.delimiter, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
        spanned = lines[position : position + reader.line_num]
        if len(spanned) == 1 or (len(cells) == len(header.names) and not _are_rows(spanned, header)):
            return cells, reader.line_num
    except csv.Error:
        pass
    # A quote that never closes must not swallow the rows below it.
    try:
        return next(csv.reader([line], delimiter=header.delimiter, skipinitialspace=True)), 1
    except csv.Error:
        return [line], 1
