"""Finding what the modules of `pipelines.stages` declare, so that a new file there needs no registering.

Those modules import the whole project, which takes a second or more. They are therefore imported by name, and
only when a caller asks.
"""

import importlib
import pkgutil
from functools import cache

from warehouse.schema import Table
from warehouse.tables import declared_tables

_STAGES_PACKAGE = "pipelines.stages"


@cache
def stage_declarations() -> tuple[object, ...]:
    """The value of every top-level name in the modules of `pipelines.stages` and of its subpackages."""
    found = pkgutil.walk_packages(importlib.import_module(_STAGES_PACKAGE).__path__, f"{_STAGES_PACKAGE}.")
    return tuple(value for module in found for value in vars(importlib.import_module(module.name)).values())


@cache
def all_tables() -> dict[str, Table]:
    """The tables of `warehouse.tables` and those declared beside their stages, by name."""
    tables = dict(declared_tables())
    for table in stage_declarations():
        if isinstance(table, Table) and tables.setdefault(table.name, table) is not table:
            raise ValueError(f"Two tables are declared with the name {table.name}. Rename one of them.")
    return tables
