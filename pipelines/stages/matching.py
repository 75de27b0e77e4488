"""The stage that map-matches the GPS traces, a local day at a time."""

from collections.abc import Collection, Mapping, Sequence
from datetime import date

import pandas as pd

from ems_features.local_time import day_span
from ems_features.matching.batches import TraceBatch, batches_of, gather_batches, match_batches
from ems_features.matching.records import Matches
from ems_features.matching.settings import MatchingSettings
from ems_features.matching.traces import SAMPLE_FIXES, Matcher, describe_outcomes
from pipelines.engine.stage import Frames, StageRun, stage
from pipelines.support.digests import value_digest
from warehouse.build import Patch
from warehouse.schema import Table
from warehouse.tables.inputs import FIX_DAYS, GPS_FIXES
from warehouse.tables.matching import MATCHED_BATCHES, MATCHED_DAYS, MATCHED_FIXES, MATCHED_PATHS
from warehouse.tables.network import ROAD_SEGMENTS

_FIX_COLUMNS = ("vehicle_id", "recorded_at", "lon", "lat", "speed_kmh", "heading_deg", "on_mission")
_BY_BATCH = (MATCHED_FIXES, MATCHED_PATHS, MATCHED_BATCHES)
_REASONS = """SELECT unmatched_reason, count(*) AS fixes FROM matched_fixes
    WHERE unmatched_reason IS NOT NULL GROUP BY ALL ORDER BY fixes DESC, unmatched_reason"""


@stage(
    group="roads",
    reads=[GPS_FIXES, FIX_DAYS, ROAD_SEGMENTS],
    writes=[MATCHED_FIXES, MATCHED_PATHS, MATCHED_DAYS, MATCHED_BATCHES],
    settings=lambda config: config.matching,
    is_incremental=True,
)
def matched_traces(run: StageRun, settings: MatchingSettings) -> Frames:
    """Match the new and changed days of GPS to the road segments."""
    days = run.read(FIX_DAYS, ["day", "fixes", "content_hash"])
    fix_count = int(days["fixes"].sum())
    basis = value_digest(run.recipe, run.content_hash(ROAD_SEGMENTS))
    of_day = {day: value_digest(basis, digest) for day, _, digest in days.itertuples(index=False)}
    of_batch = {
        batch: value_digest([of_day.get(side) for side in batch])
        for day in of_day
        for batch in batches_of(day)
    }
    stored = dict(run.read(MATCHED_BATCHES, ["batch", "fingerprint"]).itertuples(index=False))
    if outdated := {batch: new for batch, new in of_batch.items() if stored.get(batch.name) != new}:
        matcher = Matcher.build(run.read(ROAD_SEGMENTS), settings)
        matcher.require_overlap(_sample(run, fix_count))
        _match(run, matcher, outdated, of_day.keys(), stored.keys())
    if gone := sorted(stored.keys() - {batch.name for batch in of_batch}):
        run.save({table: _patch(table, [], gone) for table in _BY_BATCH})

    message, is_poor = describe_outcomes(fix_count, dict(run.query(_REASONS).itertuples(index=False)))
    (run.warn if is_poor else run.note)(message)
    matched = run.read(MATCHED_BATCHES).groupby("day")["matched"].sum()
    matched_days = days[["day", "fixes"]].assign(
        fingerprint=days["day"].map(of_day), matched_share=days["day"].map(matched) / days["fixes"]
    )
    return {MATCHED_DAYS: matched_days, **{table: _patch(table, [], []) for table in _BY_BATCH}}


def _sample(run: StageRun, fix_count: int) -> pd.DataFrame:
    """A sample of the fixes of all days, since a single day spent wholly off the map is no mistake."""
    where = "hash(vehicle_id, recorded_at) % ?::UBIGINT = 0"
    return run.read(GPS_FIXES, ["lon", "lat"], where=where, values=[1 + fix_count // SAMPLE_FIXES])


def _match(
    run: StageRun,
    matcher: Matcher,
    fingerprints: Mapping[TraceBatch, str],
    days: Collection[date],
    stored: Collection[str],
) -> None:
    """Match those batches, and save each day's as it finishes."""

    def read_day(day: date) -> pd.DataFrame:
        where = "recorded_at >= ? AND recorded_at < ?"
        return run.read(GPS_FIXES, _FIX_COLUMNS, where=where, values=day_span(day, run.timezone))

    progress, done = run.progress("Matching traces"), 0
    tasks = gather_batches(matcher, fingerprints.keys(), days, read_day, run.timezone)
    for result in run.workers.map(match_batches, tasks, matcher):
        found = {batch.name: matches for batch, matches in result.items() if matches}
        rows = {
            MATCHED_FIXES: [matches.fixes.assign(batch=name) for name, matches in found.items()],
            MATCHED_PATHS: [matches.paths.assign(batch=name) for name, matches in found.items()],
            MATCHED_BATCHES: [
                _batch_rows(batch, fingerprints[batch], matches, run.timezone)
                for batch, matches in result.items()
            ],
        }
        replaced = [batch.name for batch in result if batch.name in stored]
        run.save({table: _patch(table, frames, replaced) for table, frames in rows.items()})
        done += len(result)
        progress(done, len(fingerprints))


def _batch_rows(batch: TraceBatch, fingerprint: str, matches: Matches | None, timezone: str) -> pd.DataFrame:
    days = sorted({*batch})
    counts = [0] * len(days)
    if matches:
        times = matches.fixes.loc[matches.fixes["unmatched_reason"].isna(), "recorded_at"]
        counts = [times.between(*day_span(day, timezone), inclusive="left").sum() for day in days]
    return pd.DataFrame({"batch": batch.name, "day": days, "fingerprint": fingerprint, "matched": counts})


def _patch(table: Table, frames: Sequence[pd.DataFrame], replaced: Sequence[str]) -> Patch:
    rows = pd.concat(frames) if frames else pd.DataFrame(columns=table.column_names)
    return Patch(rows, f"batch IN ({', '.join('?' * len(replaced))})", replaced) if replaced else Patch(rows)
