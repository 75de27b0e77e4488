"""Laying the GPS traces on the roads."""

from ems_features.matching.settings import MatchingSettings
from ems_features.matching.traces import describe_outcomes, match_traces
from pipelines.stage import Frames, StageRun, stage
from warehouse.tables.inputs import GPS_FIXES
from warehouse.tables.matching import MATCHED_FIXES, MATCHED_PATHS
from warehouse.tables.network import ROAD_SEGMENTS

_FIX_COLUMNS = ("vehicle_id", "recorded_at", "lon", "lat", "speed_kmh", "heading_deg", "on_mission")


@stage(
    group="roads",
    reads=[GPS_FIXES, ROAD_SEGMENTS],
    writes=[MATCHED_FIXES, MATCHED_PATHS],
    settings=lambda config: config.matching,
)
def matched_traces(run: StageRun, settings: MatchingSettings) -> Frames:
    fixes, paths = match_traces(
        run.read(GPS_FIXES, _FIX_COLUMNS),
        run.read(ROAD_SEGMENTS),
        settings,
        progress=run.progress("Matching traces"),
    )
    message, is_poor = describe_outcomes(len(fixes), fixes["unmatched_reason"].value_counts().to_dict())
    (run.warn if is_poor else run.note)(message)
    return {MATCHED_FIXES: fixes, MATCHED_PATHS: paths}
