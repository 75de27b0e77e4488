"""The types of a data check, and the check that every table gets from its declared key and ranges."""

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

# A share summed from its parts can come to a hair over 1.
_ROUNDING = 1e-9


class Finding(NamedTuple):
    """The result of a check, with a message for the user whether or not it passed."""

    passed: bool
    message: str


@dataclass(frozen=True)
class CheckContext:
    """What a check may look at."""

    store: Store
    limits: CheckSettings
    timezone: str
    now: datetime
    source_files: SourceFiles


@dataclass(frozen=True)
class Check:
    """A check on one table. If a blocking one fails, the run does not publish; any other only warns."""

    name: str
    table: Table
    description: str
    is_blocking: bool
    evaluate: Callable[[CheckContext], Finding]
    depends_only_on_rows: bool = False
    """Its finding holds for as long as the table's rows do."""


def declared_check(table: Table) -> Check | None:
    """The check of the table's key and its columns' ranges; None if it declares neither."""
    if not (table.key or _bounded(table)):
        return None
    return Check(
        "keys_and_ranges",
        table,
        "No key is repeated, and every value is within its column's declared range.",
        is_blocking=True,
        evaluate=partial(_evaluate, table),
        depends_only_on_rows=True,
    )


def _evaluate(table: Table, context: CheckContext) -> Finding:
    faults = [*_repeated_keys(table, context), *_out_of_range(table, context)]
    if faults:
        return Finding(False, f"{'; '.join(faults)}. That is a fault in ems-features; please report it.")
    return Finding(True, "Keys are unique and values in range.")


def _bounded(table: Table) -> list[Column]:
    return [column for column in table.columns if (column.minimum, column.maximum) != (None, None)]


def _repeated_keys(table: Table, context: CheckContext) -> list[str]:
    if not table.key:
        return []
    key = ", ".join(map(identifier, table.key))
    # Sorted hashes clear nearly every table, in a fraction of the time and memory that grouping takes.
    hashed = context.store.query(f"SELECT hash({key}) AS hash FROM {identifier(table.name)}")
    hashes = np.sort(hashed["hash"].to_numpy())
    # Among millions of keys, some share a hash by chance.
    if not (suspects := np.unique(hashes[1:][hashes[1:] == hashes[:-1]]).tolist()):
        return []
    [(count, example)] = context.store.query(
        f"""SELECT count(*), min(repeated)::VARCHAR FROM (
            SELECT row({key}) AS repeated FROM {identifier(table.name)}
            WHERE hash({key}) IN (SELECT unnest(?::UBIGINT[])) GROUP BY {key} HAVING count(*) > 1)""",
        [suspects],
    ).itertuples(index=False)
    return [f"{count:,} values of ({', '.join(table.key)}) are repeated, such as {example}"] if count else []


def _out_of_range(table: Table, context: CheckContext) -> list[str]:
    if not (columns := _bounded(table)):
        return []
    counts = ", ".join(f"count(*) FILTER ({_is_outside(column)})" for column in columns)
    found = context.store.query(f"SELECT [{counts}] AS counts FROM {identifier(table.name)}")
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
