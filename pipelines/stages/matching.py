"""Laying the GPS traces on the roads."""

import pandas as pd

from ems_features.matching.settings import MatchingSettings
from ems_features.matching.traces import match_traces
from pipelines.stage import Frames, StageRun, stage
from warehouse.tables.inputs import GPS_FIXES
from warehouse.tables.matching import MATCHED_FIXES, MATCHED_PATHS
from warehouse.tables.network import ROAD_SEGMENTS

_FIX_COLUMNS = ("vehicle_id", "recorded_at", "lon", "lat", "speed_kmh", "heading_deg", "on_mission")
_LEAST_USUAL_SHARE_MATCHED = 0.5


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
    _report(run, fixes["unmatched_reason"])
    return {MATCHED_FIXES: fixes, MATCHED_PATHS: paths}


def _report(run: StageRun, reasons: pd.Series) -> None:
    share = reasons.isna().mean()
    message = f"{share:.1%} of {len(reasons):,} GPS fixes were matched to roads"
    if counts := [f"{count:,} {reason}" for reason, count in reasons.value_counts().items() if count]:
        message += f" (unmatched: {', '.join(counts)})"
    if share < _LEAST_USUAL_SHARE_MATCHED:
        run.warn(f"Only {message}. Check that the roads cover the area driven.")
    else:
        run.note(f"{message}.")
