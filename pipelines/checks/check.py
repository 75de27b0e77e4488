"""What a check is, and what it is shown."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import NamedTuple

import numpy as np

from pipelines.archive.source_files import SourceFiles
from pipelines.config.sections import CheckSettings
from warehouse.schema import Column, Table, identifier
from warehouse.store import Store


class Finding(NamedTuple):
    passed: bool
    message: str


@dataclass(frozen=True)
class Inspection:
    store: Store
    limits: CheckSettings
    timezone: str
    now: datetime
    source_files: SourceFiles


@dataclass(frozen=True)
class Check:
    name: str
    table: Table
    description: str
    is_blocking: bool
    evaluate: Callable[[Inspection], Finding]
    needs_rows_alone: bool = False
    """Its finding holds for as long as the table's rows do."""


# JOINED: The check that comes from a table's declaration: its key and its columns' ranges.

# A share summed from its parts can come to a hair over 1.
_ROUNDING = 1e-9


def declared_check(table: Table) -> Check | None:
    if not (table.key or _bounded(table)):
        return None
    return Check(
        "keys_and_ranges",
        table,
        "No key is repeated, and every value is within its column's declared range.",
        is_blocking=True,
        evaluate=partial(_evaluate, table),
        needs_rows_alone=True,
    )


def _evaluate(table: Table, inspection: Inspection) -> Finding:
    faults = [*_repeated_keys(table, inspection), *_out_of_range(table, inspection)]
    if faults:
        return Finding(False, f"{'; '.join(faults)}. That is a fault in ems-features; please report it.")
    return Finding(True, "Keys are unique and values in range.")


def _bounded(table: Table) -> list[Column]:
    return [column for column in table.columns if (column.minimum, column.maximum) != (None, None)]


def _repeated_keys(table: Table, inspection: Inspection) -> list[str]:
    if not table.key:
        return []
    key = ", ".join(map(identifier, table.key))
    # Sorted hashes clear nearly every table, in a fraction of the time and memory that grouping takes.
    hashed = inspection.store.query(f"SELECT hash({key}) AS hash FROM {identifier(table.name)}")
    hashes = np.sort(hashed["hash"].to_numpy())
    # Among millions of keys, some share a hash by chance.
    if not (suspects := np.unique(hashes[1:][hashes[1:] == hashes[:-1]]).tolist()):
        return []
    [(count, example)] = inspection.store.query(
        f"""SELECT count(*), min(repeated)::VARCHAR FROM (
            SELECT row({key}) AS repeated FROM {identifier(table.name)}
            WHERE hash({key}) IN (SELECT unnest(?::UBIGINT[])) GROUP BY {key} HAVING count(*) > 1)""",
        [suspects],
    ).itertuples(index=False)
    return [f"{count:,} values of ({', '.join(table.key)}) are repeated, such as {example}"] if count else []


def _out_of_range(table: Table, inspection: Inspection) -> list[str]:
    if not (columns := _bounded(table)):
        return []
    counts = ", ".join(f"count(*) FILTER ({_is_outside(column)})" for column in columns)
    found = inspection.store.query(f"SELECT [{counts}] AS counts FROM {identifier(table.name)}")
    return [
        f"{count:,} rows have {_is_outside(column, slack=0)}"
        for column, count in zip(columns, found["counts"].item(), strict=True)
        if count
    ]


def _is_outside(column: Column, slack: float = _ROUNDING) -> str:
    name = identifier(column.name)
    below = [] if column.minimum is None else [f"{name} < {column.minimum - slack}"]
    above = [] if column.maximum is None else [f"{name} > {column.maximum + slack}"]
    return " OR ".join(below + above)
