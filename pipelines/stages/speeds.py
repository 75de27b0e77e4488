"""The stage that learns road speeds from matched traces, and measures the travel times they give."""

from collections import Counter

import geopandas as gpd
import pandas as pd
from threadpoolctl import threadpool_limits

from ems_features.local_time import day_start
from ems_features.road_speeds import SpeedSettings
from ems_features.road_speeds.drives import (
    DRIVE_COLUMNS,
    OFF_MISSION,
    Driving,
    door_to_door,
    find_driving,
    join_driving,
)
from ems_features.road_speeds.learning import ALL, METHODS, SpeedTables, learn_speeds
from models.split import Split
from pipelines.engine.stage import Frames, StageRun, stage
from pipelines.stages.shared.mission_paths import PATH_READS, MissionPaths
from warehouse.tables.demand import EVALUATION_DAYS
from warehouse.tables.inputs import GPS_FIXES
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.speeds import ROAD_SPEEDS, TRAVEL_TIME_ERRORS

_FEW_DRIVES = 30
_MISSION_ENDS = """
    SELECT vehicle_id, recorded_at, lon, lat,
        NOT lag(on_mission, 1, true) OVER trace AS is_first,
        NOT lead(on_mission, 1, true) OVER trace AS is_last
    FROM gps_fixes WHERE recorded_at >= ?
    WINDOW trace AS (PARTITION BY vehicle_id ORDER BY recorded_at)
    QUALIFY on_mission AND (is_first OR is_last)
    ORDER BY ALL
"""


@stage(
    group="roads",
    reads=[ROAD_SEGMENTS, *PATH_READS, GPS_FIXES],
    optional_reads=[EVALUATION_DAYS],
    writes=[ROAD_SPEEDS, TRAVEL_TIME_ERRORS],
    settings=lambda config: (config.speeds, config.travel.off_road_kmh),
)
def road_speeds(run: StageRun, all_settings: tuple[SpeedSettings, float]) -> Frames:
    """Learn the speed to expect on every segment in every period."""
    settings, off_road_kmh = all_settings
    segments = run.read(ROAD_SEGMENTS)
    driving, left_out = _read_driving(run, segments, settings)
    # On matrices this narrow, more threads would only wait for each other.
    with threadpool_limits(1, user_api="blas"):
        learned = learn_speeds(segments, driving, settings, off_road_kmh=off_road_kmh)
    if learned.speeds["observations"].any():
        _report_speeds(run, learned.speeds, left_out)
        _report_errors(run, learned)
    else:
        run.warn(
            f"No driving could teach road speeds, so every road keeps its class's usual speed."
            f"{_left_out(left_out)} Check gps.on_mission, and the reasons in matched_fixes."
        )
    return {ROAD_SPEEDS: learned.speeds, TRAVEL_TIME_ERRORS: learned.errors}


def _read_driving(
    run: StageRun, segments: gpd.GeoDataFrame, settings: SpeedSettings
) -> tuple[Driving, dict[str, int]]:
    """The drives from door to door, and the passes that teach no speed, by reason."""
    source = MissionPaths(run, settings.max_days)
    if source.older_days:
        run.note(f"Road speeds leave out the days before {source.first_day}; see speeds.max_days.")
    # This query runs before the passes are read, since both take much memory.
    mission_ends = run.query(_MISSION_ENDS, [day_start(source.first_day, run.timezone)])
    # Policies are trained on these speeds, and must learn nothing from the days they are scored on.
    split = Split.from_days(run.read(EVALUATION_DAYS)) if run.has(EVALUATION_DAYS) else None
    parts, left_out, held_out = [], Counter({OFF_MISSION: source.count_off_mission()}), 0
    for paths in source.parts(DRIVE_COLUMNS):
        if split and (on_test_day := split.in_test(paths["entered_at"])).any():
            paths, held_out = paths[~on_test_day], held_out + on_test_day.sum()
        part, reasons = find_driving(paths, segments, settings, timezone=run.timezone)
        parts.append(part)
        left_out.update(reasons)
    if held_out:
        run.note(f"{held_out:,} passes on the test days are held out of the road speeds.")
    drives, passes = join_driving(parts)
    return Driving(door_to_door(drives, mission_ends, settings), passes), left_out


def _report_speeds(run: StageRun, speeds: pd.DataFrame, left_out: dict[str, int]) -> None:
    by_segment, by_period = (speeds.groupby(key)["observations"].sum() for key in ("segment_id", "period"))
    run.note(
        f"Road speeds come from {by_segment.sum():,} passes over {(by_segment > 0).sum():,} of "
        f"{len(by_segment):,} segments; the others take after their class and area.{_left_out(left_out)}"
    )
    if unseen := list(by_period.index[by_period == 0]):
        run.warn(
            f"The traces have no mission in {', '.join(unseen)}, so speeds then are those of other times."
        )


def _report_errors(run: StageRun, learned: SpeedTables) -> None:
    errors = learned.errors
    overall = errors[(errors["period"] == ALL) & (errors["distance"] == ALL)].set_index("method")
    if overall.empty:
        run.warn("The traces hold too few direct drives to measure the error of the travel times.")
        return
    ours, usual = (overall.loc[method].to_dict() for method in METHODS)
    source = "of held-out vehicles" if ours["held_out"] == "vehicles" else "held out as the latest"
    indirect = f", {learned.indirect_drives:,} indirect ones left out" if learned.indirect_drives else ""
    message = (
        f"On {ours['drives']:,} drives {source}{indirect}, travel times are off by {ours['mape']:.1%} on "
        f"average with a bias of {ours['bias']:+.1%} (class speeds: {usual['mape']:.1%} and "
        f"{usual['bias']:+.1%}); see travel_time_errors."
    )
    if ours["drives"] < _FEW_DRIVES:
        run.warn(f"{message} So few drives make that a rough guide.")
    else:
        run.note(message)


def _left_out(left_out: dict[str, int]) -> str:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in left_out.items() if count)
    return f" Passes left out: {reasons}." if reasons else ""
