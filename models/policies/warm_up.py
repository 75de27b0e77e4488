"""Filling the JIT cache, by fitting and running every policy in a tiny world."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ems_features.geo import WGS84
from ems_features.network.router import Router
from ems_features.network.segments import build_segments
from ems_features.progress import silent
from models.policies.as_recorded import follow_practice
from models.policies.registry import METHODS
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.simulator.build import build_world, describe_slots
from models.simulator.fleet import Fleet, PostingPractice
from models.simulator.rules import Rules
from models.simulator.service_times import fit_service_times
from models.simulator.simulation import simulate
from models.simulator.world import World

_CALLS = 20
_GAP_S = 3600.0


def warm_jit_cache() -> None:
    """Compile the engine and every policy's kernels, so that later runs load them from the cache."""
    training = Training.before(
        _CALLS * _GAP_S, _tiny_world(), settings=PolicySettings.least_training(), seed=0
    )
    calls = training.calls(training.rng("rehearsal"))
    for method in METHODS.values():
        for fit in method.fit(training, silent).values():
            simulate(training.world, calls, method.build(training, 2, fit.parameters))
    fleet = replace(training.world.fleet, practice=PostingPractice(np.ones(2)))
    simulate(training.world, calls, follow_practice(fleet))


def _tiny_world() -> World:
    street = gpd.GeoDataFrame(
        {"road_id": ["1"]}, geometry=[shapely.LineString([(1, 1), (1.01, 1)])], crs=WGS84
    )
    segments = build_segments(
        street.assign(road_class="", is_oneway=False, length_m=1000, class_speed_kmh=36)
    )
    ends = pd.DataFrame({"station_id": ["west", "east"], "lon": [1, 1.01], "lat": 1.0})
    calls = pd.DataFrame({"lon": 1.002, "lat": 1.0, "received_s": np.arange(_CALLS) * _GAP_S})
    calls, each_slot = calls.assign(priority=None, priority_rank=0), np.zeros(2 * _CALLS, dtype=np.int32)
    return build_world(
        router=Router(segments, [100, 100]),
        stations=ends,
        hospitals=ends,
        zones=ends,
        table_s=np.tile([[0.0, 100], [100, 0]], (1, 3, 3)),
        calls=calls,
        expected_calls=np.ones((2 * _CALLS, 2)),
        slots=describe_slots(each_slot, each_slot),
        rules=Rules(),
        fleet=Fleet((2,), np.full(2, 2, dtype=np.int32), np.ones(2, dtype=np.int64), None),
        service_times=fit_service_times(Rules(), calls, 1),
    )
