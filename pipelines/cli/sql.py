"""`ems sql`: a query's rows as a table, CSV or JSON."""

import csv
import json
import math
import shutil
import sys
from collections.abc import Iterator
from datetime import date, time
from decimal import Decimal
from pathlib import Path
from typing import Any

import duckdb

from ems_features.errors import InputError
from warehouse.snapshots import open_published

_TABLE_ROWS = 200


def print_query(store_folder: Path, query: str, output_format: str) -> None:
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
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(result.columns)
    writer.writerows(_rows(result))


def _print_json(result: duckdb.DuckDBPyRelation) -> None:
    names = _distinct(result.columns)
    objects = (json.dumps(dict(zip(names, row, strict=True))) for row in _rows(result))
    # Nothing is printed before the first row, so that a failing query leaves stdout empty.
    first = next(objects, "")
    sys.stdout.write(f"[{first}")
    sys.stdout.writelines(f",\n {text}" for text in objects)
    sys.stdout.write("]\n")


def _distinct(names: list[str]) -> list[str]:
    """A join may give two columns one name, and an object would keep only the last."""
    return [f"{name}_{names[:i].count(name)}" if name in names[:i] else name for i, name in enumerate(names)]


def _rows(result: duckdb.DuckDBPyRelation) -> Iterator[list[Any]]:
    is_geometry = [str(kind).startswith("GEOMETRY") for kind in result.types]
    if any(is_geometry):
        as_text = (f"#{i}::VARCHAR" if flag else f"#{i}" for i, flag in enumerate(is_geometry, start=1))
        result = result.project(", ".join(as_text))
    for batch in result.to_arrow_reader(10_000):
        columns = (column.to_pylist() for column in batch.columns)
        yield from ([_plain(value) for value in row] for row in zip(*columns, strict=True))


def _plain(value: Any) -> Any:
    match value:
        case float():
            return value if math.isfinite(value) else None
        case None | bool() | int() | str():
            return value
        case Decimal():
            return float(value)
        case date() | time():
            return value.isoformat()
        case list() | tuple():
            return [_plain(part) for part in value]
        case dict():
            return {str(key): _plain(part) for key, part in value.items()}
        case _:
            return str(value)
