"""The stage that learns road speeds from matched traces, and measures the travel times they give."""

import pandas as pd

from ems_features.road_speeds import SpeedSettings
from ems_features.road_speeds.doors import door_to_door
from ems_features.road_speeds.drives import DRIVE_COLUMNS, find_driving
from ems_features.road_speeds.learning import Learned, learn_speeds
from ems_features.road_speeds.scores import ALL, METHODS
from models.split import Split
from pipelines.stage import Frames, StageRun, stage
from warehouse.tables.demand import EVALUATION_DAYS
from warehouse.tables.inputs import GPS_FIXES
from warehouse.tables.matching import MATCHED_PATHS
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.speeds import ROAD_SPEEDS, TRAVEL_TIME_ERRORS

_FEW_DRIVES = 30
_MISSION_ENDS = """
    SELECT vehicle_id, recorded_at, lon, lat,
        NOT lag(on_mission, 1, true) OVER trace AS is_first,
        NOT lead(on_mission, 1, true) OVER trace AS is_last
    FROM gps_fixes
    WINDOW trace AS (PARTITION BY vehicle_id ORDER BY recorded_at, on_mission, lon, lat)
    QUALIFY on_mission AND (is_first OR is_last)
    ORDER BY ALL
"""


@stage(
    group="roads",
    reads=[ROAD_SEGMENTS, MATCHED_PATHS, GPS_FIXES],
    optional_reads=[EVALUATION_DAYS],
    writes=[ROAD_SPEEDS, TRAVEL_TIME_ERRORS],
    settings=lambda config: (config.speeds, config.travel.off_road_kmh),
)
def road_speeds(run: StageRun, both: tuple[SpeedSettings, float]) -> Frames:
    """Learn the speed to expect on every segment in every period."""
    settings, off_road_kmh = both
    segments = run.read(ROAD_SEGMENTS)
    driving, left_out = find_driving(
        _without_test_days(run, run.read(MATCHED_PATHS, DRIVE_COLUMNS)),
        segments,
        settings,
        timezone=run.timezone,
    )
    driving = driving._replace(drives=door_to_door(driving.drives, run.query(_MISSION_ENDS), settings))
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


def _without_test_days(run: StageRun, paths: pd.DataFrame) -> pd.DataFrame:
    """Policies are trained on these speeds, and must learn nothing from the days they are scored on."""
    if not run.has(EVALUATION_DAYS):
        return paths
    on_test_day = Split.from_days(run.read(EVALUATION_DAYS)).in_test(paths["entered_at"])
    if not on_test_day.any():
        return paths
    run.note(f"{on_test_day.sum():,} passes on the test days are held out of the road speeds.")
    return paths[~on_test_day]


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


def _report_errors(run: StageRun, learned: Learned) -> None:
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
