"""Which stages a config offers, and the fingerprints that say whether each is up to date."""

import hashlib
import importlib
import pkgutil
from dataclasses import dataclass
from functools import cache, cached_property
from graphlib import TopologicalSorter
from pathlib import Path

import pandas as pd
from pydantic_core import to_json

from ems_features.errors import InputError
from ems_features.source_digest import source_digest
from pipelines import stages
from pipelines.config import Config
from pipelines.stage import Stage
from warehouse.schema import Table

# Every stage reaches these, and through the config all other code; its settings are hashed by value instead.
_NOT_STAGE_CODE = frozenset({"pipelines.stage", "pipelines.config"})


@cache
def declared_stages() -> tuple[Stage, ...]:
    """Every stage in `pipelines.stages`, each after those it reads from."""
    names = [f"{stages.__name__}.{module.name}" for module in pkgutil.iter_modules(stages.__path__)]
    found = [value for name in names for value in vars(importlib.import_module(name)).values()]
    declared = list(dict.fromkeys(value for value in found if isinstance(value, Stage)))
    writers = {table: stage for stage in declared for table in stage.writes}
    inputs = {
        stage: [writers[table] for table in (*stage.reads, *stage.optional_reads) if table in writers]
        for stage in declared
    }
    return tuple(TopologicalSorter(inputs).static_order())


@dataclass(frozen=True)
class Plan:
    """The stages that a config offers."""

    config: Config

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        offered: list[Stage] = []
        tables: set[Table] = set()
        for stage in declared_stages():
            if tables.issuperset(stage.reads) and stage.settings(self.config) is not None:
                offered.append(stage)
                tables.update(stage.writes)
        return tuple(offered)

    @cached_property
    def writers(self) -> dict[Table, Stage]:
        return {table: stage for stage in self.stages for table in stage.writes}

    @cached_property
    def contributors(self) -> dict[Table, list[Stage]]:
        shared = dict.fromkeys(table for stage in self.stages for table in stage.contributes)
        return {table: [stage for stage in self.stages if table in stage.contributes] for table in shared}

    def inputs(self, stage: Stage) -> list[Table]:
        return [
            table for table in dict.fromkeys((*stage.reads, *stage.optional_reads)) if table in self.writers
        ]

    def files(self, stage: Stage) -> list[Path]:
        return list(stage.files(stage.settings(self.config))) if stage.files else []

    def missing_sections(self, stage: Stage) -> list[str]:
        """The inputs that the config would need for the stage to be offered."""
        if stage.files and stage.settings(self.config) is None:
            return [stage.name]
        needed = [other for other in declared_stages() if set(other.writes) & set(stage.reads)]
        return sorted({section for other in needed for section in self.missing_sections(other)})

    def fingerprint(self, stage: Stage, versions: pd.DataFrame) -> str:
        """A digest of all that the stage's output depends on, given the store's `table_versions`."""
        hashes = dict(zip(versions["table_name"], versions["content_hash"], strict=True))
        parts = (
            code_version(stage),
            self.config.timezone,
            stage.settings(self.config),
            [(table.name, hashes.get(table.name)) for table in self.inputs(stage)],
            [(str(path), file_digest(path)) for path in self.files(stage)],
        )
        return hashlib.sha256(to_json(parts)).hexdigest()[:32]

    def is_current(self, stage: Stage, versions: pd.DataFrame) -> bool:
        recorded = set(versions.loc[versions["stage"] == stage.name, "fingerprint"])
        return bool(recorded) and recorded == {self.fingerprint(stage, versions)}

    def stale_stages(self, versions: pd.DataFrame) -> set[str]:
        """The stages that are out of date, or built on one that is."""
        stale: set[str] = set()
        for stage in self.stages:
            try:
                current = self.is_current(stage, versions)
            except InputError:
                current = False
            if not current or any(self.writers[table].name in stale for table in self.inputs(stage)):
                stale.add(stage.name)
        return stale


def code_version(stage: Stage) -> str:
    return source_digest(stage.compute.__module__, without=_NOT_STAGE_CODE)


def file_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its path and permissions.") from None
