"""From files to the warehouse's input tables."""

import json

import h3
import pandas as pd
import pytest

from pipelines.config.file import ConfigFile
from pipelines.orchestration.runner import run_pipeline
from warehouse.store import Store
from warehouse.tables.inputs import CALLS, INGEST_COUNTS, REJECTED_ROWS

pytestmark = pytest.mark.slow

FILES = {
    "ems.toml": 'timezone = "Europe/Berlin"\ncalls.path = "calls.csv"\nroads.path = "roads.csv"\n',
    "roads.csv": 'wkt\n"LINESTRING (10 50, 10.1 50)"\nnonsense\n',
    "calls.csv": "id,time,lon,lat\n1,2024-06-01 10:00,10.05,50.03\n2,2024-06-01 11:00,13,52\n",
}


def test_each_input_adds_its_account_and_calls_are_held_to_the_roads(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    config = ConfigFile.locate(tmp_path).load()
    run_pipeline(config, select=["calls"])
    store = Store(config.store)
    call = store.read(CALLS).iloc[0]
    assert (call["received_at"].hour, call["zone_id"]) == (8, h3.latlng_to_cell(50.03, 10.05, 8))
    counts = store.read(INGEST_COUNTS, ["source", "rows_read", "rows_kept", "rows_rejected"])
    assert sorted(counts.to_numpy().tolist()) == [["calls", 2, 1, 1], ["roads", 2, 1, 1]]
    assert sorted(store.read(REJECTED_ROWS, ["file", "line", "raw"]).to_numpy().tolist()) == [
        ["calls.csv", 3, '{"id": "2", "time": "2024-06-01 11:00", "lon": "##", "lat": "##"}'],
        ["roads.csv", 3, '{"wkt": "***"}'],
    ]


def test_odd_names_paths_and_values_stay_data(ems, tmp_path):
    odd = "o'); DROP TABLE calls; -- \"[a]*{b}$1%s"
    folder = tmp_path / odd
    folder.mkdir()
    pd.DataFrame({odd: [odd], "time": "2024-06-01 10:00", "lon": 10, "lat": 50}).to_csv(folder / f"{odd}.csv")
    quoted = json.dumps(odd)
    (folder / "ems.toml").write_text(
        f'name = {quoted}\ntimezone = "UTC"\nstore = {quoted}\n[calls]\npath = {json.dumps(odd + ".csv")}\n'
        f"columns.id = {quoted}\nkeep.{quoted} = [{quoted}]\n"
    )
    assert ems("run", "-c", folder, "--select", "calls").code == 0
    answer = ems("sql", "-c", folder, "--format", "json", "SELECT call_id, file FROM calls, ingest_counts")
    assert json.loads(answer.out) == [{"call_id": odd, "file": f"{odd}.csv"}]
    refused = ems("run", "-c", folder, "--set", "store=why?")
    assert (refused.code, "Set `store`" in refused.err) == (2, True)
