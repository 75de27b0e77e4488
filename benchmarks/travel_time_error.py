"""The error of `ems route` on San Francisco's check trips, which are left out of training.

python -m benchmarks.travel_time_error STORE, which is filled as far as needed.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.stores import stage_run
from ems_features.geo import LocalPlane
from ems_features.network.travel_times import build_router
from ems_features.periods import period_index
from ems_features.road_speeds.learning import error_table
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.speeds import TRAVEL_TIME_ERRORS


def main(store: str) -> None:
    folder = Path(os.environ["EMS_REAL_DATA"]) / "san_francisco"
    config_path = str(folder / "ems.toml")

    def ems(command: str, *options: str) -> None:
        common = ["-c", config_path, "--set", f"store={store}"]
        subprocess.run([sys.executable, "-m", "ems", command, *common, *options], check=True)

    ems("run", "--select", "road_speeds")
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch) / "routed.csv"
        ems("route", "--pairs", str(folder / "trips_check.csv"), "--output", str(output))
        trips = pd.read_csv(output)

    config, run = stage_run(config_path, store)
    router, _ = build_router(run.read(ROAD_SEGMENTS), None, config.travel)
    starts, ends = ((trips[f"{end}_lon"], trips[f"{end}_lat"]) for end in ("from", "to"))
    plane = LocalPlane.around(*starts)
    trips = trips.assign(
        learned_s=trips["travel_s"],
        class_speeds_s=router.pairs(router.snap(*starts), router.snap(*ends)),
        period=period_index(
            _instants(trips["depart_at"], config.timezone), config.timezone, config.speeds.periods
        ),
        straight_m=np.hypot(*np.subtract(plane.to_metres(*starts), plane.to_metres(*ends))),
    )
    print(f"Check trips, of which {trips['learned_s'].isna().sum()} have no route:")
    print(
        error_table(trips.dropna(subset="learned_s"), config.speeds.periods).round(4).to_string(index=False)
    )
    print("Vehicles held out from the traces:")
    print(run.read(TRAVEL_TIME_ERRORS).round(4).to_string(index=False))


def _instants(texts: pd.Series, timezone: str) -> pd.DatetimeIndex:
    times = pd.DatetimeIndex(pd.to_datetime(texts))
    return times if times.tz else times.tz_localize(timezone)


if __name__ == "__main__":
    main(*sys.argv[1:])
