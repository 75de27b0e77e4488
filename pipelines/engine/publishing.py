"""The end of a run: deciding whether a new snapshot is needed, and publishing it."""

import json
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from importlib.metadata import version

import pandas as pd

from ems_features.source_digest import source_digest
from pipelines.checks.gate import Findings, Gate, require_passed, result_rows
from pipelines.config.sections import Job
from pipelines.engine.plan import Plan, code_version, declared_stages, study_tables
from pipelines.engine.stage import Stage
from pipelines.support.digests import value_digest
from warehouse.errors import StoreError
from warehouse.publication import Publication
from warehouse.store import Store
from warehouse.tables.bookkeeping import RUNS
from warehouse.views import view_statements


@dataclass(frozen=True)
class PendingSnapshot:
    """The working database as it would be published now."""

    plan: Plan
    store: Store
    versions: pd.DataFrame
    gate: Gate
    holds_models: bool

    def is_published(self) -> bool:
        """Whether the published snapshot already has these tables, files, checks and settings."""
        return (
            not self._removed
            and all(self.plan.source_files.published(name) == files for name, files in self._files.items())
            and self._state_hash == self._published_state_hash()
        )

    def publish(self, run_id: str, job: Job, started_at: datetime) -> None:
        """Publish without the stages that are no longer offered, and with the stale ones marked.

        Raises `InputError`, having published nothing, if a blocking check has failed.
        """
        require_passed(self._findings)
        plan, config = self.plan, self.plan.config
        shared = {table for stage in declared_stages() for table in stage.contributes}
        self.store.remove_stages(self._removed, shared=shared)
        rows = [(source, *file) for source, files in self._files.items() for file in files]
        stale, held = self._stale_and_held
        publication = Publication(
            config.timezone,
            stale_stages=stale | self._withdrawn,
            held_stages=held,
            run={
                "run_id": run_id,
                "job": job,
                "started_at": started_at,
                "input_hashes": json.dumps(
                    {name: value_digest(files) for name, files in self._files.items()}
                ),
                "config": config.model_dump_json(),
                "release": version("ems-features"),
                "code_version": self._code_version,
                "state_hash": self._state_hash,
            },
            files=pd.DataFrame(rows, columns=["source", "file", "sha256", "is_removed"]),
            checks=result_rows(self._findings, self.versions),
            study_tables=study_tables(),
        )
        with plan.source_files.recording([stage.name for stage in self._current_inputs]):
            self.store.publish(publication)

    def _published_state_hash(self) -> str | None:
        try:
            runs = self.store.read_published(RUNS, ["snapshot", "state_hash"])
        except StoreError:
            return None
        return None if runs is None or runs.empty else runs.sort_values("snapshot")["state_hash"].iloc[-1]

    @cached_property
    def _withdrawn(self) -> set[str]:
        return set(self.versions["stage"]) - {stage.name for stage in self.plan.stages}

    @cached_property
    def _removed(self) -> set[str]:
        """The withdrawn stages whose rows are deleted. A study's results are kept, and marked as stale."""
        return self._withdrawn - {stage.name for stage in declared_stages() if stage.is_study}

    @cached_property
    def _stale_and_held(self) -> tuple[set[str], set[str]]:
        return self.plan.stale_and_held(self.versions, holds_models=self.holds_models)

    @cached_property
    def _findings(self) -> Findings:
        """The findings on every table, since one that failed earlier may not be selected in this run."""
        return self.gate.findings([*self.plan.writers, *self.plan.contributors], self.versions)

    @cached_property
    def _current_inputs(self) -> list[Stage]:
        return [
            stage for stage in self.plan.stages if stage.files and stage.name not in self._stale_and_held[0]
        ]

    @cached_property
    def _files(self) -> dict[str, list[tuple[str, str, bool]]]:
        return {
            stage.name: self.plan.file_versions(stage)
            if stage in self._current_inputs
            else self.plan.source_files.published(stage.name)
            for stage in self.plan.stages
            if stage.files
        }

    @cached_property
    def _code_version(self) -> str:
        stages = [code_version(stage) for stage in declared_stages()]
        return value_digest(stages, source_digest(__name__), view_statements("UTC"))

    @cached_property
    def _state_hash(self) -> str:
        kept = self.versions[~self.versions["stage"].isin(self._removed)]
        return value_digest(
            sorted(kept[["table_name", "stage", "content_hash", "fingerprint"]].to_numpy().tolist()),
            [sorted(set(kept["stage"]) & stages) for stages in self._stale_and_held],
            list(self._findings.values()),
            self._files,
            self.plan.config.model_dump_json(exclude={"store"}),
            self._code_version,
        )
