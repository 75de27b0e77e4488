"""Unit records made by hand, or by units that take calls at random while on duty."""

import numpy as np
import pandas as pd

MONDAY = pd.Timestamp("2024-01-01", tz="UTC")
HOUR, DAY = 3600, 86_400
EVENTS = ["received", "dispatched", "en_route", "on_scene", "left_scene", "at_hospital", "available"]


def responses(rows):
    """Each row is a call, a unit, and the seconds of each event."""
    frame = pd.DataFrame(rows, columns=["call_id", "unit_id", *EVENTS])
    times = {f"{event}_at": MONDAY + pd.to_timedelta(frame.pop(event).astype(float), "s") for event in EVENTS}
    return frame.assign(**times, destination=None, unit_lon=np.nan, unit_lat=np.nan)


def worked(shifts, *, idle_h, seed=0):
    """`shifts` are (unit, start, end) in hours. A unit waits that long on average; a job takes an hour."""
    rng, rows = np.random.default_rng(seed), []
    for unit, start_h, end_h in shifts:
        at = (start_h + rng.exponential(idle_h)) * HOUR
        while at < end_h * HOUR:
            done = at + rng.gamma(6, 600)
            rows.append((f"C{len(rows)}", unit, at - 60, at, at + 30, at + 400, None, None, done))
            at = done + rng.exponential(idle_h) * HOUR
    return responses(rows).sort_values("received_at", ignore_index=True)


def daily(unit, start_h, hours, days):
    return [
        (unit, max(24 * day + start_h, 0), min(24 * day + start_h + hours, 24 * days))
        for day in range(-1, days)
    ]
