"""`ems sql`: a query's rows as a table, CSV or JSON."""

import json
import math
import shutil
import sys
from collections.abc import Iterator
from datetime import date, time
from decimal import Decimal
from itertools import chain, count, islice
from pathlib import Path
from typing import Any

import duckdb

from ems_features.errors import InputError
from pipelines.cli.output import write_rows
from warehouse.snapshots import open_published

_TABLE_ROWS = 200
_SHOWN_AS_TEXT = ("GEOMETRY", "INTERVAL", "BLOB")


def print_query(store_folder: Path, query: str, output_format: str) -> None:
    """Print the query's rows as `table`, `csv` or `json`. Raises `InputError` if the query fails."""
    with open_published(store_folder) as connection:
        try:
            result = connection.sql(query)
            if result is None:
                return
            if output_format == "table":
                width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 10_000
                result.show(max_rows=_TABLE_ROWS, max_width=width)
            elif output_format == "csv":
                _print_csv(result)
            else:
                _print_json(result)
        except duckdb.Error as error:
            raise InputError(f"The query failed. {error}") from None


def _print_csv(result: duckdb.DuckDBPyRelation) -> None:
    rows = ([_csv_field(value) for value in row] for row in _rows(result))
    # Nothing is printed before the first row, so that a failing query leaves stdout empty.
    first = list(islice(rows, 1))
    write_rows(sys.stdout, chain([result.columns], first, rows))


def _print_json(result: duckdb.DuckDBPyRelation) -> None:
    names = _distinct(result.columns)
    objects = (json.dumps(dict(zip(names, _plain(row), strict=True))) for row in _rows(result))
    first = next(objects, "")
    sys.stdout.write(f"[{first}")
    sys.stdout.writelines(f",\n {text}" for text in objects)
    sys.stdout.write("]\n")


def _distinct(names: list[str]) -> list[str]:
    """Number repeated column names, as a join may give, since a JSON object would keep only the last."""
    distinct: list[str] = []
    for name in names:
        numbered = (f"{name}_{number}" for number in count(1))
        free = (other for other in numbered if other not in names and other not in distinct)
        distinct.append(next(free) if name in distinct else name)
    return distinct


def _rows(result: duckdb.DuckDBPyRelation) -> Iterator[tuple[Any, ...]]:
    shown = (
        f"#{position}::VARCHAR" if str(kind).startswith(_SHOWN_AS_TEXT) else f"#{position}"
        for position, kind in enumerate(result.types, start=1)
    )
    try:
        for batch in result.project(", ".join(shown)).to_arrow_reader(10_000):
            yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
    except (OSError, OverflowError) as error:
        # Arrow reports a failure partway as the first, and a time that Python cannot hold as the second.
        raise InputError(f"The query failed. {error}") from None


def _csv_field(value: Any) -> Any:
    match value:
        case bool() | list() | tuple() | dict():
            return json.dumps(_plain(value))
        case Decimal():
            return f"{value:f}"
        case float():
            return value
        case _:
            return _plain(value)


def _plain(value: Any) -> Any:
    match value:
        case float():
            return value if math.isfinite(value) else None
        case None | bool() | int() | str():
            return value
        case Decimal():
            return int(value) if value == int(value) else float(value)
        case date() | time():
            return value.isoformat()
        case list() | tuple():
            return [_plain(part) for part in value]
        case dict():
            return {str(key): _plain(part) for key, part in value.items()}
        case _:
            return str(value)
