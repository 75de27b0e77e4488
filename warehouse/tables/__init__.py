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
    """Every table that a module of this package declares, by name."""
    modules = map(importlib.import_module, table_modules())
    return {
        table.name: table for module in modules for table in vars(module).values() if isinstance(table, Table)
    }


def standing_tables() -> dict[str, Table]:
    """Those that every snapshot has. A study that was never run must not look like one that found nothing."""
    return {name: table for name, table in declared_tables().items() if not name.startswith("study_")}
