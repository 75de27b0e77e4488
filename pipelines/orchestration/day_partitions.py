"""The days of GPS as Dagster partitions.

The matcher decides by content which days need work, in one step. Were its tables partitioned, Dagster would
spend seconds on every unchanged day, and each run would have to name its days before reading the files.
So the days are partitions of an asset of their own, which the matcher's step keeps in line with the store.
"""

import json
from pathlib import Path

import dagster as dg

from pipelines.support import atomic
from warehouse.store import Store
from warehouse.tables.matching import MATCHED_DAYS

_NAME = "gps_days"


def days_spec(group: str) -> dg.AssetSpec:
    """The asset `gps_days`, with a partition for each day of GPS."""
    return dg.AssetSpec(
        _NAME,
        description="A partition for each local day with fixes, materialised whenever that day is matched.",
        group_name=group,
        deps=[MATCHED_DAYS.name],
        partitions_def=dg.DynamicPartitionsDefinition(name=_NAME),
    )


def report_days(instance: dg.DagsterInstance, store: Store) -> None:
    """Make the partitions match `matched_days`, and record a materialisation for each day that changed."""
    days = store.read(MATCHED_DAYS).astype({"day": "str"}).set_index("day").sort_index()
    record = Path(instance.root_directory, f"{_NAME}.json")
    reported = atomic.read_json(record)
    for day in set(instance.get_dynamic_partitions(_NAME)) - set(days.index):
        instance.delete_dynamic_partition(_NAME, day)
    instance.add_dynamic_partitions(_NAME, list(days.index))
    for day in days.itertuples():
        if reported.get(day.Index) != day.fingerprint:
            metadata = {"fixes": int(day.fixes), "matched_share": float(day.matched_share)}
            instance.report_runless_asset_event(
                dg.AssetMaterialization(_NAME, partition=day.Index, metadata=metadata)
            )
    atomic.write_text(record, json.dumps(days["fingerprint"].to_dict()))
