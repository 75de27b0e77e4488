"""Text that several commands write: CSV that is safe in a spreadsheet, and a model's age."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from pipelines.support.atomic import replacing

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

    from models.recommend.answer import Age


# JOINED: CSV that is safe to open in a spreadsheet: text that begins like a formula gets an apostrophe before it.
#
# A number held as text, such as the id -123 or the longitude -86,5, can run nothing and stays as it is.

# Python and DuckDB read these patterns alike. Some spreadsheets trim a cell before they look at it.
_FORMULA_START = r"[\t\r]|[ \t\r\n]*[=+\-@]"
_NUMBER = r" *[+\-]([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+\-]?[0-9]+)? *"
starts_like_formula, _is_number = re.compile(_FORMULA_START).match, re.compile(_NUMBER).fullmatch


def defused(cell: Any) -> Any:
    """The cell as it should be written. Only text is ever changed."""
    is_formula = isinstance(cell, str) and starts_like_formula(cell) and not _is_number(cell)
    return f"'{cell}" if is_formula else cell


def defused_sql(text: str) -> str:
    """`defused` for an expression of DuckDB's."""
    is_formula = (
        f"regexp_matches({text}, '^({_FORMULA_START})') AND NOT regexp_full_match({text}, '{_NUMBER}')"
    )
    return f"CASE WHEN {is_formula} THEN '''' || {text} ELSE {text} END"


def defused_table(table: "pa.Table") -> "pa.Table":
    """`defused` for every cell."""
    import pyarrow as pa

    columns = [
        pa.array(map(defused, column.to_pylist()), pa.string()) if column.type == pa.string() else column
        for column in table.columns
    ]
    return pa.table(columns, names=table.column_names)


def write_rows(stream: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    csv.writer(_LineFeeds(stream)).writerows(map(defused, row) for row in rows)


def write_csv(frame: "pd.DataFrame", path: Path) -> None:
    """UTF-8 without the index, and with missing values empty. The file is replaced only once complete."""
    cells = frame.astype(object).where(frame.notna(), None)
    # As text, a float32 keeps its short form.
    for position, dtype in enumerate(frame.dtypes):
        if dtype == "float32":
            cells.isetitem(position, frame.iloc[:, position].astype("string").fillna(""))
    with replacing(Path(path)) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        write_rows(stream, [frame.columns])
        write_rows(stream, cells.itertuples(index=False, name=None))


class _LineFeeds:
    """Ends rows with a line feed. Told to do so itself, `csv` may leave a cell's carriage return unquoted."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, row: str) -> None:
        self._stream.write(f"{row[:-2]}\n")


def age_text(age: "Age", data: str) -> str:
    """Such as "from calls until 2025-03-01 00:00, 9 days ago; last up to date on 2025-03-08 04:30"."""
    parts = []
    if (until := age["learned_until"]) and (days := age["age_days"]) is not None:
        ago = f"{days:,} day{'s' * (days != 1)} ago" if days > 0 else "under a day ago"
        parts.append(f"from {data} until {_minute(until)}, {ago}")
    if checked := age["up_to_date_at"]:
        parts.append(f"last up to date on {_minute(checked)}")
    return "; ".join(parts) or "of unknown age"


def _minute(instant: str) -> str:
    return instant[:16].replace("T", " ")
