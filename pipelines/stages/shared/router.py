"""Loading the router from the warehouse."""

from ems_features.network.router import Router
from ems_features.network.settings import TravelSettings
from ems_features.network.travel_times import SPEED_COLUMNS, build_router
from pipelines.engine.stage import StageRun
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.speeds import ROAD_SPEEDS

ROUTER_READS = (ROAD_SEGMENTS,)
ROUTER_OPTIONAL_READS = (ROAD_SPEEDS,)


def load_router(run: StageRun, settings: TravelSettings) -> tuple[Router, tuple[str, ...]]:
    """A router and its periods' names, for a stage that reads `ROUTER_READS` and `ROUTER_OPTIONAL_READS`."""
    speeds = run.read(ROAD_SPEEDS, SPEED_COLUMNS) if run.has(ROAD_SPEEDS) else None
    return build_router(run.read(ROAD_SEGMENTS), speeds, settings)
