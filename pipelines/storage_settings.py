"""Who may read the store, and what it keeps."""

from typing import Literal

from pydantic import Field

from ems_features.settings import Settings


class StorageSettings(Settings):
    """A new store is closed to everyone but its owner."""

    group: str | None = None
    """The group of users that may read the snapshots. "" closes a store that an earlier release left open."""
    archive: Literal["whole", "used_columns"] = "whole"
    """Whether the store's copies of exports are whole files, or hold only the columns that are read."""
    run_history_days: int = Field(default=30, ge=1)
    """For how many days Dagster's history keeps a run."""
