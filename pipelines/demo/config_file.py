"""The generated city's `ems.toml`, which doubles as a worked example of a config."""

import json
from datetime import timedelta
from pathlib import Path

import numpy as np

from ems_features.errors import InputError
from pipelines.demo.exports import CALL_COLUMNS
from pipelines.demo.layout import FIRST_DAY, TIMEZONE, CitySize, to_lon_lat
from pipelines.demo.traces import MISSION_STATUSES
from pipelines.demo.traffic import CLASS_SPEEDS_KMH
from pipelines.demo.workload import PRIORITY_SHARES

_HEADER = "# A generated city: none of these files describes a real place or a real call."
_RECORDED_ROSTER = 'roster = "recorded" # the usual week of shifts, inferred from the units in the calls'


def refuse_to_overwrite(config: Path, inputs: list[Path]) -> None:
    """Let a city replace an earlier generated one, but never a user's own files."""
    if config.is_file() and config.read_bytes().startswith(_HEADER.encode()):
        return
    for path in (config, *inputs):
        if path.exists():
            raise InputError(
                f"{path} exists and is not part of a generated city, which would overwrite it. "
                "Give a new or empty folder."
            )


def config_text(size: CitySize, *, seed: int) -> str:
    """Describe the city's files, fleet and evaluation."""
    call_columns = "\n".join(
        f'{"id" if ours == "call_id" else ours} = "{theirs}"' for ours, theirs in CALL_COLUMNS.items()
    )
    speeds = ", ".join(f"{name} = {kmh}" for name, kmh in CLASS_SPEEDS_KMH.items())
    centre_lon, centre_lat = to_lon_lat(np.zeros((1, 2)))[0]
    fleet = f"ambulances = {list(size.ambulances)}" if size.ambulances else _RECORDED_ROSTER
    return f"""{_HEADER}
name = "Demo city"
timezone = "{TIMEZONE}"

[calls]
path = "calls.csv" # one row per unit sent; delays and service times come from its recorded times
keep = {{ Type = ["Medical"] }}
priorities = {json.dumps(list(PRIORITY_SHARES))} # most urgent first
critical = ["red"]

[calls.columns]
{call_columns}
destination = "Destination"

[gps]
path = "gps.parquet"
columns = {{ vehicle_id = "vehicle_id", time = "time", status = "status" }}
on_mission = {json.dumps(MISSION_STATUSES)} # the statuses whose driving teaches road speeds

[roads]
path = "roads.geojson"
columns = {{ id = "road_id", road_class = "highway", oneway = "oneway" }}
speeds_kmh = {{ {speeds} }}

[stations]
path = "stations.geojson"

[hospitals]
path = "hospitals.csv"
keep = {{ status = ["open"] }}

[pois]
path = "pois.csv"

[fleet]
{fleet}
critical_care = [{size.critical_care}]

[rules]
target_s = 600
dispatch_en_route = true

[policies] # less training than the defaults, to keep the demo short
tuning = {{ calls = 5000 }}
score_network = {{ episodes = 120, transfer_episodes = 30, checkpoint_calls = 5000 }}
gain_network = {{ episodes = 60, transfer_episodes = 20, checkpoint_calls = 20000 }}

[evaluation]
last_day = {FIRST_DAY + timedelta(days=size.days - 1)}
train_days = {size.train_days}
test_days = {size.test_days}
replications = {size.replications}
seed = {seed}

[scenarios.winter] # `ems study scenarios` sets each of these against the service as it is
demand_change = "15%"
extra_handover_s = 600

[scenarios.station_1_closed]
close_stations = ["Station 1"]

[scenarios.roadworks]
close_areas = [{{ lon = {centre_lon}, lat = {centre_lat}, radius_m = 300 }}]

[scenarios.central_station]
open_stations = [{{ name = "Central", lon = {centre_lon}, lat = {centre_lat}, units = 1 }}]

[checks]
max_age_h = 0 # these files are of past days, so their age is no cause for a warning
"""
