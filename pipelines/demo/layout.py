"""Where and when the generated city is, and how large."""

from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
from pyproj import Proj

from ems_features.arrays import Floats

TIMEZONE = "America/Chicago"
# A Monday. The clocks go forward on the Sunday after, so every city spans a clock change.
FIRST_DAY = date(2024, 3, 4)
SLOT_S = 1800
# Open farmland, so that the city is not mistaken for a real one on a base map.
_PLANE = Proj(proj="aeqd", lon_0=-100.2, lat_0=38.7, ellps="WGS84")


@dataclass(frozen=True, kw_only=True)
class CitySize:
    """How much city to generate."""

    columns: int
    rows: int
    block_m: float
    stations: int
    hospitals: int
    pois: int
    calls_per_day: float
    train_days: int
    test_days: int
    gps_days: int
    """Traces cover the first days only, so road speeds owe nothing to the test days."""
    ambulances: tuple[int, int] | None
    """The fleet sizes in the config. Without them, it takes the roster from the records."""
    critical_care: int
    replications: int

    @property
    def days(self) -> int:
        """How many days have calls."""
        return self.train_days + self.test_days


DEMO = CitySize(
    columns=43,
    rows=33,
    block_m=430.0,
    stations=12,
    hospitals=3,
    pois=2400,
    calls_per_day=225.0,
    train_days=21,
    test_days=7,
    gps_days=7,
    ambulances=None,
    critical_care=4,
    replications=5,
)
SMALL = CitySize(
    columns=19,
    rows=15,
    block_m=450.0,
    stations=5,
    hospitals=2,
    pois=400,
    calls_per_day=120.0,
    train_days=8,
    test_days=3,
    gps_days=4,
    ambulances=(6, 8),
    critical_care=2,
    replications=2,
)


def draw_size(rng: np.random.Generator) -> CitySize:
    """Draw a city of between two thirds and one and a half times the demo's calls."""
    calls_per_day = rng.uniform(150, 330)
    return replace(
        DEMO,
        block_m=rng.uniform(330, 480),
        stations=round(calls_per_day / rng.uniform(15, 24)),
        hospitals=int(rng.integers(2, 6)),
        calls_per_day=calls_per_day,
    )


def to_lon_lat(xy: Floats) -> Floats:
    """Turn rows of metres east and north of the centre into degrees, to about a decimetre."""
    return np.column_stack(_PLANE(xy[:, 0], xy[:, 1], inverse=True)).round(6)


def midnight(day: int) -> pd.Timestamp:
    """Return the instant at which the city's day of that number begins; the first is 0."""
    return pd.Timestamp(FIRST_DAY + timedelta(days=day), tz=TIMEZONE).tz_convert("UTC")


def to_instants(elapsed_s: Floats) -> pd.DatetimeIndex:
    """Turn seconds since the first midnight into instants; NaN becomes NaT."""
    return midnight(0) + pd.to_timedelta(elapsed_s, unit="s")


def bell(x: Floats, centre: float, width: float) -> Floats:
    """Return a bell curve of height one."""
    return np.asarray(np.exp(-0.5 * ((x - centre) / width) ** 2))
