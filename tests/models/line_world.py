"""A world on one straight two-way road, where every drive can be worked out by hand."""

from datetime import date

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ems_features.geo import LocalPlane
from ems_features.network.router import Router
from ems_features.network.segments import build_segments
from models.simulator.build import build_world, describe_slots
from models.simulator.draws import draw_calls
from models.simulator.fleet import FleetSettings, resolve_fleet
from models.simulator.rules import Rules
from models.simulator.service_times import fit_service_times

SPEED = 10.0  # metres a second
BLOCK_M = 500
LENGTH_M = 20_000
PLANE = LocalPlane(10.0, 50.0)


def places(x, y=0.0):
    x = np.asarray(x, dtype=float)
    lon, lat = PLANE.to_degrees(x - LENGTH_M / 2, np.broadcast_to(y, x.shape))
    return pd.DataFrame({"lon": lon, "lat": lat})


def line_router(slowdowns=(1.0,)):
    corners = places(np.arange(0, LENGTH_M + 1, BLOCK_M)).to_numpy()
    lines = shapely.linestrings(np.stack([corners[:-1], corners[1:]], axis=1))
    roads = gpd.GeoDataFrame(
        {"road_id": [str(number) for number in range(len(lines))]}, geometry=lines, crs="EPSG:4326"
    ).assign(road_class="street", is_oneway=False, length_m=float(BLOCK_M), class_speed_kmh=SPEED * 3.6)
    segments = build_segments(roads)
    return Router(segments, np.outer(slowdowns, segments["length_m"] / SPEED))


def line_world(
    *,
    stations,
    calls,
    hospitals=(),
    off_road_m=0.0,
    slowdowns=(1.0,),
    period_of_slot=(0,),
    ranks=0,
    fleet=None,
    **rules,
):
    """Places are metres along the road, and time starts on a Monday at midnight.

    `calls` are (seconds, place), with priorities P0, P1… by `ranks`; stations are named S0, S1…; `fleet` and
    `rules` are keys of the config.
    """
    router, rules = line_router(slowdowns), Rules(**rules)
    received_s, call_x = np.array(calls, dtype=float).reshape(-1, 2).T
    zones = np.arange(250, LENGTH_M, 1000)
    everywhere = places(np.r_[stations, hospitals, zones])
    snapped = router.snap(everywhere["lon"], everywhere["lat"])
    slots = int(received_s.max() // 1800) + 50
    nearest = np.abs(call_x[:, None] - np.array(stations)).argmin(axis=1)
    rates = np.bincount(nearest, minlength=len(stations)) / slots + 0.001
    names = [f"S{number}" for number in range(len(stations))]
    named = places(stations).assign(station_id=names, name=names)
    calls = places(call_x, off_road_m).assign(received_s=received_s, priority_rank=ranks)
    days = {"timezone": "UTC", "first_day": date(2024, 1, 1), "day_count": slots // 48 + 7}
    return build_world(
        router=router,
        stations=named,
        hospitals=places(hospitals),
        zones=places(zones),
        table_s=np.array([router.matrix(snapped, snapped, period=p) for p in range(len(slowdowns))]),
        calls=calls.assign(priority="P" + calls["priority_rank"].astype(str)),
        expected_calls=np.tile(rates, (slots, 1)),
        slots=describe_slots(np.resize(period_of_slot, slots), np.arange(slots) % 48),
        rules=rules,
        fleet=resolve_fleet(FleetSettings(**fleet or {}), named, **days),
        service_times=fit_service_times(rules, calls, np.max(ranks) + 1),
    )


def poisson_calls(rng, count, *, gap_s, where=None):
    x = rng.uniform(0, LENGTH_M, count) if where is None else rng.choice(where, count)
    return np.column_stack([np.cumsum(rng.exponential(gap_s, count)), x])


def all_calls(world, seed=0):
    return draw_calls(world, np.arange(len(world.received_s)), np.random.default_rng(seed))
