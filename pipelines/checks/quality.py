"""The checks on the data itself: rejected and unmatched rows, missing days, freshness and forecast drift."""

from datetime import timedelta
from functools import partial
from math import sqrt

import pandas as pd

from ems_features.local_time import day_start, wall_clock
from models.split import days_missing_calls, stray_calls
from pipelines.checks.check import Check, CheckContext, Finding
from pipelines.checks.plausibility import far_from_stations, is_over_share, missing_days, too_many_rejects
from warehouse.schema import Table
from warehouse.tables.demand import ARRIVAL_FORECASTS, EVALUATION_DAYS
from warehouse.tables.inputs import CALLS, GPS_FIXES, HOSPITALS, POIS, ROADS, STATIONS
from warehouse.tables.matching import MATCHED_FIXES
from warehouse.tables.network import CALL_STATIONS

_DRIFT_DAYS = 7
_DRIFT_SIGMAS = 3
_SPAN = ["day", "starts_at", "ends_at"]


_SOURCES = {GPS_FIXES: "gps"} | {table: table.name for table in (CALLS, ROADS, POIS, STATIONS, HOSPITALS)}
_TIMES = {CALLS: "received_at", GPS_FIXES: "recorded_at"}


def _rejected_share(source: str, context: CheckContext) -> Finding:
    limits = context.limits
    counts = context.store.query(
        """SELECT file, sum(rows_rejected)::BIGINT AS bad, sum(rows_read - rows_filtered)::BIGINT AS wanted
        FROM ingest_counts WHERE source = ? GROUP BY ROLLUP (file) ORDER BY file NULLS LAST""",
        [source],
    )
    is_over = is_over_share(counts, limits.max_rejected_share, limits.min_bad_rows)
    if not is_over.any():
        return Finding(
            True, f"{counts['bad'].iloc[-1]:,} of {counts['wanted'].iloc[-1]:,} rows are rejected."
        )
    file, bad, wanted = counts[is_over].iloc[0]
    [(reason, first_file, line)] = context.store.query(
        """SELECT reason, min(file), arg_min(line, (file, line)) FROM rejected_rows
        WHERE source = ? AND file = coalesce(?, file)
        GROUP BY reason ORDER BY count(*) DESC, reason LIMIT 1""",
        [source, None if pd.isna(file) else file],
    ).itertuples(index=False)
    where, first = source if pd.isna(file) else file, f"{first_file}, line {line}"
    return Finding(False, too_many_rejects(where, bad, wanted, reason=reason, first=first, limits=limits))


def _unmatched_share(context: CheckContext) -> Finding:
    """Checks each day as well as the total, since years of good traces would hide one bad night."""
    limits = context.limits
    counts = context.store.query(
        """SELECT batch, count(unmatched_reason) AS bad, count(*) AS wanted, min(recorded_at) AS since
        FROM matched_fixes WHERE unmatched_reason IS DISTINCT FROM 'off_map'
        GROUP BY ROLLUP (batch) ORDER BY batch DESC NULLS FIRST"""
    )
    is_over = is_over_share(counts, limits.max_unmatched_share, limits.min_bad_rows)
    batch, bad, on_map, since = counts.iloc[is_over.argmax()]
    when = "" if pd.isna(batch) else f" of {since.tz_convert(context.timezone):%Y-%m-%d}"
    found = f"{bad:,} of the {on_map:,} fixes on the map{when} are not matched to a road."
    if not is_over.any():
        return Finding(True, found)
    return Finding(
        False,
        f"{found} Check that gps.columns names the vehicle and the time, and that the roads connect; "
        f"or raise checks.max_unmatched_share from {limits.max_unmatched_share:g}.",
    )


def _missing_days(table: Table, time: str, context: CheckContext) -> Finding:
    # Every zone's offset is a whole number of quarter hours, and there are far fewer of those than rows.
    quarters = context.store.query(
        f"SELECT to_timestamp(epoch_ms({time}) // 900000 * 900) AS at, count(*) AS n FROM {table.name} "
        "GROUP BY ALL"
    )
    quarters = quarters[~stray_calls(quarters["at"])]
    counts = quarters["n"].groupby(wall_clock(quarters["at"], context.timezone).normalize()).sum()
    if concern := missing_days(counts, table.name):
        return Finding(False, concern.message)
    return Finding(True, f"{len(counts):,} days have rows, and none between is empty beyond chance.")


def _thin_days(context: CheckContext) -> Finding:
    """Checks the days after the evaluation's. The stage `evaluation_days` checks its own."""
    zone, chosen = context.timezone, context.store.read(EVALUATION_DAYS)
    received_at = context.store.read(
        CALLS, ["received_at"], where="received_at >= ?", values=[chosen["starts_at"].min()]
    )["received_at"]
    if not received_at.empty:
        received_at = received_at[~stray_calls(received_at)]
    # The last day may be cut short, and one without calls is missing.
    later = sorted(set(wall_clock(received_at[received_at >= chosen["ends_at"].max()], zone).date))[:-1]
    spans = [(day, day_start(day, zone), day_start(day + timedelta(1), zone)) for day in later]
    days = pd.DataFrame([*chosen[_SPAN].itertuples(index=False), *spans], columns=_SPAN)
    if thin := later and [day for day in days_missing_calls(received_at, days) if day in later]:
        return Finding(
            False,
            f"{len(thin)} of the days since the models were trained have far fewer calls than the others, "
            f"first {thin[0]}. If the export is incomplete there, supply those calls.",
        )
    return Finding(True, "No day since the evaluation's last has far fewer calls than the others.")


def _stations_near_calls(context: CheckContext) -> Finding:
    calls, stations = (context.store.read(table, ["lon", "lat"]) for table in (CALLS, STATIONS))
    concern = far_from_stations(calls, stations)
    return Finding(not concern, concern.message if concern else "Most calls have a station within reach.")


def _freshness(table: Table, time: str, context: CheckContext) -> Finding:
    max_age_h = context.limits.max_age_h
    if not max_age_h:
        return Finding(True, "Any age will do, as checks.max_age_h is 0.")
    # A mistyped date in the future must not pass for fresh data.
    latest = context.store.query(
        f"SELECT max({time}) AS at FROM {table.name} WHERE {time} <= ?", [context.now + timedelta(days=1)]
    )["at"].item()
    if pd.isna(latest):
        return Finding(False, f"Every row of {table.name} is dated in the future.")
    found = f"The latest row of {table.name} is of {latest.tz_convert(context.timezone):%Y-%m-%d %H:%M}"
    if context.now - latest <= timedelta(hours=max_age_h):
        return Finding(True, f"{found}.")
    return Finding(False, f"{found}, over {max_age_h:g} hours ago. For past data, set checks.max_age_h = 0.")


def _forecast_drift(context: CheckContext) -> Finding:
    # A mistyped year must not pass for the latest call.
    latest = context.store.query(
        """SELECT max(received_at) AS at FROM calls
        WHERE received_at <= (SELECT max(slot_start) FROM arrival_forecasts)"""
    )["at"].item()
    # The last day may be cut short.
    last_day = latest.tz_convert(context.timezone).date()
    span = [day_start(day, context.timezone) for day in (last_day - timedelta(_DRIFT_DAYS), last_day)]
    [(expected, calls)] = context.store.query(
        """WITH issued AS (
            SELECT slot_start, sum(expected_calls) AS expected FROM arrival_forecasts
            WHERE slot_start >= $1 AND slot_start < $2 GROUP BY slot_start, issued_at
            QUALIFY issued_at = max(issued_at) OVER (PARTITION BY slot_start))
        SELECT (SELECT coalesce(sum(expected), 0) FROM issued), count(*) FROM calls
        SEMI JOIN issued ON received_at >= slot_start AND received_at < slot_start + INTERVAL 30 MINUTES
        WHERE received_at >= $1""",
        span,
    ).itertuples(index=False)
    if not expected:
        return Finding(True, "No forecast was issued for the last week of calls.")
    found = f"In the week before {last_day}, {calls:,} calls came where {expected:,.0f} were forecast."
    allowed = max(context.limits.max_drift_share * expected, _DRIFT_SIGMAS * sqrt(expected))
    if abs(calls - expected) <= allowed:
        return Finding(True, found)
    return Finding(False, f"Forecast drift: {found} If no export is missing or doubled, retrain.")


QUALITY_CHECKS = (
    *(
        Check("rejected_share", table, "Few rows are rejected.", True, partial(_rejected_share, source))
        for table, source in _SOURCES.items()
    ),
    Check("unmatched_share", MATCHED_FIXES, "Few fixes on the map are unmatched.", True, _unmatched_share),
    *(
        Check(name, table, description, False, partial(evaluate, table, time))
        for name, description, evaluate in (
            ("missing_days", "No day between the first and the last is empty.", _missing_days),
            ("freshness", "The latest row is recent.", _freshness),
        )
        for table, time in _TIMES.items()
    ),
    Check("thin_days", EVALUATION_DAYS, "No later day has far fewer calls than usual.", False, _thin_days),
    Check(
        "stations_near_calls",
        CALL_STATIONS,
        "Most calls have a station within reach.",
        False,
        _stations_near_calls,
        depends_only_on_rows=True,
    ),
    Check(
        "forecast_drift", ARRIVAL_FORECASTS, "Recent calls are near the forecasts.", False, _forecast_drift
    ),
)
