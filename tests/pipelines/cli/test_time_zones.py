"""A host with old time zone rules. British Columbia has kept UTC-7 all year since March 2026."""

import os
import subprocess
import sys
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pipelines
from ems_features import time_zones
from warehouse.snapshots import open_published

HOST_PROGRAM = """
import pickle, zoneinfo
import pandas as pd, pyarrow as pa
import ems
from ems_features.ingest.parsing.times import parse_times
from ems_features.local_time import day_start, slot_of_day
from ems_features.time_zones import packaged_zone

name, clock = "America/Vancouver", pd.DatetimeIndex(["2026-12-01 08:30"])
for _ in range(2):
    [stored] = parse_times(pa.array(["2026-12-01 08:30"]), timezone=name, is_day_first=bool).earlier
    assert stored == pd.Timestamp("2026-12-01 15:30")
    assert day_start(clock[0].date(), name).hour == 7
    assert slot_of_day(pd.DatetimeIndex([stored], tz="UTC"), name) == [17]
    # The program's own zones are as they were.
    assert clock.tz_localize(name).tz_convert("UTC").hour == [16]
    assert zoneinfo.ZoneInfo(name).utcoffset(clock[0].to_pydatetime()) == pd.Timedelta(hours=-8)
assert pickle.loads(pickle.dumps(packaged_zone(name))) is packaged_zone(name)
"""


@pytest.fixture
def on_old_host(tmp_path):
    """Python, where Vancouver still changes its clocks as Los Angeles does."""
    rules = tmp_path / "zoneinfo" / "America" / "Vancouver"
    rules.parent.mkdir(parents=True)
    rules.write_bytes(files("tzdata.zoneinfo").joinpath("America/Los_Angeles").read_bytes())

    def python(*arguments):
        ended = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=Path(pipelines.__file__).parents[1],
            env=os.environ | {"PYTHONTZPATH": str(tmp_path / "zoneinfo")},
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert ended.returncode == 0, ended.stderr
        return ended.stdout

    return python


def write_region(folder, day, settings=""):
    (folder / "ems.toml").write_text(f'timezone = "America/Vancouver"\n[calls]\npath = "calls"\n{settings}')
    (folder / "calls").mkdir(exist_ok=True)
    (folder / "calls" / f"{day}.csv").write_text(
        f"call_id,received_at,lon,lat\n{day},{day} 08:30,-123.1,49.2\n"
    )


@pytest.mark.slow
def test_the_command_stores_times_by_the_packaged_rules(on_old_host, tmp_path):
    write_region(tmp_path, "2026-12-01", "ignore_offsets = true")
    # Arrow would read this column's clocks by the host's rules.
    labelled = pa.array([datetime(2026, 12, 2, 15, 30, tzinfo=UTC)], pa.timestamp("us", "America/Vancouver"))
    row = {"call_id": ["b"], "received_at": labelled, "lon": [-123.1], "lat": [49.2]}
    pq.write_table(pa.table(row), tmp_path / "calls" / "later.parquet")
    assert "different rules" not in on_old_host("-m", "ems", "run", "-c", tmp_path, "--select=calls")
    with open_published(tmp_path / "store") as connection:
        stored = connection.sql("SELECT strftime(received_at, '%d %H:%M') FROM calls ORDER BY 1").fetchall()
    assert stored == [("01 15:30",), ("02 15:30",)]


def test_a_program_that_imports_us_keeps_its_rules_and_we_keep_ours(on_old_host):
    on_old_host("-c", HOST_PROGRAM)


@pytest.mark.slow
def test_rules_that_differ_from_duckdbs_are_named_only_for_days_in_use(ems, tmp_path, monkeypatch):
    old = time_zones.packaged_zone("America/Los_Angeles")
    monkeypatch.setattr("ems_features.local_time.packaged_zone", lambda name: old)
    write_region(tmp_path, "2025-12-01")
    assert "different rules" not in ems("run", "-c", tmp_path, "--select=calls").out
    write_region(tmp_path, "2026-10-25")
    summary = ems("run", "-c", tmp_path, "--select=calls").out
    assert "different rules for America/Vancouver between 2026-11-01 and 2026-11-08" in summary
