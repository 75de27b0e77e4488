"""Feast's half of `point_in_time.py`. It runs in Feast's own environment, and imports nothing of ours.

Given a folder with `rows.parquet` and `values.parquet`, and an offline store's type, it writes
`answers.parquet` there and prints the join's wall and CPU seconds as JSON.
"""

import json
import sys
import time
from pathlib import Path

import pandas as pd
from feast import Entity, FeatureStore, FeatureView, Field, FileSource, RepoConfig, ValueType
from feast.data_format import ParquetFormat
from feast.types import Int64


def main() -> None:
    folder, offline_store = Path(sys.argv[1]), sys.argv[2]
    config = RepoConfig(
        project="benchmark",
        provider="local",
        registry=str(folder / f"{offline_store}.db"),
        offline_store={"type": offline_store},
        online_store={"type": "sqlite", "path": str(folder / "online.db")},
        entity_key_serialization_version=3,
    )
    store, values = FeatureStore(config=config), folder / "values.parquet"
    names = [name for name in pd.read_parquet(values).columns if name.startswith("zone_calls")]
    zone = Entity(name="zone", join_keys=["zone_id"], value_type=ValueType.STRING)
    source = FileSource(path=str(values), timestamp_field="known_at", file_format=ParquetFormat())
    schema = [Field(name=name, dtype=Int64) for name in names]
    store.apply([zone, FeatureView(name="demand", entities=[zone], schema=schema, source=source)])

    rows = pd.read_parquet(folder / "rows.parquet")
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    answers = store.get_historical_features(rows, [f"demand:{name}" for name in names]).to_df()
    print(json.dumps([time.perf_counter() - wall_s, time.process_time() - cpu_s]))
    answers.to_parquet(folder / "answers.parquet")


if __name__ == "__main__":
    main()
