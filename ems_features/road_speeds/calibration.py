"""From the fastest route's time to the time that real drives take.

The fastest route is optimistic: drivers take others, the minimum favours segments whose times were
underestimated, and pulling away and drawing up take time.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats, Ints
from ems_features.network.router import Places, Router
from ems_features.network.routes import Routes
from ems_features.road_speeds.drives import Driving
from ems_features.road_speeds.settings import SpeedSettings

_PRIOR_DRIVES = 10.0
_MAX_GROUP_CHANGE = 0.5
_MAX_FIXED_S = 120.0
_LENGTH_GROUPS = 5
# A door farther from the connected roads is a wild fix, or lies where routes cannot go.
_MAX_OFF_ROAD_M = 100.0


class RouteCalibration(NamedTuple):
    """A drive takes `fixed_s`, plus each segment's time multiplied by its factor."""

    factors: Floats
    """By [period, segment]."""
    fixed_s: float


class RoutedDrives(NamedTuple):
    """Real drives beside the fastest routes between their ends."""

    drives: pd.DataFrame
    """With `routed_s`, and `is_direct` for those that can be compared with it."""
    routes: Routes
    origins: Places
    destinations: Places


def route_drives(router: Router, driving: Driving, among: Bools, settings: SpeedSettings) -> RoutedDrives:
    """Route an even sample of the drives that are picked by the mask and are long enough."""
    drives = driving.drives[among & (driving.drives["straight_m"] >= settings.min_drive_m)]
    count = min(len(drives), settings.max_drives)
    drives = drives.iloc[np.arange(count) * len(drives) // max(count, 1)]
    origins, destinations = (
        router.snap(drives[f"{end}_lon"], drives[f"{end}_lat"]) for end in ("from", "to")
    )
    routes = router.routes(origins, destinations, drives["period"])
    routed_s = router.travel_s(routes, drives["period"])
    # Directness is judged without the recorded time, so that slow drives are not the ones left out.
    fastest_s = routed_s - router.fixed_s
    is_direct = _own_route_s(router, driving, drives) <= settings.max_detour_ratio * fastest_s
    is_direct &= np.maximum(origins.off_road_m, destinations.off_road_m) <= _MAX_OFF_ROAD_M
    is_direct &= drives["recorded_s"].to_numpy() > 0
    return RoutedDrives(drives.assign(routed_s=routed_s, is_direct=is_direct), routes, origins, destinations)


def _own_route_s(router: Router, driving: Driving, drives: pd.DataFrame) -> Floats:
    passes = driving.passes[driving.is_pass_of(drives)]
    row = drives.index.get_indexer(pd.Index(passes["drive"]))
    whole_s = router.segment_s[drives["period"].to_numpy()[row], passes["segment_id"]]
    return np.bincount(row, whole_s * passes["share"], minlength=len(drives)).astype(float)


def fit_calibration(router: Router, routed: RoutedDrives, road_class: Ints) -> RouteCalibration:
    """Make the direct drives' routed times add up to the recorded ones, for short and long drives alike.

    The factors differ by period and by class. `router` has no fixed time yet.
    """
    drives, routes = routed.drives, routed.routes
    direct = drives["is_direct"].to_numpy()
    period = drives["period"].to_numpy()
    class_s = np.zeros((len(drives), road_class.max() + 1))
    step_s = router.segment_s[period[routes.route], routes.segment] * (routes.to_share - routes.from_share)
    np.add.at(class_s, (routes.route, road_class[routes.segment]), step_s)
    off_road_s = drives["routed_s"].to_numpy() - class_s.sum(axis=1)
    on_road_s = drives["recorded_s"].to_numpy() - off_road_s
    direct = direct & (class_s.sum(axis=1) > 0) & (on_road_s > 0)
    if not direct.any():
        return RouteCalibration(np.ones_like(router.segment_s), 0.0)
    class_s, period, on_road_s = class_s[direct], period[direct], on_road_s[direct]
    straight_m = drives["straight_m"].to_numpy()[direct]
    fixed_s = _fixed_s(class_s, period, on_road_s, straight_m, router.period_count)
    by_class = _factors(class_s, period, on_road_s - fixed_s, router.period_count)
    return RouteCalibration(by_class[:, road_class], fixed_s)


def _fixed_s(
    class_s: Floats, period: Ints, recorded_s: Floats, straight_m: Floats, period_count: int
) -> float:
    """The whole seconds per drive that, with the factors refitted, leave the bias most even over lengths.

    Drives are grouped by straight distance. A regression on routed time would take the errors of that time
    for a fixed part. With few drives, or all of one length, the answer stays near 0.
    """
    edges_m = np.quantile(straight_m, np.arange(1, _LENGTH_GROUPS) / _LENGTH_GROUPS)
    group = np.unique(np.searchsorted(edges_m, straight_m), return_inverse=True)[1]
    count, total_s = np.bincount(group), np.bincount(group, recorded_s)

    def unevenness(fixed_s: float) -> float:
        factors = _factors(class_s, period, recorded_s - fixed_s, period_count)
        routed_s = fixed_s + (class_s * factors[period]).sum(axis=1)
        gap = np.bincount(group, routed_s) / total_s - routed_s.sum() / total_s.sum()
        return float(count @ gap**2 + _PRIOR_DRIVES * (fixed_s / recorded_s.mean()) ** 2)

    # Most of even the shortest drives' time must be left to the roads.
    most_s = min(_MAX_FIXED_S, (total_s / count).min() / 2)
    return float(min(range(int(most_s) + 1), key=unevenness))


def _factors(class_s: Floats, period: Ints, recorded_s: Floats, period_count: int) -> Floats:
    """[period, class]: a ridge regression of relative errors, scaled so that the totals agree."""
    routed_s = class_s.sum(axis=1)
    ratio = recorded_s / routed_s
    design = np.hstack([np.eye(period_count)[period], class_s / routed_s[:, None]])
    penalty = _PRIOR_DRIVES * np.eye(design.shape[1])
    change = np.linalg.solve(design.T @ design + penalty, design.T @ (ratio / ratio.mean() - 1))
    changes = change[:period_count, None] + change[period_count:]
    factors = 1 + changes.clip(-_MAX_GROUP_CHANGE, _MAX_GROUP_CHANGE)
    prior_weight_s = _PRIOR_DRIVES * routed_s.mean()
    scale = (recorded_s.sum() + prior_weight_s) / ((class_s * factors[period]).sum() + prior_weight_s)
    return np.asarray(factors * scale)
