"""How old a published model is: where its data end, and when a run last found it up to date."""

from datetime import UTC, datetime

import pandas as pd

from ems_features.time_zones import packaged_zone
from models.recommend.answer import Age
from pipelines.serving.snapshot import Snapshot
from warehouse.schema import Table


def age_of(snapshot: Snapshot, table: Table, data_end: str, timezone: str) -> Age:
    """`data_end` is a query for the instant at which the data behind the table end; NULL if none do."""
    runs = snapshot.runs
    if snapshot.is_held(table) or snapshot.is_outdated(table):
        runs = runs[runs["job"] == "retrain"]
    learned_until = snapshot.query(f"SELECT ({data_end})::TIMESTAMPTZ AS at")["at"].item()
    return as_of_now(
        Age(
            learned_until=_written(learned_until, timezone),
            age_days=None,
            up_to_date_at=_written(runs["published_at"].iloc[-1] if len(runs) else None, timezone),
        )
    )


def as_of_now(age: Age) -> Age:
    if age["learned_until"] is None:
        return age
    return age | {"age_days": (datetime.now(UTC) - datetime.fromisoformat(age["learned_until"])).days}


def _written(instant: pd.Timestamp | None, timezone: str) -> str | None:
    if instant is None or pd.isna(instant):
        return None
    return str(instant.tz_convert(packaged_zone(timezone)).isoformat(timespec="seconds"))
