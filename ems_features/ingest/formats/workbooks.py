"""Excel and OpenDocument workbooks to batches of text columns; a row's line is its number in the sheet."""

import functools
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence, Set
from datetime import date, datetime, time
from pathlib import Path

import numpy as np
import pyarrow as pa
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from ems_features.errors import InputError
from ems_features.ingest.formats.archives import UnpackBudget, find_part, read_parts
from ems_features.ingest.formats.batch import Batch
from ems_features.ingest.formats.damaged_rows import without_shifted_rows
from ems_features.ingest.formats.delimited import MAX_TITLE_LINES
from ems_features.ingest.parsing.columns import plain_name
from ems_features.limits import MAX_CELLS, check_limit

_SAVE_AS_CSV = "Delete any stray cells far from the table, or save the table as CSV"
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>/]*>')


def read_workbook(
    file: Path, source: str, *, layer: str | None, known_names: Set[str], budget: UnpackBudget
) -> Iterator[Batch]:
    """Yield the sheet that `layer` names, or else every visible sheet that looks like the input."""
    with file.open("rb") as stream:
        if stream.read(2) == b"PK":
            _check_size(file, budget)
        stream.seek(0)
        try:
            workbook = CalamineWorkbook.from_filelike(stream)
        except PasswordError:
            raise InputError(f"{file} is locked with a password. Save a copy without one.") from None
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if layer is not None:
        if (named := find_part(layer, workbook.sheet_names)) is None:
            known = ", ".join(workbook.sheet_names)
            raise InputError(f"{file} has no sheet {layer!r}. Set `{source}.layer` to one of: {known}.")
        names = [named]

    @functools.cache
    def load(name: str) -> list[Batch]:
        return _sheet_batches(workbook.get_sheet_by_name(name).to_python(skip_empty_area=False), known_names)

    yield from read_parts({name: functools.partial(load, name) for name in names}, file, source, known_names)


def _check_size(file: Path, budget: UnpackBudget) -> None:
    """Refuse a huge sheet: it is loaded as a full rectangle, so one far cell could take all memory."""
    with zipfile.ZipFile(file) as archive:
        budget.spend(sum(member.file_size for member in archive.infolist()), remedy=_SAVE_AS_CSV)
        for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
            height, width, tail = 0, 0, b""
            with archive.open(name) as stream:
                while block := stream.read(1 << 20):
                    cells, tail = _FILLED_CELL.findall(tail + block), block[-200:]
                    height = max([height, *map(int, {row for _, row in cells})])
                    width = max([width, *map(_column_number, {column for column, _ in cells})])
            check_limit(
                height * width, MAX_CELLS, what=f"A sheet of {file}", unit="cells", remedy=_SAVE_AS_CSV
            )


def _column_number(letters: bytes) -> int:
    return functools.reduce(lambda number, letter: number * 26 + letter - ord("A") + 1, letters, 0)


def _sheet_batches(rows: Sequence[Sequence[object]], known_names: Set[str]) -> list[Batch]:
    filled = [number for number, row in enumerate(rows) if any(cell != "" for cell in row)]
    if not filled:
        return []
    top = max(filled[:MAX_TITLE_LINES], key=lambda number: _header_score(rows[number], known_names))
    names = [_cell_text(cell).strip() for cell in rows[top]]
    body = [number for number in filled if number > top]
    columns = [_column_text([rows[number][column] for number in body]) for column in range(len(names))]
    batch = Batch(pa.table(columns, names=names), np.array(body, dtype=np.int64) + 1)
    # A sheet is often a CSV file that was opened and saved again.
    return [without_shifted_rows(batch, known_names, is_ragged=True)]


def _header_score(row: Sequence[object], known_names: Set[str]) -> tuple[int, int]:
    names = [cell for cell in row if isinstance(cell, str) and cell.strip()]
    return len({plain_name(name) for name in names} & known_names) * (len(names) > 1), len(names)


def _column_text(cells: list[object]) -> pa.Array:
    kinds = Counter(map(type, cells))
    if 0 < kinds[date] <= kinds[datetime]:
        # Among times, a bare date is one of exactly midnight.
        cells = [datetime.combine(cell, time()) if type(cell) is date else cell for cell in cells]
    return pa.array([_cell_text(cell) for cell in cells], pa.string())


def _cell_text(cell: object) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    if isinstance(cell, float) and abs(cell) >= 1e15:
        return f"{cell:.14E}"  # a spreadsheet keeps 15 digits, so a longer id shows as the rounded one it is
    return str(cell).lower() if isinstance(cell, bool) else str(cell)
