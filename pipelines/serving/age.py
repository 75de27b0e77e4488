"""How old a published model is: where its data end, and when a run last found it up to date."""

import json
from collections.abc import Collection, Mapping
from datetime import UTC, datetime
from itertools import zip_longest
from typing import Any

import pandas as pd

from ems_features.ingest.kinds import INPUT_KINDS, TIME_ROLES
from ems_features.time_zones import packaged_zone
from models.recommend.answer import Age
from pipelines.serving.snapshot import Snapshot
from pipelines.serving.trained_config import MODEL_SECTIONS
from warehouse.schema import Table


def age_of(
    snapshot: Snapshot,
    table: Table,
    data_end: str,
    timezone: str,
    *,
    sections: Collection[str] = (*INPUT_KINDS, *MODEL_SECTIONS),
) -> Age:
    """The table's age, with its instants in `timezone`.

    `data_end` is a query for the instant at which the table's data end, or 'NULL' if it has none. `sections`
    are the parts of the config that shape the table.
    """
    is_current = not (snapshot.is_held(table.name) or snapshot.is_outdated(table.name))
    up_to_date_at = (
        max(snapshot.runs["published_at"], default=None) if is_current else _last_trained(snapshot, sections)
    )
    learned_until = snapshot.query(f"SELECT ({data_end})::TIMESTAMPTZ AS at")["at"].item()
    return as_of_now(
        Age(
            learned_until=_local_iso(learned_until, timezone),
            age_days=None,
            up_to_date_at=_local_iso(up_to_date_at, timezone),
        )
    )


def as_of_now(age: Age) -> Age:
    """The age with `age_days` counted up to the present."""
    if age["learned_until"] is None:
        return age
    return age | {"age_days": (datetime.now(UTC) - datetime.fromisoformat(age["learned_until"])).days}


def _last_trained(snapshot: Snapshot, sections: Collection[str]) -> pd.Timestamp | None:
    """When a job last trained a model that is shaped by these sections.

    The store does not record this. A retrain job always trains, and a daily job trains if it is the first job
    or if the code, those settings or an input other than calls and GPS fixes differ from the previous job's.
    """
    jobs = snapshot.query("FROM runs WHERE job <> 'selection' ORDER BY snapshot DESC").to_dict("records")
    for job, previous in zip_longest(jobs, jobs[1:]):
        if job["job"] == "retrain" or not previous or _basis(job, sections) != _basis(previous, sections):
            return job["published_at"]
    return None


def _basis(run: Mapping[str, Any], sections: Collection[str]) -> object:
    """What must stay the same between two rows of `runs` for a daily job to hold a model."""
    config, digests = json.loads(run["config"]), json.loads(run["input_hashes"])
    settings = {name: config.get(name) for name in sections}
    for name in settings.keys() & INPUT_KINDS:
        # An input is known by its files' content, wherever they lie.
        files = None if name in TIME_ROLES else digests.get(name)
        settings[name] = settings[name] and settings[name] | {"path": files}
    return run["code_version"], settings


def _local_iso(instant: pd.Timestamp | None, timezone: str) -> str | None:
    if instant is None or pd.isna(instant):
        return None
    return str(instant.tz_convert(packaged_zone(timezone)).isoformat(timespec="seconds"))
