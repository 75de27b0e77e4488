"""The account of every input row: kept, merged, filtered or rejected."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ems_features.arrays import Ints
from ems_features.errors import InputError
from ems_features.ingest.formats.batch import BadRow

_Table = TypeVar("_Table")


class Ingested(NamedTuple, Generic[_Table]):
    """A clean table, and what became of the rows it was made from."""

    table: _Table
    counts: pd.DataFrame
    """A row per file, as in the table `ingest_counts`."""

    rejected: pd.DataFrame
    """A row per rejected row, as in the table `rejected_rows`."""


class Ledger:
    """Counts one source's rows by file. Files are given by their position in `files`."""

    def __init__(self, source: str, files: Sequence[str]) -> None:
        self.source = source
        self.files = list(files)
        self._read = np.zeros(len(files), dtype=np.int64)
        self._filtered = np.zeros(len(files), dtype=np.int64)
        self._filter_reasons = [""] * len(files)
        self._rejected: list[list[BadRow]] = [[] for _ in files]
        self._notes: list[Counter[str]] = [Counter() for _ in files]

    def read(self, file: int, rows: int) -> None:
        """Count rows found in a file."""
        self._read[file] += rows

    def filter(self, file: int, rows: int, reason: str) -> None:
        """Count rows left out on purpose."""
        self._filtered[file] += rows
        if rows:
            self._filter_reasons[file] = reason

    def reject(self, file: int, rows: Iterable[BadRow]) -> range:
        """Record rows that cannot be used, and return their numbers for `quote`."""
        start = len(self._rejected[file])
        self._rejected[file].extend(rows)
        return range(start, len(self._rejected[file]))

    def quote(self, file: int, numbers: Iterable[int], texts: Iterable[str]) -> None:
        """Attach to rejected rows, given by the numbers from `reject`, the masked text that may be shown."""
        rows = self._rejected[file]
        for number, text in zip(numbers, texts, strict=True):
            rows[number] = rows[number]._replace(raw=text)

    def note(self, file: int, message: str, rows: int = 0) -> None:
        """Record an assumption or a repair, and on how many rows it was made."""
        self._notes[file][message] += rows

    def account(self, file: int) -> dict[str, Any]:
        """Return all that is recorded of a file, in a form that JSON can hold."""
        return {
            "read": int(self._read[file]),
            "filtered": int(self._filtered[file]),
            "filter_reason": self._filter_reasons[file],
            "rejected": [(int(line), reason, raw) for line, reason, raw in self._rejected[file]],
            "notes": {message: int(rows) for message, rows in self._notes[file].items()},
        }

    def restore(self, file: int, account: Mapping[str, Any]) -> None:
        """Record a file's earlier `account`, in place of reading it again."""
        self.read(file, account["read"])
        self.filter(file, account["filtered"], account["filter_reason"])
        self.reject(file, map(BadRow._make, account["rejected"]))
        self._notes[file].update(account["notes"])

    def refusal(self) -> InputError:
        """Return the error for a source that has no usable row."""
        where = self.files[0] if len(self.files) == 1 else f"{len(self.files)} files"
        start = f"No usable row of {self.source} in {where}"
        rejected = self._rejected_frame()
        if len(rejected):
            reason = rejected["reason"].mode().iloc[0]
            alike = rejected[rejected["reason"] == reason]
            first, total = alike.iloc[0], len(rejected)
            share = "every row" if len(alike) == total else f"{len(alike):,} of {total:,} rows"
            shown = f": {first['raw'][:300]}" if first["raw"] else ""
            return InputError(
                f"{start}: in {share}, {reason}. The first is {first['file']}, line {first['line']}{shown}. "
                f"Correct the file or the settings under [{self.source}]."
            )
        if self._filtered.any():
            return InputError(f"{start}: {self._filter_reasons[np.flatnonzero(self._filtered)[-1]]}.")
        return InputError(
            f"{start}: there are no rows. Export the data again or correct `{self.source}.path`."
        )

    def close(self, table: _Table, *, usable: ArrayLike, kept: ArrayLike) -> Ingested[_Table]:
        """Return the table with its row counts, given the file number of each usable and of each kept row.

        A usable row that was not kept was merged into one that was.
        """
        rows_usable, rows_kept = (
            np.bincount(np.asarray(files), minlength=len(self.files)) for files in (usable, kept)
        )
        return self.settle(table, rows_usable=rows_usable, rows_kept=rows_kept)

    def settle(self, table: _Table, *, rows_usable: Ints, rows_kept: Ints) -> Ingested[_Table]:
        """Like `close`, but given the number of usable and of kept rows in each file."""
        notes = ["; ".join(_with_count(text, rows) for text, rows in noted.items()) for noted in self._notes]
        counts = pd.DataFrame(
            {
                "source": self.source,
                "file": self.files,
                "rows_read": self._read,
                "rows_kept": rows_kept,
                "rows_merged": rows_usable - rows_kept,
                "rows_filtered": self._filtered,
                "rows_rejected": [len(rows) for rows in self._rejected],
                "notes": pd.Series([text or None for text in notes], dtype="str"),
            }
        )
        return Ingested(table, counts, self._rejected_frame())

    def _rejected_frame(self) -> pd.DataFrame:
        records = [
            (self.source, file, *row)
            for file, rows in zip(self.files, self._rejected, strict=True)
            for row in sorted(rows)
        ]
        types = {"source": "str", "file": "str", "line": "int64", "reason": "str", "raw": "str"}
        return pd.DataFrame(records, columns=list(types)).astype(types)


def _with_count(note: str, rows: int) -> str:
    return f"{note} ({rows:,} row{'s' * (rows > 1)})" if rows else note
