"""The study of the time that priority routes save over the routes really driven."""

import geopandas as gpd
import pandas as pd

from ems_features.errors import InputError
from ems_features.network.pair_routes import priority_cost_s
from ems_features.network.router import Router
from ems_features.road_speeds import SpeedSettings
from ems_features.road_speeds.drives import DRIVE_COLUMNS, Driving, find_driving
from ems_features.road_speeds.segment_times import describe_roads, fit_segment_times
from models.road_priority.priorities import assign_priorities
from models.road_priority.settings import PrioritySettings
from models.road_priority.task import Task, label_segments
from models.studies.rerouting.savings import Fold, number_days, reroute, select_missions, summarise
from models.studies.rerouting.settings import ReroutingSettings
from pipelines.engine.stage import Frames, StageRun, study
from warehouse.tables.matching import MATCHED_PATHS
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.roads import ROAD_FEATURES
from warehouse.tables.study_rerouting import STUDY_REROUTING


@study(
    reads=[ROAD_SEGMENTS, ROAD_FEATURES, MATCHED_PATHS],
    writes=[STUDY_REROUTING],
    settings=lambda config: (config.speeds, config.priority, config.studies.rerouting),
)
def rerouting(run: StageRun, chosen: tuple[SpeedSettings, PrioritySettings, ReroutingSettings]) -> Frames:
    """Compare priority, fastest and shortest routes with the routes driven on missions."""
    speed_settings, priority_settings, settings = chosen
    segments, features = run.read(ROAD_SEGMENTS), run.read(ROAD_FEATURES)
    driving = _read_driving(run, segments, speed_settings)

    halves, progress = [], run.progress("Learning from each half of the days")
    for parity in (0, 1):
        passes = driving.only(driving.drives["day"].to_numpy() % 2 == parity).passes
        halves.append(_learn(passes, segments, features, speed_settings, priority_settings))
        progress(len(halves), 2)

    missions, left_out = select_missions(driving, segments, halves[0].router, settings)
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in left_out.items() if count) or "none"
    if missions.drives.empty:
        raise InputError(
            f"No drive goes straight from one place to another (left out: {reasons}). Check gps.on_mission, "
            "or loosen min_route_m and max_detour_ratio under [studies.rerouting]."
        )
    run.note(f"{len(missions.drives):,} of {len(driving.drives):,} drives are rerouted. Left out: {reasons}.")
    length_m = segments["length_m"].to_numpy(dtype=float)
    savings = summarise(reroute(missions, halves, length_m, progress=run.progress("Rerouting")))
    if "priority" not in set(savings["route"]):
        run.warn(
            "Half of the days' traces are too thin to predict road priority, so no priority routes are "
            "scored. Add more days of GPS, or lower priority.min_observations."
        )
    return {STUDY_REROUTING: savings}


def _read_driving(run: StageRun, segments: gpd.GeoDataFrame, settings: SpeedSettings) -> Driving:
    paths = run.read(MATCHED_PATHS, DRIVE_COLUMNS, where="on_mission")
    driving, _ = find_driving(paths, segments, settings, timezone=run.timezone)
    day = number_days(driving.drives["depart_at"], run.timezone)
    if not day.any():
        raise InputError(
            "Rerouting needs on-mission driving on at least two days, one to choose routes and one to time "
            "them. Add more days of GPS, or check gps.on_mission."
        )
    return driving._replace(drives=driving.drives.assign(day=day))


def _learn(
    passes: pd.DataFrame,
    segments: gpd.GeoDataFrame,
    features: pd.DataFrame,
    speed_settings: SpeedSettings,
    priority_settings: PrioritySettings,
) -> Fold:
    """Learn speeds and priorities afresh: the published ones have seen all the days."""
    times = fit_segment_times(describe_roads(segments, speed_settings), passes, speed_settings)
    usable = passes[passes["is_usable"]]
    usable = usable.assign(speed_kmh=usable["driven_m"] / usable["travel_s"] * 3.6)
    observed_kmh = label_segments(segments, usable, priority_settings)["observed_priority_kmh"].to_numpy()
    priorities = assign_priorities(Task.build(segments, features, observed_kmh), priority_settings)
    return Fold(Router(segments, times.expected_s), priority_cost_s(segments, priorities))
