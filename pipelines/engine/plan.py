"""Which stages a config offers, and the fingerprints that say whether each is up to date."""

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from graphlib import TopologicalSorter

import pandas as pd
from pydantic_core import to_json

from ems_features.errors import InputError
from ems_features.ingest.settings import GrowingSettings, SourceSettings
from ems_features.source_digest import source_digest
from ems_features.time_zones import rules_digest
from pipelines.archive.source_files import SourceFile, SourceFiles
from pipelines.config.schema import Config
from pipelines.engine.stage import Stage
from pipelines.support.digests import value_digest
from pipelines.support.discovery import all_tables, stage_declarations
from warehouse.schema import Table
from warehouse.tables import table_modules

# These modules are left out of a stage's code version. Every stage imports them, and the config imports all
# other code. A stage's settings and table layouts are hashed by value instead.
_NOT_STAGE_CODE = frozenset({Stage.__module__, Config.__module__, *table_modules()})


@cache
def declared_stages() -> tuple[Stage, ...]:
    """Every stage in `pipelines.stages` and its subpackages, each after those it reads from."""
    declared = list(dict.fromkeys(value for value in stage_declarations() if isinstance(value, Stage)))
    written = [table.name for stage in declared for table in stage.writes]
    for kind, names in (("are named", [stage.name for stage in declared]), ("write", written)):
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"Two stages {kind} {repeated[0]}. Only one may.")
    if unknown := sorted(set(written) - all_tables().keys()):
        raise ValueError(f"Assign the table {unknown[0]} to a top-level name in its stage's module.")
    writers = {table: stage for stage in declared for table in stage.writes}
    inputs = {
        stage: [writers[table] for table in (*stage.reads, *stage.optional_reads) if table in writers]
        for stage in declared
    }
    return tuple(TopologicalSorter(inputs).static_order())


def study_tables() -> set[Table]:
    """The tables that studies write."""
    return {table for stage in declared_stages() if stage.is_study for table in stage.writes}


@dataclass(frozen=True)
class Plan:
    """The stages that a config offers, and the state of each in a store.

    A stage is offered when it has settings and all the tables that it needs are offered. Wherever a method
    takes `versions`, that is the store's `table_versions`.
    """

    config: Config
    may_write: bool = False
    """Whether it is the plan of a run, which holds the store and may add to its archive."""

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        """The offered stages, each after those that it reads from."""
        offered: list[Stage] = []
        tables: set[Table] = set()
        for stage in declared_stages():
            if tables.issuperset(stage.reads) and stage.settings(self.config) is not None:
                offered.append(stage)
                tables.update(stage.writes)
        return tuple(offered)

    @property
    def default_stages(self) -> list[Stage]:
        """The stages of a run that selects nothing: all but the studies."""
        return [stage for stage in self.stages if not stage.is_study]

    @cached_property
    def writers(self) -> dict[Table, Stage]:
        """The stage that writes each offered table."""
        return {table: stage for stage in self.stages for table in stage.writes}

    @cached_property
    def contributors(self) -> dict[Table, list[Stage]]:
        """The stages that add rows to each shared table."""
        shared = dict.fromkeys(table for stage in self.stages for table in stage.contributes)
        return {table: [stage for stage in self.stages if table in stage.contributes] for table in shared}

    def inputs(self, stage: Stage) -> list[Table]:
        """The tables that the stage reads, with those of its optional ones that are offered."""
        return [
            table for table in dict.fromkeys((*stage.reads, *stage.optional_reads)) if table in self.writers
        ]

    def with_upstream(self, stages: Iterable[Stage]) -> list[Stage]:
        """Those stages and all that they are built from, in order."""
        needed = set(stages)
        for stage in reversed(self.stages):
            if stage in needed:
                needed.update(self.writers[table] for table in self.inputs(stage))
        return [stage for stage in self.stages if stage in needed]

    def source(self, stage: Stage) -> SourceSettings:
        """The settings of the input whose files the stage reads."""
        assert stage.files, f"{stage.name} reads no files"
        return stage.files(stage.settings(self.config))

    @cached_property
    def source_files(self) -> SourceFiles:
        """The input files and the archive, listed once for the life of the plan."""
        return SourceFiles(self.config, may_write=self.may_write)

    def files(self, stage: Stage) -> list[SourceFile]:
        """The stage's input files as this plan first saw them. One added during a run waits for the next."""
        return self.source_files.of(stage.name, self.source(stage)) if stage.files else []

    def file_versions(self, stage: Stage) -> list[tuple[str, str, bool]]:
        """The name and digest of each of those files and whether it was removed, as in `source_files`."""
        return [(file.name, file.digest, file.is_removed) for file in self.files(stage)]

    def missing_sections(self, stage: Stage) -> list[str]:
        """The inputs that the config would need for the stage to be offered."""
        if stage.files and stage.settings(self.config) is None:
            return [stage.name]
        needed = [other for other in declared_stages() if set(other.writes) & set(stage.reads)]
        return sorted({section for other in needed for section in self.missing_sections(other)})

    def recipe(self, stage: Stage) -> str:
        """A digest of the stage's code and settings, but not of where its files lie."""
        settings = to_json(stage.settings(self.config)).decode()
        if stage.files:
            settings = settings.replace(to_json(self.source(stage).path).decode(), '""')
        # A default of 600 comes back from a config file, or from `runs`, as 600.0.
        values = json.loads(settings, parse_float=lambda text: json.loads(text.removesuffix(".0")))
        zones = [self.config.timezone, *filter(None, [stage.files and self.source(stage).timezone])]
        return value_digest(code_version(stage), zones, list(map(rules_digest, zones)), values)

    def fingerprint(self, stage: Stage, versions: pd.DataFrame) -> str:
        """A digest of all that the stage's output depends on, given the store's `table_versions`."""
        return value_digest(
            self.recipe(stage), _hashes(self.inputs(stage), versions), self.file_versions(stage)
        )

    def basis(self, stage: Stage, versions: pd.DataFrame) -> str:
        """A digest of all that went into the stage, back to the input files, except calls and fixes."""

        def must_stay_the_same(earlier: Stage) -> bool:
            if earlier.files:
                return not isinstance(self.source(earlier), GrowingSettings)
            # Models from two splits would not fit together.
            return earlier.is_model and earlier is not stage

        return value_digest(
            [
                _hashes(earlier.writes, versions) if must_stay_the_same(earlier) else self.recipe(earlier)
                for earlier in self.with_upstream([stage])
            ]
        )

    def is_current(self, stage: Stage, versions: pd.DataFrame) -> bool:
        """Whether the stored tables were built from the present code, settings, files and inputs."""
        recorded = set(versions.loc[versions["stage"] == stage.name, "fingerprint"])
        return bool(recorded) and recorded == {self.fingerprint(stage, versions)}

    def can_reuse_model(self, stage: Stage, versions: pd.DataFrame) -> bool:
        """Whether the stage is a model of which nothing but the calls and fixes has changed."""
        recorded = set(versions.loc[versions["stage"] == stage.name, "basis"])
        return stage.is_model and recorded == {self.basis(stage, versions)}

    def stale_and_held(self, versions: pd.DataFrame, *, holds_models: bool) -> tuple[set[str], set[str]]:
        """The names of the stale stages, and of the models among them that the daily job keeps.

        A stage is stale if it is out of date, or is built on one that is.
        """
        stale: set[str] = set()
        held: set[str] = set()
        for stage in self.stages:
            try:
                is_current = self.is_current(stage, versions)
            except InputError:
                is_current = False
            # A feature that is built on a held model does not count as stale.
            outdated = stale if stage.is_model or stage.is_study else stale - held
            if not is_current or any(self.writers[table].name in outdated for table in self.inputs(stage)):
                stale.add(stage.name)
                if holds_models and self.can_reuse_model(stage, versions):
                    held.add(stage.name)
        return stale, held


def code_version(stage: Stage) -> str:
    """A digest of the source code that the stage imports, and of the layout of the tables that it writes."""
    layouts = [
        (table.create_sql, table.key, [(column.minimum, column.maximum) for column in table.columns])
        for table in (*stage.writes, *stage.contributes)
    ]
    return value_digest(source_digest(stage.compute.__module__, without=_NOT_STAGE_CODE), layouts)[:16]


def _hashes(tables: Iterable[Table], versions: pd.DataFrame) -> list[tuple[str, str | None]]:
    hashes = dict(zip(versions["table_name"], versions["content_hash"], strict=True))
    return [(table.name, hashes.get(table.name)) for table in tables]
