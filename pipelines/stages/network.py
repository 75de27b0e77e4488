"""Stages that build the road graph, the zones and the travel times."""

import pandas as pd

from ems_features.network.segments import build_segments
from ems_features.network.settings import TravelSettings
from ems_features.network.snapping import Snapper
from ems_features.network.travel_times import nearest_stations, snap_facilities, travel_time_table
from ems_features.periods import week_shares
from ems_features.zones import ZoneSettings, build_zones
from pipelines.checks.plausibility import calls_far_from_roads
from pipelines.engine.stage import Frames, StageRun, stage
from pipelines.stages.shared.router import ROUTER_OPTIONAL_READS, ROUTER_READS, load_router
from warehouse.tables.inputs import CALLS, HOSPITALS, ROADS, STATIONS
from warehouse.tables.network import CALL_STATIONS, ROAD_SEGMENTS, TRAVEL_TIMES, ZONES
from warehouse.tables.speeds import ROAD_SPEEDS

# Dead ends of one-way streets and roads cut by the map's edge leave a few per cent unconnected.
_USUAL_CONNECTED_SHARE = 0.8


@stage(group="roads", reads=[ROADS], writes=[ROAD_SEGMENTS])
def road_segments(run: StageRun, settings: tuple[()]) -> Frames:
    """Split the roads into directed segments between junctions, and warn if too few are connected."""
    segments = build_segments(run.read(ROADS))
    share = segments["length_m"][segments["is_connected"]].sum() / segments["length_m"].sum()
    if share < _USUAL_CONNECTED_SHARE:
        run.warn(
            f"Only {share:.0%} of the roads' length is connected both ways, and routes use no other. Check "
            "roads.columns.oneway, and that lines touch where they meet."
        )
    return {ROAD_SEGMENTS: segments}


@stage(
    group="travel",
    reads=[ROAD_SEGMENTS],
    optional_reads=[CALLS, STATIONS, HOSPITALS],
    writes=[ZONES],
    settings=lambda config: config.zones,
)
def zones(run: StageRun, settings: ZoneSettings) -> Frames:
    """Cover the roads, calls, stations and hospitals with H3 cells."""
    segments = run.read(ROAD_SEGMENTS)
    located = [run.read(table, ["lon", "lat"]) for table in (CALLS, STATIONS, HOSPITALS) if run.has(table)]
    places = pd.concat(located) if located else pd.DataFrame({"lon": [], "lat": []})
    cells = build_zones(segments.geometry, places["lon"], places["lat"], settings)
    return {ZONES: cells.assign(off_road_m=Snapper(segments).snap(cells["lon"], cells["lat"]).off_road_m)}


@stage(
    group="travel",
    reads=[*ROUTER_READS, ZONES],
    optional_reads=[*ROUTER_OPTIONAL_READS, STATIONS, HOSPITALS],
    writes=[TRAVEL_TIMES],
    settings=lambda config: config.travel,
)
def travel_times(run: StageRun, settings: TravelSettings) -> Frames:
    """Route between every pair of zones, stations and hospitals, in each period of the week."""
    router, periods = load_router(run, settings)
    places = [run.read(ZONES, ["zone_id", "lon", "lat"]).rename(columns={"zone_id": "place_id"})]
    for table, id_column in ((STATIONS, "station_id"), (HOSPITALS, "hospital_id")):
        if run.has(table):
            facilities = run.read(table)
            snap_facilities(router, facilities, settings, section=table.name)
            places.append(facilities.rename(columns={id_column: "place_id"}))
    if run.has(ROAD_SPEEDS):
        run.note("Travel times come from speeds learned from the GPS traces.")
    else:
        run.note("Travel times come from road classes, as there are no GPS traces.")
    progress = run.progress("Travel times")
    return {TRAVEL_TIMES: travel_time_table(router, periods, pd.concat(places), settings, progress=progress)}


@stage(
    group="travel",
    reads=[*ROUTER_READS, CALLS, STATIONS],
    optional_reads=ROUTER_OPTIONAL_READS,
    writes=[CALL_STATIONS],
    settings=lambda config: config.travel,
)
def call_stations(run: StageRun, settings: TravelSettings) -> Frames:
    """Find each call's nearest station by driving time."""
    router, periods = load_router(run, settings)
    calls = run.read(CALLS, ["call_id", "lon", "lat"])
    nearest = nearest_stations(
        router, run.read(STATIONS), calls, settings, period_shares=week_shares(periods)
    )
    if far := calls_far_from_roads(nearest["off_road_m"].to_numpy(), settings):
        run.warn(f"{far}; call_stations.off_road_m shows which.")
    return {CALL_STATIONS: nearest}
