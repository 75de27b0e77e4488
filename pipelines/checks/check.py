"""What a check is, and what it is shown."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from pipelines.checks.settings import CheckSettings
from pipelines.source_files import SourceFiles
from warehouse.schema import Table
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
