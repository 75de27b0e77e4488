"""How old a published model is: where its data end, and when a run last found it up to date."""

from datetime import UTC, datetime

import pandas as pd

from ems_features.time_zones import packaged_zone
from models.recommend.answer import Age
from pipelines.serving.snapshot import Snapshot
from warehouse.schema import Table


def age_of(snapshot: Snapshot, table: Table, data_end: str, timezone: str) -> Age:
    """The table's age. `data_end` is a query for the instant at which its data end, or 'NULL' if none do."""
    runs = snapshot.runs
    if snapshot.is_held(table.name) or snapshot.is_outdated(table.name):
        runs = runs[runs["job"] == "retrain"]
    learned_until = snapshot.query(f"SELECT ({data_end})::TIMESTAMPTZ AS at")["at"].item()
    return as_of_now(
        Age(
            learned_until=_local_iso(learned_until, timezone),
            age_days=None,
            up_to_date_at=_local_iso(runs["published_at"].iloc[-1] if len(runs) else None, timezone),
        )
    )


def as_of_now(age: Age) -> Age:
    """The age with `age_days` counted up to the present."""
    if age["learned_until"] is None:
        return age
    return age | {"age_days": (datetime.now(UTC) - datetime.fromisoformat(age["learned_until"])).days}


def _local_iso(instant: pd.Timestamp | None, timezone: str) -> str | None:
    if instant is None or pd.isna(instant):
        return None
    return str(instant.tz_convert(packaged_zone(timezone)).isoformat(timespec="seconds"))
