"""From segments and speeds to a router, and from a router to the tables of travel times."""

from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.errors import InputError
from ems_features.network.router import Places, Router
from ems_features.network.settings import TravelSettings
from ems_features.periods import ANY_TIME
from ems_features.progress import Progress, silent

SPEED_COLUMNS = ("segment_id", "period", "speed_kmh", "calibration", "fixed_s")
"""What `build_router` uses of the table `road_speeds`."""

_NAMES_SHOWN = 5
_CALLS_AT_ONCE = 50_000


def build_router(
    segments: gpd.GeoDataFrame, speeds: pd.DataFrame | None, settings: TravelSettings
) -> tuple[Router, tuple[str, ...]]:
    """Return a router and the names of its periods, in the order in which `speeds` first gives them.

    `speeds` has a `speed_kmh` for every `segment_id` in every `period`, and may have a `calibration` that
    multiplies the time and a `fixed_s`, the same in every row, that is added to each drive. Without
    `speeds`, class speeds apply.
    """
    if speeds is None:
        periods, speed_kmh = (ANY_TIME,), segments["class_speed_kmh"].to_numpy(dtype=float)[None]
    else:
        period, names = pd.factorize(speeds["period"])
        periods, speed_kmh = tuple(names), np.full((len(names), len(segments)), np.nan)
        speed_kmh[period, speeds["segment_id"]] = speeds["speed_kmh"] / speeds.get("calibration", 1)
    segment_s = segments["length_m"].to_numpy(dtype=float) * 3.6 / speed_kmh
    fixed_s = float(speeds["fixed_s"].iloc[0]) if speeds is not None and "fixed_s" in speeds else 0.0
    return Router(segments, segment_s, off_road_kmh=settings.off_road_kmh, fixed_s=fixed_s), periods


def snap_facilities(
    router: Router, facilities: pd.DataFrame, settings: TravelSettings, *, section: str
) -> Places:
    """Snap stations or hospitals, and refuse any too far from the roads. `section` is their config key."""
    places = router.snap(facilities["lon"], facilities["lat"])
    far = np.flatnonzero(places.off_road_m > settings.max_off_road_m)
    if len(far) == 0:
        return places

    named = [f"{facilities['name'].iloc[row]} ({places.off_road_m[row] / 1000:,.1f} km)" for row in far]
    more = f" and {len(far) - _NAMES_SHOWN} more" if len(far) > _NAMES_SHOWN else ""
    if _fit_when_swapped(router, places.take(far), settings):
        remedy = f"Their longitude and latitude look swapped: exchange lon and lat in {section}.columns."
    else:
        remedy = (
            f"Check that {section}.crs and roads.crs are right, that longitude and latitude are not swapped "
            f"and that the roads cover the region. Leave out those outside it with {section}.keep or, if "
            "they really are that far from a road, raise travel.max_off_road_m."
        )
    raise InputError(
        f"Too far from the connected roads (over {settings.max_off_road_m:,.0f} m), {len(far)} of "
        f"{len(facilities)} {section}: {', '.join(named[:_NAMES_SHOWN])}{more}. {remedy}"
    )


def _fit_when_swapped(router: Router, places: Places, settings: TravelSettings) -> bool:
    if (np.abs(places.lon) > 90).any():
        return False
    return bool((router.snap(places.lat, places.lon).off_road_m <= settings.max_off_road_m).all())


def travel_time_table(
    router: Router,
    periods: Sequence[str],
    places: pd.DataFrame,
    settings: TravelSettings,
    *,
    progress: Progress = silent,
) -> pd.DataFrame:
    """The time between every two `places` (`place_id`, `lon`, `lat`), by period, origin and destination."""
    count, period_count = len(places), len(periods)
    if (rows := period_count * count**2) > settings.max_table_rows:
        raise InputError(
            f"{count:,} zones, stations and hospitals would make {rows:,} travel times, and the limit is "
            f"{settings.max_table_rows:,}. Lower zones.resolution (each step leaves a seventh of the zones), "
            f"{'name fewer speeds.periods, ' if period_count > 1 else ''}"
            "clip the roads to the region or, with memory to spare, raise travel.max_table_rows."
        )
    snapped = router.snap(places["lon"], places["lat"])
    travel_s = np.empty((period_count, count, count), dtype=np.float32)
    for period in range(period_count):
        share_of_bar = _as_part(progress, period, period_count)
        travel_s[period] = router.matrix(snapped, snapped, period=period, progress=share_of_bar)

    # Categories keep millions of rows from holding millions of strings.
    place = np.arange(count, dtype=np.int32)
    period_of_row = np.arange(period_count, dtype=np.int16).repeat(count**2)
    ids = pd.Index(places["place_id"])
    return pd.DataFrame(
        {
            "origin_id": pd.Categorical.from_codes(np.tile(place.repeat(count), period_count), ids),
            "destination_id": pd.Categorical.from_codes(np.tile(place, count * period_count), ids),
            "period": pd.Categorical.from_codes(period_of_row, list(periods)),
            "travel_s": travel_s.ravel(),
        }
    )


def _as_part(progress: Progress, part: int, parts: int) -> Progress:
    return lambda done, total: progress(part * total + done, parts * total)


def nearest_stations(
    router: Router,
    stations: pd.DataFrame,
    calls: pd.DataFrame,
    settings: TravelSettings,
    *,
    period_shares: Floats | None = None,
) -> pd.DataFrame:
    """Each call's nearest station, by the drive to the call averaged over periods. Ties go to the first.

    Periods weigh the same unless `period_shares`, which add up to 1, say otherwise.
    """
    shares = np.full(router.period_count, 1 / router.period_count) if period_shares is None else period_shares
    origins = snap_facilities(router, stations, settings, section="stations")
    nearest = np.empty(len(calls), dtype=np.int64)
    travel_s, off_road_m = np.empty(len(calls)), np.empty(len(calls))
    for first in range(0, len(calls), _CALLS_AT_ONCE):
        rows = slice(first, first + _CALLS_AT_ONCE)
        scenes = router.snap(calls["lon"].iloc[rows], calls["lat"].iloc[rows])
        mean_s = np.zeros((len(origins.lon), len(scenes.lon)))
        for period, share in enumerate(shares):
            mean_s += share * router.matrix(origins, scenes, period=period)
        nearest[rows], travel_s[rows] = mean_s.argmin(axis=0), mean_s.min(axis=0)
        off_road_m[rows] = scenes.off_road_m
    return pd.DataFrame(
        {
            "call_id": calls["call_id"].array,
            "station_id": stations["station_id"].array.take(nearest),
            "travel_s": travel_s,
            "off_road_m": off_road_m,
        }
    )
