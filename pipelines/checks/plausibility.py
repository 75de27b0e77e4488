"""What looks wrong in inputs that could be read. `ems check` and `ems run` both warn from here."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.geo import distance_m
from ems_features.ingest.settings import CallSettings
from models.split import stray_calls
from pipelines.checks.daily_rhythm import misplaced_night

# With this many calls due, a day without one comes by chance about once in a thousand.
_ROWS_OF_A_BUSY_DAY = 7
_DAYS_NAMED = 5
_LEAST_CALLS = 15
_CROWDED_SHARE = 0.05
_REPEATED_SHARE = 0.1
_USUAL_RESPONSE_S = (90, 3600)
_FAR_FROM_STATIONS_M = 30_000
_CALLS_MEASURED = 1000


class Concern(NamedTuple):
    code: str
    message: str


def call_concerns(calls: pd.DataFrame, timezone: str, settings: CallSettings) -> list[Concern]:
    """Those that the calls show by themselves, but for missing days, which traces have too."""
    messages = {
        "time_zone": misplaced_night(calls["received_at"], timezone, settings),
        "one_spot": _one_spot(calls),
        "repeated_calls": _repeated_calls(calls),
        "response_times": _odd_responses(calls["recorded_response_s"].dropna()),
    }
    return [Concern(code, message) for code, message in messages.items() if message]


def stray_dates(received_at: pd.Series, timezone: str) -> Concern | None:
    strays = received_at[stray_calls(received_at)]
    if strays.empty:
        return None
    return Concern(
        "stray_dates",
        f"{len(strays):,} of the calls lie weeks from all the others, first "
        f"{strays.min().tz_convert(timezone):%Y-%m-%d}. If their dates are mistyped, correct them.",
    )


def mostly_withdrawn(files: pd.DataFrame) -> Concern | None:
    """`files` is the table `call_files`. An export that spells its codes anew looks like a correction."""
    found = files[(files["rows_withdrawn"] >= _LEAST_CALLS) & (files["rows_withdrawn"] > files["calls"])]
    if found.empty:
        return None
    return Concern(
        "mostly_withdrawn",
        f"{found['rows_withdrawn'].iloc[-1]:,} rows of {found['file'].iloc[-1]} no longer count, since a "
        "later file has the same calls and calls.keep leaves them out there. If that file only spells its "
        "values differently, add them to calls.keep.",
    )


def missing_days(counts: pd.Series, table: str) -> Concern | None:
    """`counts` are the rows of each local day that has any."""
    if counts.empty or counts.median() < _ROWS_OF_A_BUSY_DAY:
        return None
    missing = pd.date_range(counts.index.min(), counts.index.max()).difference(counts.index)
    if missing.empty:
        return None
    latest = ", ".join(missing[-_DAYS_NAMED:].strftime("%Y-%m-%d"))
    days = f"{len(missing):,} days, the latest {latest}" if len(missing) > _DAYS_NAMED else latest
    return Concern("missing_days", f"Missing days: {table} has no rows on {days}.")


def far_from_stations(calls: pd.DataFrame, stations: pd.DataFrame) -> Concern | None:
    some = calls.iloc[:: max(1, len(calls) // _CALLS_MEASURED)]
    lon, lat = (some[[axis]].to_numpy() for axis in ("lon", "lat"))
    nearest_m = distance_m(lon, lat, stations["lon"].to_numpy(), stations["lat"].to_numpy()).min(axis=1)
    if (usual_m := np.median(nearest_m)) <= _FAR_FROM_STATIONS_M:
        return None
    return Concern(
        "far_from_stations",
        f"Half of the calls are {usual_m / 1000:,.0f} km or more from every station. Check that both are of "
        "one region, that no station is missing, and each input's crs, lon and lat.",
    )


def _one_spot(calls: pd.DataFrame) -> str | None:
    places = calls[["lon", "lat"]].round(5)
    least = max(_LEAST_CALLS, _CROWDED_SHARE * len(calls))
    # Counting longitudes alone is far quicker, and nearly always settles it.
    if places["lon"].value_counts(sort=False).max() < least:
        return None
    counts = places.value_counts()
    (lon, lat), most = counts.index[0], counts.iloc[0]
    if most < least:
        return None
    return (
        f"{most:,} of {len(calls):,} calls ({most / len(calls):.0%}) are on one spot, longitude {lon} and "
        f"latitude {lat}. If that is where addresses go that were not found, it will draw ambulances to it: "
        "geocode those calls again, or leave them out with calls.keep."
    )


def _repeated_calls(calls: pd.DataFrame) -> str | None:
    simultaneous = calls[calls["received_at"].duplicated(keep=False)]
    repeats = int(simultaneous.duplicated(["received_at", "lon", "lat"]).sum())
    if repeats < max(_LEAST_CALLS, _REPEATED_SHARE * len(calls)):
        return None
    return (
        f"{repeats:,} of {len(calls):,} calls have the time and place of another. If the export has a row "
        "for each unit, demand is overstated: set calls.columns.id to the column that they share."
    )


def _odd_responses(response_s: pd.Series) -> str | None:
    low_s, high_s = _USUAL_RESPONSE_S
    if len(response_s) < _LEAST_CALLS or low_s <= response_s.median() <= high_s:
        return None
    return (
        f"The median recorded response is {response_s.median() / 60:,.1f} min, which is implausible. Check "
        "calls.columns.received_at and on_scene_at, and that both are written in one time zone."
    )
