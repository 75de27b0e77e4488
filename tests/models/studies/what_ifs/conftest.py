from datetime import date

import geopandas as gpd
import numpy as np
import pytest
import shapely

from ems_features.network.router import Router
from ems_features.network.segments import build_segments
from models.evaluation.replay import Trial
from models.policies.settings import PolicySettings
from models.policies.training import Training
from models.simulator.fleet import FleetSettings
from models.studies.what_ifs.adapting import AdaptablePolicies
from models.studies.what_ifs.staffing import CurrentDeployment
from models.studies.what_ifs.variants import BaseService
from tests.models.line_world import BLOCK_M, LENGTH_M, SPEED, line_world, places

DAY_S = 86_400


def _segments():
    """The line's blocks, with ids from "0", and a bypass of 5 km around the 2 km from 4,000 to 6,000."""
    corners = places(np.arange(0, LENGTH_M + 1, BLOCK_M)).to_numpy()
    blocks = shapely.linestrings(np.stack([corners[:-1], corners[1:]], axis=1))
    bypass = shapely.LineString(places([4000, 4000, 6000, 6000], [0, 1500, 1500, 0]).to_numpy())
    roads = gpd.GeoDataFrame(
        {
            "road_id": [*map(str, range(len(blocks))), "bypass"],
            "length_m": [BLOCK_M] * len(blocks) + [5000.0],
        },
        geometry=[*blocks, bypass],
        crs="EPSG:4326",
    )
    return build_segments(roads.assign(road_class="street", is_oneway=False, class_speed_kmh=SPEED * 3.6))


@pytest.fixture
def line_region():
    """A line world whose first day trains and whose next three test. `daily` calls come every day."""

    def make(*, stations, daily=(), calls=None, hospitals=(), fleet=None, **rules):
        if calls is None:
            calls = [(day * DAY_S + at_s, x) for day in range(4) for at_s, x in daily]
        world = line_world(stations=stations, calls=calls, hospitals=hospitals, fleet=fleet, **rules)
        segments, names = _segments(), list(world.station_ids)
        named = places(stations).assign(station_id=names, name=names)
        size = world.fleet.current_size or world.fleet.sizes[0]
        return BaseService(
            training=Training.before(DAY_S, world, settings=PolicySettings.least_training(), seed=0),
            trial=Trial(world, np.arange(1.0, 5) * DAY_S, replications=2, seed=0),
            deployment=CurrentDeployment(
                FleetSettings(**fleet or {}), named, "UTC", date(2024, 1, 1), 12, size=size
            ),
            segments=segments,
            router=Router(segments, segments["length_m"] / SPEED),
            hospitals=places(hospitals).assign(name=[f"H{x}" for x in hospitals]),
            zones=places(np.arange(250, LENGTH_M, 1000)),
            calls=places(np.array(calls)[:, 1]).assign(
                received_s=world.received_s, priority="P0", priority_rank=0
            ),
        )

    return make


@pytest.fixture
def learned():
    """Enough for the baselines and the current plan, which need nothing from an earlier training."""
    return AdaptablePolicies({})
