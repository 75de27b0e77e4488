"""The views and macros of every snapshot. Each module here has a `statements(timezone)` that makes some."""

import importlib
import pkgutil


def view_statements(timezone: str) -> list[str]:
    """SQL that creates or replaces them all, for a region in that time zone."""
    modules = (
        importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    )
    return [statement for module in modules for statement in module.statements(timezone)]
