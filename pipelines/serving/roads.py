"""The published roads with their speeds and priorities, for routes."""

from typing import NamedTuple

import geopandas as gpd
import pandas as pd

from ems_features.errors import InputError
from models.recommend.answer import Age
from pipelines.config.schema import Config
from pipelines.serving.age import age_of
from pipelines.serving.snapshot import RequiredTables, Snapshot, earlier_snapshot_note, open_consistent
from pipelines.serving.trained_config import (
    ROAD_SECTIONS,
    changed_inputs_note,
    changed_settings_note,
    trained_config,
)
from warehouse.schema import Table
from warehouse.tables.features import PRIORITY_EDITIONS
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.roads import ROAD_PRIORITIES
from warehouse.tables.speeds import ROAD_SPEEDS

_END_OF_DRIVING = "SELECT max(left_at) FROM matched_paths WHERE left_at <= now()"


class PublishedRoads(NamedTuple):
    """The road tables of one snapshot, with their ages and notes for the user."""

    segments: gpd.GeoDataFrame
    speeds: pd.DataFrame
    """Empty without GPS traces, as are the priorities."""
    priorities: pd.DataFrame | None
    timezone: str
    """The time zone in which the speeds' periods were learned."""
    ages: dict[Table, Age]
    notes: list[str]


def road_tables(config: Config, *, by_priority: bool) -> RequiredTables:
    """The tables that routing needs: the segments and, given traces, their speeds and perhaps priorities."""
    learned = [ROAD_SPEEDS, ROAD_PRIORITIES] if by_priority else [ROAD_SPEEDS]
    return lambda snapshot: [ROAD_SEGMENTS, *(one for one in learned if config.gps or snapshot.has(one))]


def load_roads(config: Config, *, by_priority: bool) -> PublishedRoads:
    """Read the latest consistent road tables. Raises `InputError` if none are published."""
    required = road_tables(config, by_priority=by_priority)

    def if_any_roads(snapshot: Snapshot) -> list[Table]:
        if not (config.roads or snapshot.has(ROAD_SEGMENTS)):
            raise InputError("No roads are published. Configure [roads], and run `ems run` first.")
        return list(required(snapshot))

    with open_consistent(config.store, if_any_roads) as snapshot:
        trained = trained_config(snapshot.connection, config)
        return PublishedRoads(
            snapshot.read(ROAD_SEGMENTS),
            snapshot.read(ROAD_SPEEDS),
            snapshot.read(ROAD_PRIORITIES) if by_priority else None,
            trained.timezone,
            {table: _age(snapshot, table, trained.timezone) for table in required(snapshot)},
            [
                *earlier_snapshot_note(snapshot, "the roads' tables"),
                *changed_settings_note(trained, config, ROAD_SECTIONS),
                *changed_inputs_note(snapshot.connection, trained, config, ["roads"]),
            ],
        )


def _age(snapshot: Snapshot, table: Table, timezone: str) -> Age:
    data_end = "NULL" if table == ROAD_SEGMENTS else _END_OF_DRIVING
    if snapshot.is_held(table.name):
        # The traces have grown since.
        data_end = f"SELECT arg_max(event_at, known_at) FROM {PRIORITY_EDITIONS.name}"
    return age_of(snapshot, table, data_end, timezone, sections=("roads", "gps", "pois", *ROAD_SECTIONS))
