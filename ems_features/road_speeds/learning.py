"""The whole method: segment times, their calibration, and a score on driving that taught neither."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.network.router import Router
from ems_features.periods import ANY_TIME
from ems_features.road_speeds.calibration import Calibration, fit_calibration, route_drives
from ems_features.road_speeds.drives import Driving
from ems_features.road_speeds.passes import KMH_PER_M_PER_S
from ems_features.road_speeds.scores import error_table, hold_out
from ems_features.road_speeds.segment_times import Roads, SegmentTimes, describe_roads, fit_segment_times
from ems_features.road_speeds.settings import SpeedSettings


class Learned(NamedTuple):
    """The tables `road_speeds` and `travel_time_errors`."""

    speeds: pd.DataFrame
    errors: pd.DataFrame
    indirect_drives: int
    """Held-out drives that were routed but not scored."""


def learn_speeds(
    segments: gpd.GeoDataFrame, driving: Driving, settings: SpeedSettings, *, off_road_kmh: float
) -> Learned:
    """Fit and calibrate without the held-out drives and score on them; then fit the times again on all."""
    if not driving.passes["is_usable"].any():
        settings = settings.model_copy(update={"periods": (ANY_TIME,)})
        driving = driving.only(np.zeros(len(driving.drives), dtype=bool))
    roads = describe_roads(segments, settings)
    is_held_out, basis = hold_out(driving.drives, settings)

    is_training = driving.is_pass_of(driving.drives[~is_held_out])
    expected_s = fit_segment_times(roads, driving.passes, settings, only=is_training).expected_s
    router = Router(segments, expected_s, off_road_kmh=off_road_kmh)
    calibration = fit_calibration(
        router, route_drives(router, driving, ~is_held_out, settings), roads.road_class
    )

    calibrated = router.with_times(expected_s * calibration.factors, fixed_s=calibration.fixed_s)
    routed, _, origins, destinations = route_drives(calibrated, driving, is_held_out, settings)
    # Without traces there would be no fixed time either.
    usual = router.with_times(roads.usual_s, fixed_s=0)
    routed = routed.assign(
        learned_s=routed["routed_s"], class_speeds_s=usual.travel_s(usual.routes(origins, destinations))
    )
    errors = error_table(routed[routed["is_direct"]], settings.periods)

    times = fit_segment_times(roads, driving.passes, settings)
    speeds = _speed_table(roads, times, calibration, settings.periods)
    return Learned(speeds, errors.assign(held_out=basis), int((~routed["is_direct"]).sum()))


def _speed_table(
    roads: Roads, times: SegmentTimes, calibration: Calibration, periods: tuple[str, ...]
) -> pd.DataFrame:
    segment_count = len(roads.length_m)
    observed_s = np.divide(
        times.taken_s, times.driven, out=np.full(times.driven.shape, np.nan), where=times.driven > 0
    )

    def kmh(time_s: Floats) -> Floats:
        return np.asarray(roads.length_m * KMH_PER_M_PER_S / time_s).ravel()

    return pd.DataFrame(
        {
            "segment_id": np.tile(np.arange(segment_count), len(periods)),
            "period": pd.Categorical.from_codes(np.arange(len(periods)).repeat(segment_count), list(periods)),
            "speed_kmh": kmh(times.expected_s),
            "junction_s": (times.expected_s * times.junction_share).ravel(),
            "calibration": calibration.factors.ravel(),
            "fixed_s": calibration.fixed_s,
            "observations": times.observations.ravel(),
            "observed_kmh": kmh(observed_s),
            "prior_kmh": kmh(times.prior_s),
        }
    )
