"""Warnings where `calls.keep` or the priorities contradict what units did, for `ems check` and `ems run`.

A message quotes only columns that the config uses, so it names units and never their types.
"""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import pyarrow as pa

from ems_features.ingest.parsing.values import position_in
from ems_features.ingest.settings import CallSettings
from ems_features.ingest.sources.calls import CallTables, count_left_out
from ems_features.recognise.priorities import Urgency
from ems_features.recognise.units import Jobs, jobs_of, sort_units
from pipelines.checks.plausibility import Concern

_LEAST_ROWS = 15
_NOTABLE_SHARE = 0.03
# Of two ambulances on one call, the second sometimes takes the patient.
_NOTABLE_SHARE_WITHOUT_IDS = 0.2
_FEW_PRIORITIES = 8
# Only the latest calls are compared. That is plenty for medians, and more would slow every nightly run.
_CALLS_COMPARED = 30_000
_KEEP_AMBULANCES = "Set calls.keep to the ambulances' unit types; `ems init` finds them from the records."


def unit_concerns(
    tables: CallTables,
    settings: CallSettings,
    files: Mapping[str, Path] | None = None,
    *,
    left_out: pd.DataFrame | None = None,
) -> list[Concern]:
    """Return the concerns about calls that were read from `files` with these settings.

    Given what `count_left_out` would return, the files are not read again.
    """
    responses = tables.unit_responses
    jobs = jobs_of(responses)
    ambulances, others = sort_units(responses["unit_id"], jobs)
    if left_out is None and settings.keep and not ambulances.empty:
        left_out = count_left_out(settings, files)
    has_ids = responses["unit_id"].notna().any()
    messages = {
        "not_ambulances": _others_first(responses, others, jobs)
        if has_ids
        else _carrier_later(responses, jobs),
        "work_left_out": _work_left_out(responses, ambulances, left_out),
        "priority_order": _wrong_order(tables, settings),
    }
    return [Concern(code, message) for code, message in messages.items() if message]


def _first_arrivals(responses: pd.DataFrame) -> pd.DataFrame:
    arrived = responses.dropna(subset="on_scene_at")
    return arrived.sort_values("on_scene_at", kind="stable").drop_duplicates("call_id")


def _others_first(responses: pd.DataFrame, others: pd.Index, jobs: Jobs) -> str | None:
    if others.empty:
        return None
    first = _first_arrivals(responses)
    stoppers = first.loc[first["unit_id"].isin(others), "unit_id"]
    if len(stoppers) < max(_LEAST_ROWS, _NOTABLE_SHARE * len(first)):
        return None
    recorded_s, ambulances_s = (
        (rows["on_scene_at"] - rows["received_at"]).dt.total_seconds().median()
        for rows in (first, _first_arrivals(responses[~responses["unit_id"].isin(others)]))
    )
    habit = "seldom have a job as long as a transport" if jobs.is_by_length else "seldom or never transport"
    return (
        f"Units that {habit}, such as {', '.join(stoppers.value_counts().index[:3])}, stop the clock on "
        f"{len(stoppers):,} of {len(first):,} calls ({len(stoppers) / len(first):.0%}), and their work is "
        f"simulated as ambulances'. The median response is {recorded_s:,.0f} s with them and "
        f"{ambulances_s:,.0f} s without. {_KEEP_AMBULANCES}"
    )


def _carrier_later(responses: pd.DataFrame, jobs: Jobs) -> str | None:
    """Without unit ids, first responders show as arrivals ahead of the unit that transports."""
    carried = _first_arrivals(responses[jobs.rows["has_transported"]]).set_index("call_id")["on_scene_at"]
    first = responses.groupby("call_id")["on_scene_at"].min()
    ahead = int((first[carried.index] < carried).sum())
    if ahead < max(_LEAST_ROWS, _NOTABLE_SHARE_WITHOUT_IDS * len(carried)):
        return None
    return (
        f"In {ahead:,} of {len(carried):,} transports ({ahead / len(carried):.0%}) another unit, such as a "
        f"fire engine, arrived first and stopped the clock. {_KEEP_AMBULANCES}"
    )


def _work_left_out(
    responses: pd.DataFrame, ambulances: pd.Index, left_out: pd.DataFrame | None
) -> str | None:
    if left_out is None:
        return None
    kept = int(responses["unit_id"].isin(ambulances).sum())
    by_column = left_out[left_out["unit_id"].isin(ambulances)].groupby("column")["rows"].sum()
    rows = int(by_column.sum())
    if rows < max(_LEAST_ROWS, _NOTABLE_SHARE * (rows + kept)):
        return None
    return (
        f"calls.keep leaves out {rows:,} responses of the ambulances that it keeps, "
        f"{rows / (rows + kept):.0%} of theirs, so the simulated fleet is less busy than the real one. "
        f"Remove {by_column.idxmax()!r} from calls.keep, unless those rows are not real work."
    )


def _wrong_order(tables: CallTables, settings: CallSettings) -> str | None:
    if not (settings.priorities or settings.critical):
        return None
    since = tables.calls["received_at"].iloc[-_CALLS_COMPARED:].min()
    urgency = Urgency(*(table[table["received_at"] >= since] for table in tables))
    codes = pa.array(list(urgency.calls), pa.string())
    # Unlisted codes rank last, and all critical codes rank alike.
    places = position_in(codes, settings.priorities)
    ranks = {
        "priorities": [place if place >= 0 else len(settings.priorities) for place in places],
        "critical": list(position_in(codes, settings.critical) < 0),
    }
    pairs = urgency.faster_pairs()
    for key, listed in ranks.items():
        rank = dict(zip(urgency.calls, listed, strict=True))
        wrong = [(faster, slower) for faster, slower in pairs if rank[faster] > rank[slower]]
        right = sum(rank[faster] < rank[slower] for faster, slower in pairs)
        # In a long scale, codes of one level stand in no real order.
        if wrong and (len(rank) <= _FEW_PRIORITIES or len(wrong) > right):
            faster, slower = wrong[0]
            return (
                f"calls.{key} makes {slower!r} more urgent than {faster!r}, but {faster!r} is answered "
                f"faster: {urgency.describe(faster)}, against {urgency.describe(slower)}. List the most "
                "urgent first in calls.priorities, and check calls.critical."
            )
    return None
