"""The stage that learns road speeds from matched traces."""

import pandas as pd

from ems_features.road_speeds import PATH_COLUMNS, Passes, SpeedSettings, expected_speeds, select_passes
from models.split import Split
from pipelines.stage import Frames, StageRun, stage
from warehouse.tables.demand import EVALUATION_DAYS
from warehouse.tables.matching import MATCHED_PATHS
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.speeds import ROAD_SPEEDS


@stage(
    group="roads",
    reads=[ROAD_SEGMENTS, MATCHED_PATHS],
    optional_reads=[EVALUATION_DAYS],
    writes=[ROAD_SPEEDS],
    settings=lambda config: config.speeds,
)
def road_speeds(run: StageRun, settings: SpeedSettings) -> Frames:
    """Learn the speed to expect on every segment."""
    segments = run.read(ROAD_SEGMENTS, ["segment_id", "road_class", "length_m", "class_speed_kmh"])
    passes = select_passes(_without_test_days(run, run.read(MATCHED_PATHS, PATH_COLUMNS)), segments, settings)
    speeds = expected_speeds(segments, passes.frame, settings)
    if passes.frame.empty:
        run.warn(
            f"No driving could teach road speeds, so every road keeps its class's usual speed."
            f"{_left_out(passes)} Check gps.on_mission, and the reasons in matched_fixes."
        )
    else:
        run.note(
            f"Road speeds come from {len(passes.frame):,} passes over {(speeds['observations'] > 0).sum():,} "
            f"of {len(segments):,} segments; the others take after their class.{_left_out(passes)}"
        )
    return {ROAD_SPEEDS: speeds}


def _without_test_days(run: StageRun, paths: pd.DataFrame) -> pd.DataFrame:
    """Policies are trained on these speeds, and must learn nothing from the days they are scored on."""
    if not run.has(EVALUATION_DAYS):
        return paths
    on_test_day = Split.from_days(run.read(EVALUATION_DAYS)).in_test(paths["entered_at"])
    if on_test_day.any():
        run.note(f"{on_test_day.sum():,} passes on the test days are held out of the road speeds.")
    return paths[~on_test_day]


def _left_out(passes: Passes) -> str:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in passes.left_out.items() if count)
    return f" Passes left out: {reasons}." if reasons else ""
