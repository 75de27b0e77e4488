"""The declared tables, a module per topic."""

import importlib
import pkgutil
from functools import cache

from warehouse.schema import Table


def table_modules() -> list[str]:
    """The full names of this package's modules."""
    return [f"{__name__}.{found.name}" for found in pkgutil.iter_modules(__path__)]


@cache
def declared_tables() -> dict[str, Table]:
    """Every table that a module of this package declares, by name. A stage's module may declare more."""
    modules = map(importlib.import_module, table_modules())
    return {
        table.name: table for module in modules for table in vars(module).values() if isinstance(table, Table)
    }
