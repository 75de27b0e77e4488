"""How the time and memory of the features grow with ten times the input.

python -m benchmarks.scaling data      San Francisco's calls and fixes, and ten copies of them end to end
python -m benchmarks.scaling network   generated towns of 15,000 and 150,000 nodes, equally busy per node

Kernels that are not yet compiled would flatter the ratio, so run `ems run` on San Francisco once before.
"""

import argparse
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from benchmarks.timed_runs import Cost, san_francisco, timed_run
from ems_features.geo import WGS84, LocalPlane

_FEATURES = ("--select=travel_times", "--select=arrival_counts")
_CALL_STAMP = "%m/%d/%Y %I:%M:%S %p"
_PLANE = LocalPlane(10.0, 50.0)
_BLOCK_M = 80.0
_START_S = 1_704_067_200
_DAYS = 28
_FIXES_PER_DRIVE = 20
_TOWN = """timezone = "UTC"
calls.path = "calls.csv"
gps.path = "gps.csv"
roads.path = "roads.parquet"
stations.path = "stations.csv"
evaluation = { train_days = 14, test_days = 5 }
"""


def run_copies(folder: Path, copies: int) -> Cost:
    """Each copy is a whole number of weeks earlier than the last."""
    fixes = pd.read_parquet(san_francisco() / "gps.parquet")
    calls = pd.read_csv(san_francisco() / "calls.csv", dtype=str)
    times = {name: pd.to_datetime(calls[name], format=_CALL_STAMP) for name in calls if name.endswith("DtTm")}
    for source in ("gps", "calls"):
        (folder / source).mkdir()
    for copy in range(copies):
        earlier = fixes.assign(epoch=fixes["epoch"] - copy * 28 * 86_400)
        earlier.to_parquet(folder / "gps" / f"{copy}.parquet")
        changed = {
            name: (at - pd.Timedelta(weeks=2 * copy)).dt.strftime(_CALL_STAMP) for name, at in times.items()
        }
        changed["Call Number"] = calls["Call Number"] + f"-{copy}"
        calls.assign(**changed).to_csv(folder / "calls" / f"{copy}.csv", index=False)
    paths = [f"--set={source}.path={folder / source}" for source in ("gps", "calls")]
    return timed_run(san_francisco() / "ems.toml", folder / "store", *paths, *_FEATURES)


def run_town(folder: Path, nodes: int) -> Cost:
    rng, side = np.random.default_rng(0), int(np.ceil(np.sqrt(nodes)))
    _grid(rng, side).to_parquet(folder / "roads.parquet")
    _drives(rng, side, count=nodes // 10).to_csv(folder / "gps.csv", index=False)
    for name, count in (("calls", nodes // 5), ("stations", nodes // 3000)):
        lon, lat = _PLANE.to_degrees(*rng.uniform(0, (side - 1) * _BLOCK_M, (2, count)))
        time = _START_S + rng.integers(_DAYS * 86_400, size=count)
        rows = pd.DataFrame({"id": range(count), "time": time, "lon": lon, "lat": lat})
        rows.to_csv(folder / f"{name}.csv", index=False)
    (folder / "ems.toml").write_text(_TOWN)
    return timed_run(folder / "ems.toml", folder / "store", *_FEATURES)


def _grid(rng: np.random.Generator, side: int) -> gpd.GeoDataFrame:
    """Every tenth street is a main road, and the others lack one block in eight."""
    street, block = np.divmod(np.arange(side * (side - 1)), side - 1)
    along, across = np.column_stack([block, block + 1]), np.column_stack([street, street])
    lon, lat = _PLANE.to_degrees(_BLOCK_M * np.r_[along, across], _BLOCK_M * np.r_[across, along])
    is_main = np.tile(street % 10 == 0, 2)
    roads = gpd.GeoDataFrame(
        {"highway": np.where(is_main, "primary", "residential")},
        geometry=shapely.linestrings(lon, lat),
        crs=WGS84,
    )
    return roads[is_main | (rng.random(len(roads)) > 1 / 8)].reset_index(drop=True)


def _drives(rng: np.random.Generator, side: int, *, count: int) -> pd.DataFrame:
    """Along a main road and round one corner, with a fix every 30 s. Each vehicle makes one drive a day."""
    from_corner_m = rng.uniform(150, 350, (count, 1)) * (np.arange(_FIXES_PER_DRIVE) - _FIXES_PER_DRIVE / 2)
    legs_m = np.array([from_corner_m.clip(max=0), from_corner_m.clip(min=0)]) * rng.choice(
        [-1, 1], (2, count, 1)
    )
    corner_m = 10 * _BLOCK_M * rng.integers(side // 10, size=(2, count, 1))
    x, y = (corner_m + legs_m).clip(0, (side - 1) * _BLOCK_M) + rng.normal(0, 5, legs_m.shape)
    lon, lat = _PLANE.to_degrees(x.ravel(), y.ravel())
    vehicle, day = np.divmod(np.arange(count), _DAYS)
    depart_s = _START_S + 86_400 * day + rng.integers(85_000, size=count)
    time = (depart_s[:, None] + 30 * np.arange(_FIXES_PER_DRIVE)).ravel()
    return pd.DataFrame({"vehicle": vehicle.repeat(_FIXES_PER_DRIVE), "time": time, "lon": lon, "lat": lat})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", choices=["data", "network"])
    is_data = parser.parse_args().input == "data"
    run, size, unit = (run_copies, 1, "times San Francisco") if is_data else (run_town, 15_000, "nodes")
    costs = []
    for scaled in (size, 10 * size):
        with tempfile.TemporaryDirectory() as folder:
            costs.append(run(Path(folder), scaled))
        print(f"{scaled:,} {unit}: {costs[-1]}", flush=True)
    small, large = costs
    wall, cpu = large.wall_s / small.wall_s, large.cpu_s / small.cpu_s
    print(f"Time grows {wall:.1f} times, and CPU time {cpu:.1f} times.")


if __name__ == "__main__":
    main()
