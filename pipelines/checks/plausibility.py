"""Warnings about inputs that are implausible, incomplete or often rejected, for `ems check` and `ems run`."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtr

from ems_features.arrays import Floats
from ems_features.geo import distance_m
from ems_features.ingest.formats.batch import CUT_OFF
from ems_features.ingest.formats.files import delivered_name
from ems_features.ingest.settings import CallSettings
from ems_features.local_time import seconds_since, wall_clock
from ems_features.network.settings import TravelSettings
from models.split import days_missing_calls, stray_calls
from pipelines.config.sections import CheckSettings

# With this many calls due, a day without one comes by chance about once in a thousand.
_ROWS_OF_A_BUSY_DAY = 7
_DAYS_NAMED = 5
_LEAST_CALLS = 15
_CROWDED_SHARE = 0.05
_REPEATED_SHARE = 0.1
_USUAL_RESPONSE_S = (90, 3600)
_FAR_FROM_STATIONS_M = 30_000
_CALLS_MEASURED = 1000
_FILES_NAMED = 5

# For the test of whether calls are fewest at night.
_WINDOW_H = 5
_NIGHT_START = 2
_DAYTIME_STARTS = range(6, 22)
_QUIETER_THAN_NIGHT = 0.8
# At most this share of services whose calls have no daily rhythm at all get a false alarm.
_FALSE_ALARMS = 0.01
# A silence in which this many calls were due is a gap in the export, and says nothing about its hours.
_DUE_IN_A_GAP = 25
_STEP_S = 300
_HOURS = np.arange(24)


class Concern(NamedTuple):
    """A warning about an input, with a stable `code` for programs."""

    code: str
    message: str


def call_concerns(calls: pd.DataFrame, timezone: str, settings: CallSettings) -> list[Concern]:
    """Warnings about the calls' time zone, places, duplicates and response times."""
    messages = {
        "time_zone": misplaced_night(calls["received_at"], timezone, settings),
        "one_spot": _one_spot(calls),
        "repeated_calls": _repeated_calls(calls),
        "response_times": _odd_responses(calls["recorded_response_s"].dropna()),
    }
    return [Concern(code, message) for code, message in messages.items() if message]


def stray_dates(received_at: pd.Series, timezone: str) -> Concern | None:
    """A warning if some calls are dated weeks away from all the others."""
    strays = received_at[stray_calls(received_at)]
    if strays.empty:
        return None
    return Concern(
        "stray_dates",
        f"{len(strays):,} of the calls lie weeks from all the others, first "
        f"{strays.min().tz_convert(timezone):%Y-%m-%d}. If their dates are mistyped, correct them.",
    )


def mostly_withdrawn(files: pd.DataFrame) -> Concern | None:
    """A warning if a later export withdraws most of a file's calls. `files` is the table `call_files`.

    An export that spells its codes differently would otherwise pass for a correction.
    """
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
    """A warning if days that should be busy are empty. `counts` has the rows of each other local day."""
    if counts.empty or counts.median() < _ROWS_OF_A_BUSY_DAY:
        return None
    missing = pd.date_range(counts.index.min(), counts.index.max()).difference(counts.index)
    if missing.empty:
        return None
    latest = ", ".join(missing[-_DAYS_NAMED:].strftime("%Y-%m-%d"))
    days = f"{len(missing):,} days, the latest {latest}" if len(missing) > _DAYS_NAMED else latest
    return Concern("missing_days", f"Missing days: {table} has no rows on {days}.")


def thin_evaluation_days(received_at: pd.Series, days: pd.DataFrame) -> Concern | None:
    """Warn if any of `days`, which are rows like those of `evaluation_days`, has far too few calls."""
    if not (thin := days_missing_calls(received_at, days)):
        return None
    return Concern(
        "thin_days",
        f"{len(thin)} of the evaluation's days have far fewer calls than the others, first {thin[0]}. "
        "If the export is incomplete there, rates and response times will be too low: supply those "
        "calls, or move evaluation.last_day or shorten evaluation.train_days to leave the days out.",
    )


def calls_far_from_roads(off_road_m: Floats, travel: TravelSettings, *, tolerated: float = 0) -> str | None:
    """A warning without its full stop, if more than the `tolerated` share of calls is far from the roads."""
    far, calls = int((off_road_m > travel.max_off_road_m).sum()), len(off_road_m)
    if far <= tolerated * calls:
        return None
    return (
        f"{far:,} of {calls:,} calls are over {travel.max_off_road_m:,.0f} m from the connected roads. "
        f"They are kept, and reached at {travel.off_road_kmh:g} km/h in a straight line"
    )


def far_from_stations(calls: pd.DataFrame, stations: pd.DataFrame) -> Concern | None:
    """A warning if most calls are implausibly far from every station."""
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


def incomplete_files(counts: pd.DataFrame, rejected: pd.DataFrame) -> list[Concern]:
    """Warnings of empty or truncated files, from one input's `ingest_counts` and `rejected_rows`."""
    source, concerns = counts["source"].iloc[0], []
    # The user cannot mend a file that has since been overwritten, so those are left out.
    if empty := [name for name in counts.loc[counts["rows_read"] == 0, "file"] if _is_latest(name)]:
        message = (
            f"{source}: there are no rows in {_listed(empty)}. If there should be, export the data again; "
            "if not, remove the file."
        )
        concerns.append(Concern("empty_files", message))
    last_rows = rejected.loc[rejected["reason"] == CUT_OFF, ["file", "line"]].itertuples(index=False)
    if cut := [f"{name} (line {line:,})" for name, line in last_rows if _is_latest(name)]:
        message = (
            f"{source}: the last row is cut off in {_listed(cut)}, and was rejected. Later rows may be "
            "missing, so export or copy the data again."
        )
        concerns.append(Concern("cut_off_files", message))
    return concerns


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


def _is_latest(name: str) -> bool:
    return delivered_name(name) == name


def _listed(names: list[str]) -> str:
    earlier = len(names) - _FILES_NAMED
    return ", ".join(names[-_FILES_NAMED:]) + f" and {earlier:,} earlier files" * (earlier > 0)


def misplaced_night(received_at: pd.Series, timezone: str, settings: CallSettings) -> str | None:
    """A warning if some hours of the day or evening are quieter than the night, by more than chance.

    Calls are fewest in the small hours everywhere, so that means that their time zone is misread.
    """
    # Rows of one call that no id joins are not separate evidence.
    instants = pd.DatetimeIndex(received_at.drop_duplicates()).sort_values()
    if len(instants) < 2 * _DUE_IN_A_GAP:
        return None
    calls = np.bincount(wall_clock(instants, timezone).hour, minlength=24).astype(float)
    watched = _hours_watched(instants, timezone)
    starts = [start for start in _DAYTIME_STARTS if _is_quieter_than_night(calls, watched, start)]
    if not starts:
        return None
    rates = {start: _rate(calls, watched, _window(start)) for start in range(24)}
    start = min(rates, key=rates.__getitem__)
    if start not in _DAYTIME_STARTS:
        return None
    offset_h = instants[len(instants) // 2].tz_convert(timezone).utcoffset().total_seconds() / 3600
    return (
        f"Calls are fewest from {start:02}:00 to {(start + _WINDOW_H) % 24:02}:00 in {timezone}, at "
        f"{rates[start] / rates[_NIGHT_START]:.0%} of their rate in the small hours, so their time zone is "
        f"probably mislabelled. {_remedy(start, offset_h, settings)}"
    )


def _window(start: int) -> np.ndarray:
    return (_HOURS - start) % 24 < _WINDOW_H


def _rate(calls: Floats, watched: Floats, hours: np.ndarray) -> float:
    return float(calls[hours].sum() / watched[hours].sum()) if watched[hours].all() else np.inf


def _hours_watched(instants: pd.DatetimeIndex, timezone: str) -> Floats:
    """How many hours of each hour of the day the export covers, leaving out its gaps."""
    seconds = seconds_since(instants)
    waits = np.diff(seconds)
    # For random arrivals the mean wait is the median over ln 2; gaps would distort the mean itself.
    gaps = np.flatnonzero(waits > max(_DUE_IN_A_GAP * np.median(waits) / np.log(2), 3 * 3600))
    spans = zip(seconds[np.r_[0, gaps + 1]], seconds[np.r_[gaps, -1]], strict=True)
    steps = np.concatenate([np.arange(first, last, _STEP_S) for first, last in spans])
    hours = wall_clock(pd.to_datetime(steps.astype(np.int64), unit="s", utc=True), timezone).hour
    return np.bincount(hours, minlength=24) * _STEP_S / 3600


def _is_quieter_than_night(calls: Floats, watched: Floats, start: int) -> bool:
    """At equal rates, the calls of two windows are shared binomially, by how long each was watched."""
    day, night = _window(start) & ~_window(_NIGHT_START), _window(_NIGHT_START) & ~_window(start)
    if not watched[day | night].all():
        return False
    share = watched[day].sum() / watched[day | night].sum()
    chance = bdtr(int(calls[day].sum()), int(calls[day | night].sum()), share)
    is_marked = _rate(calls, watched, day) < _QUIETER_THAN_NIGHT * _rate(calls, watched, night)
    return bool(is_marked and chance < _FALSE_ALARMS / len(_DAYTIME_STARTS))


def _remedy(start: int, offset_h: float, settings: CallSettings) -> str:
    def hours_from_night(shift_h: float) -> float:
        return abs((start + shift_h - _NIGHT_START + 12) % 24 - 12)

    if settings.ignore_offsets or settings.timezone:
        return "Check timezone, and whether calls.timezone and calls.ignore_offsets are right."
    labelled = "If they are local times labelled as UTC, set calls.ignore_offsets = true."
    unlabelled = 'If they are UTC without a label, set calls.timezone = "UTC".'
    remedies = sorted([(hours_from_night(-offset_h), labelled), (hours_from_night(offset_h), unlabelled)])
    fitting = [remedy for hours, remedy in remedies if hours <= 3]
    return " ".join(fitting or ["Check timezone.", labelled, unlabelled])


def is_over_share(counts: pd.DataFrame, share: float, least_rows: int) -> pd.Series:
    """For each row of `counts`, whether `bad` is at least `least_rows` and over that share of `wanted`."""
    return (counts["bad"] >= least_rows) & (counts["bad"] > share * counts["wanted"])


def too_many_rejects(
    where: str, bad: int, wanted: int, *, reason: str, first: str, limits: CheckSettings
) -> str:
    """The message that blocks a run. `first` names the file and line of the first rejected row."""
    return (
        f"{bad:,} of {wanted:,} rows of {where} are rejected ({bad / wanted:.0%}), most often because "
        f"{reason} (first in {first}). Correct or remove the file, or raise checks.max_rejected_share from "
        f"{limits.max_rejected_share:g}."
    )


def some_rejects(counts: pd.DataFrame, rejected: pd.DataFrame) -> str:
    """The warning about rejected rows, from one input's `ingest_counts` and `rejected_rows`."""
    return (
        f"{counts['source'].iloc[0]}: {len(rejected):,} of {counts['rows_read'].sum():,} rows are in "
        f"rejected_rows, most often because {rejected['reason'].mode().iloc[0]}."
    )
