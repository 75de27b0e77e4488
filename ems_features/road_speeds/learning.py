"""Learning road speeds: fitting segment times, calibrating them, and scoring them on held-out drives."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats
from ems_features.network.router import Router
from ems_features.periods import ANY_TIME
from ems_features.road_speeds.calibration import RouteCalibration, fit_calibration, route_drives
from ems_features.road_speeds.drives import KMH_PER_M_PER_S, Driving
from ems_features.road_speeds.segment_times import (
    SegmentAttributes,
    SegmentTimes,
    describe_roads,
    fit_segment_times,
)
from ems_features.road_speeds.settings import SpeedSettings

METHODS = ("learned", "class_speeds")
ALL = "all"

_DISTANCES_KM = (0, 1, 2, 4, 8, 16, np.inf)
_COLUMNS = ("method", "period", "distance", "drives", "mean_recorded_s", "mean_error_s", "mape", "bias")


class SpeedTables(NamedTuple):
    """The tables `road_speeds` and `travel_time_errors`."""

    speeds: pd.DataFrame
    errors: pd.DataFrame
    indirect_drives: int
    """Held-out drives that were routed but not scored."""


def learn_speeds(
    segments: gpd.GeoDataFrame, driving: Driving, settings: SpeedSettings, *, off_road_kmh: float
) -> SpeedTables:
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
    return SpeedTables(speeds, errors.assign(held_out=basis), int((~routed["is_direct"]).sum()))


def _speed_table(
    roads: SegmentAttributes, times: SegmentTimes, calibration: RouteCalibration, periods: tuple[str, ...]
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


def hold_out(drives: pd.DataFrame, settings: SpeedSettings) -> tuple[Bools, str]:
    """Return which drives are held out of fitting, and on what basis: "vehicles" or "latest_drives".

    Whole vehicles are held out, evenly from busiest to quietest, unless their drives are too many or too few.
    """
    counts = drives["vehicle_id"].value_counts().sort_index().sort_values(ascending=False, kind="stable")
    wanted = max(1, round(settings.held_out_share * len(counts)))
    vehicles = counts.index[(2 * np.arange(wanted) + 1) * len(counts) // (2 * wanted)] if len(counts) else []
    is_held_out = drives["vehicle_id"].isin(vehicles).to_numpy()
    if settings.held_out_share / 4 * len(drives) <= is_held_out.sum() <= len(drives) * 0.6:
        return is_held_out, "vehicles"
    is_late = drives["depart_at"].rank(method="first") > np.ceil((1 - settings.held_out_share) * len(drives))
    return is_late.to_numpy(), "latest_drives"


def error_table(drives: pd.DataFrame, periods: Sequence[str]) -> pd.DataFrame:
    """Score the drives' column `<method>_s` for each method: overall, by period and by distance."""
    rows = []
    for method in METHODS:
        for period, distance, part in _parts(drives, periods):
            if len(part):
                recorded_s = part["recorded_s"]
                error_s = part[f"{method}_s"] - recorded_s
                errors = error_s.mean(), (error_s.abs() / recorded_s).mean(), error_s.sum() / recorded_s.sum()
                rows.append((method, period, distance, len(part), recorded_s.mean(), *errors))
    return pd.DataFrame(rows, columns=list(_COLUMNS))


def _parts(drives: pd.DataFrame, periods: Sequence[str]) -> Iterator[tuple[str, str, pd.DataFrame]]:
    yield ALL, ALL, drives
    if len(periods) > 1:
        for index, name in enumerate(periods):
            yield name, ALL, drives[drives["period"] == index]
    for low, high in pairwise(_DISTANCES_KM):
        name = f"{low}-{high} km" if np.isfinite(high) else f"over {low} km"
        yield ALL, name, drives[(drives["straight_m"] / 1000).between(low, high, inclusive="left")]
