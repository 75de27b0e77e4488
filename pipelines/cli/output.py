"""Text that several commands write: messages, a model's age, and CSV that is safe in a spreadsheet."""

import csv
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from pipelines.support.atomic import replacing

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

    from models.recommend.answer import Age


# Python and DuckDB read these patterns alike. Some spreadsheets trim a cell before they look at it.
_FORMULA_START = r"[\t\r]|[ \t\r\n]*[=+\-@]"
_NUMBER = r" *[+\-]([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+\-]?[0-9]+)? *"
starts_like_formula, _is_number = re.compile(_FORMULA_START).match, re.compile(_NUMBER).fullmatch


def escape_formula(cell: Any) -> Any:
    """The cell, with an apostrophe before it if it is text that a spreadsheet would run as a formula.

    A number held as text, such as the id -123 or the longitude -86,5, can run nothing and stays as it is.
    """
    is_formula = isinstance(cell, str) and starts_like_formula(cell) and not _is_number(cell)
    return f"'{cell}" if is_formula else cell


def escape_formula_sql(text: str) -> str:
    """DuckDB SQL that applies `escape_formula` to a text expression."""
    is_formula = (
        f"regexp_matches({text}, '^({_FORMULA_START})') AND NOT regexp_full_match({text}, '{_NUMBER}')"
    )
    return f"CASE WHEN {is_formula} THEN '''' || {text} ELSE {text} END"


def escape_formula_table(table: "pa.Table") -> "pa.Table":
    """A copy of the table with `escape_formula` applied to its text columns."""
    import pyarrow as pa

    columns = [
        pa.array(map(escape_formula, column.to_pylist()), pa.string())
        if column.type == pa.string()
        else column
        for column in table.columns
    ]
    return pa.table(columns, names=table.column_names)


def write_rows(stream: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    """Write rows as CSV, with formulas escaped and a line feed after each row."""
    csv.writer(_LineFeeds(stream)).writerows(map(escape_formula, row) for row in rows)


def write_csv(frame: "pd.DataFrame", path: Path) -> None:
    """Write UTF-8 CSV, without the index and with missing values empty. The file is replaced atomically."""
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


def tell(message: str) -> None:
    """Print to stderr, so that stdout holds only the command's data."""
    print(message, file=sys.stderr)
