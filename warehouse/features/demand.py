"""Recent demand, from histories that hold only the half hours with calls.

Windows end at the *frontier*, the end of the latest half hour known, which only ever moves forward. So each
change to a count is inside a window for one stretch of time: from when it is known and the frontier has
reached it, until the frontier is a window past it. A running sum of those steps gives the window at any time,
however late the change came. Summing coverage the same way tells whether the window is whole.
"""

from typing import NamedTuple

from warehouse.features.view import HOUR_US, SLOT_US, Entity, FeatureView, Lookup
from warehouse.tables.features import DEMAND_HISTORY

_IS_KNOWN_IN_TIME = "epoch_us(known_at) <= (SELECT max(instant) FROM asked)"


class Window(NamedTuple):
    """A rolling count of calls over that many half hours."""

    name: str
    slots: int
    lasts_h: float
    """How long it is served after it was due, if no later half hour is known."""


# A day's count outlasts a day, so that it is served until the next night's export is in.
WINDOWS = (
    Window("calls_30min", 1, lasts_h=0.5),
    Window("calls_3h", 6, lasts_h=3),
    Window("calls_24h", 48, lasts_h=48),
    Window("calls_7d", 336, lasts_h=168),
)


def demand_view(entity: Entity) -> FeatureView:
    """The view of recent and total calls, for zones or stations."""
    is_counted = "counted.is_counted AND region.since IS NOT NULL"
    features = {
        name: f"""CASE WHEN counted.is_counted AND region.{name} = {slots}
            AND asked.instant < region.due + {round(lasts_h * HOUR_US)} THEN coalesce(own.{name}, 0) END"""
        for name, slots, lasts_h in WINDOWS
    }
    return FeatureView(
        entity,
        "demand",
        DEMAND_HISTORY,
        features | {"calls_to_date": f"CASE WHEN {is_counted} THEN coalesce(own.total, 0) END"},
        event_at=f"CASE WHEN {is_counted} THEN make_timestamptz(region.ends) END",
        known_at=f"""CASE WHEN {is_counted}
            THEN make_timestamptz(greatest(region.since, own.since, counted.since)) END""",
        lookups=(
            Lookup("region", "FROM region", on={}),
            Lookup(
                "counted",
                f"""SELECT entity_id, is_counted, epoch_us(known_at) AS since FROM demand_entities
                WHERE entity = '{entity}'""",
                on={"entity_id": "asked.key"},
            ),
            Lookup("own", _running_windows("call_changes"), on={"key": "asked.key"}),
        ),
        subqueries=(*_region(), _call_changes(entity)),
    )


def counts_known_by(instant: str) -> str:
    """Rows of `entity, entity_id, slot_start, calls` as they were known then, zeros included."""
    return f"""
        WITH counts AS (
            SELECT entity, entity_id, slot_start, arg_max(calls, known_at) AS calls FROM demand_history
            WHERE known_at <= {instant} GROUP BY ALL),
        entities AS (
            SELECT entity, entity_id FROM demand_entities
            WHERE known_at <= {instant} GROUP BY ALL HAVING arg_max(is_counted, known_at)),
        slots AS (({covered_by(instant)}) UNION SELECT slot_start FROM counts WHERE calls > 0)
        SELECT entity, entity_id, slot_start, coalesce(calls, 0) AS calls
        FROM entities CROSS JOIN slots LEFT JOIN counts USING (entity, entity_id, slot_start)"""


def covered_by(instant: str) -> str:
    """The `slot_start` of each half hour that was known then to be covered."""
    return f"""SELECT slot_start FROM demand_coverage
        WHERE known_at <= {instant} GROUP BY slot_start HAVING arg_max(is_covered, known_at)"""


def _call_changes(entity: Entity) -> str:
    return f"""call_changes AS (
        SELECT entity_id AS key, epoch_us(slot_start) + {SLOT_US} AS ends, epoch_us(known_at) AS known,
            calls - lag(calls, 1, 0) OVER (PARTITION BY entity_id, slot_start ORDER BY known_at) AS change
        FROM demand_history WHERE entity = '{entity}' AND entity_id IN (SELECT key FROM asked)
            AND {_IS_KNOWN_IN_TIME})"""


def _region() -> tuple[str, ...]:
    """Ends in `region`: from each `since` on, the frontier and how many slots of each window are covered."""
    return (
        f"""coverage_changes AS (
            SELECT 0 AS key, epoch_us(slot_start) + {SLOT_US} AS ends, epoch_us(known_at) AS known,
                epoch_us(due_at) AS due, is_covered::INTEGER
                    - lag(is_covered::INTEGER, 1, 0) OVER (PARTITION BY slot_start ORDER BY known_at)
                AS change
            FROM demand_coverage WHERE {_IS_KNOWN_IN_TIME})""",
        """frontier AS MATERIALIZED (
            SELECT * FROM (
                SELECT known AS since, max(ends) AS ends, arg_max(due, ends) AS due FROM coverage_changes
                WHERE change > 0 GROUP BY known)
            QUALIFY ends > coalesce(
                max(ends) OVER (ORDER BY since ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING), 0))""",
        f"""region AS (
            SELECT covered.*, frontier.ends, frontier.due
            FROM ({_running_windows("coverage_changes")}) AS covered
            ASOF JOIN frontier ON covered.since >= frontier.since)""",
    )


def _running_windows(changes: str) -> str:
    """For each `key`, from each `since` on: the sum of the changes in each window, and their `total`."""
    sums = ", ".join(
        f"(sum(sum(CASE past WHEN 0 THEN change WHEN {slots} THEN -change ELSE 0 END)::BIGINT) OVER so_far)"
        f"::INTEGER AS {name}"
        for name, slots in (*((window.name, window.slots) for window in WINDOWS), ("total", -1))
    )
    return f"""
        SELECT key, since, {sums} FROM (
            SELECT key, past, change, greatest(known, frontier.since) AS since
            FROM (SELECT *, ends + past::BIGINT * {SLOT_US} AS reached
                FROM {changes}, unnest({[0, *(window.slots for window in WINDOWS)]}) AS steps(past)) AS step
            ASOF JOIN frontier ON step.reached <= frontier.ends)
        GROUP BY key, since WINDOW so_far AS (PARTITION BY key ORDER BY since ROWS UNBOUNDED PRECEDING)"""
