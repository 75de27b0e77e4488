"""Views for the usual questions. Hours and days are the region's, whatever the client's time zone."""

from typing import NamedTuple

from warehouse.schema import literal


class _View(NamedTuple):
    name: str
    description: str
    columns: dict[str, str]
    """Each one's description, in order."""
    query: str
    """`{zone}` stands for the region's time zone."""


_ZONE_AND_HOUR = {
    "zone_id": "The H3 cell of the calls.",
    "local_hour": "The hour of receipt on the region's clock, from 0 to 23.",
}
_SIMULATION = {"policy": "The redeployment policy.", "fleet_size": "The number of ambulances."}

_CALL_COMPLIANCE = _View(
    "call_compliance",
    "Each recorded call beside its target, for summing up compliance in any way.",
    {
        "call_id": "The call.",
        "received_at": "When it was received.",
        "local_day": "That date in the region.",
        **_ZONE_AND_HOUR,
        "priority": "The export's code.",
        "target_s": "The target for that priority, from `rules` in the config of the latest run.",
        "recorded_response_s": "From the call to the first arrival; NULL if none was recorded.",
        "is_on_time": "Whether that is within the target; NULL if no arrival was recorded.",
    },
    """
    WITH rules AS (
        SELECT json_extract_string(arg_max(config, snapshot), '$.rules.target_s')::DOUBLE AS usual_s,
            json_extract(arg_max(config, snapshot), '$.rules.targets_s')::MAP(VARCHAR, DOUBLE) AS own_s
        FROM runs
    )
    SELECT call_id, received_at, timezone({zone}, received_at)::DATE AS local_day, zone_id,
        hour(timezone({zone}, received_at)) AS local_hour, priority,
        coalesce(own_s[priority], usual_s) AS target_s, recorded_response_s,
        recorded_response_s <= coalesce(own_s[priority], usual_s) AS is_on_time
    FROM calls CROSS JOIN rules
    """,
)

_COMPLIANCE = _View(
    "compliance_by_zone_hour",
    "Recorded response against the target, by zone and hour of the day, over all days.",
    {
        **_ZONE_AND_HOUR,
        "calls": "The calls received.",
        "timed_calls": "Those with a recorded arrival. Only they count in the other figures.",
        "on_time_calls": "Those reached within the target for their priority.",
        "on_time_share": "on_time_calls over timed_calls; NULL if none was timed.",
        "mean_response_s": "The mean recorded response.",
        "p90_response_s": "Its 90th percentile.",
    },
    """
    SELECT zone_id, local_hour, count(*) AS calls, count(recorded_response_s) AS timed_calls,
        count(*) FILTER (is_on_time) AS on_time_calls, avg(is_on_time::INTEGER) AS on_time_share,
        avg(recorded_response_s) AS mean_response_s, quantile_cont(recorded_response_s, 0.9) AS p90_response_s
    FROM call_compliance GROUP BY zone_id, local_hour ORDER BY zone_id, local_hour
    """,
)

_SIMULATED_COMPLIANCE = _View(
    "simulated_compliance_by_zone_hour",
    "Simulated response against the target under each policy, by zone and hour, over the test days.",
    {
        **_SIMULATION,
        **_ZONE_AND_HOUR,
        "zone_id": "The H3 cell of the calls; NULL for generated calls, whose places are not stored.",
        "calls": "The calls, each counted once whatever the number of replications.",
        "on_time_share": "The share reached within the target, over all replications.",
        "mean_response_s": "The mean response, over all replications.",
        "p90_response_s": "Its 90th percentile.",
    },
    """
    SELECT policy, fleet_size, zone_id, hour(timezone({zone}, simulated.received_at)) AS local_hour,
        count(DISTINCT call_id) AS calls, avg(is_on_time::INTEGER) AS on_time_share,
        avg(response_s) AS mean_response_s, quantile_cont(response_s, 0.9) AS p90_response_s
    FROM simulated_calls AS simulated LEFT JOIN calls USING (call_id)
    GROUP BY 1, 2, 3, 4 ORDER BY 1, 2, 3, 4
    """,
)

# Instants are subtracted as epochs: an interval's days would be counted in the client's zone.
_UTILISATION = _View(
    "unit_utilisation",
    "The recorded time that each unit spent on calls, for each day on which it had one.",
    {
        "unit_id": "The unit, as the export names it.",
        "local_day": "The date in the region.",
        "responses": "The times it was sent that day.",
        "untimed_responses": "Those that lack a dispatch or a later release, and so add nothing to busy_s.",
        "busy_s": "From dispatch until free. Overlaps count once, and time after midnight on the next day.",
        "busy_share": "busy_s over the whole day. The records do not say when a unit was on duty.",
    },
    """
    WITH sent AS (
        SELECT unit_id, timezone({zone}, coalesce(dispatched_at, received_at))::DATE AS local_day,
            count(*) AS responses,
            count(*) FILTER ((available_at >= dispatched_at) IS NOT TRUE) AS untimed_responses
        FROM unit_responses WHERE unit_id IS NOT NULL GROUP BY 1, 2
    ), spells AS (
        SELECT unit_id, available_at AS ends_at, greatest(dispatched_at, max(available_at) OVER (
            PARTITION BY unit_id ORDER BY dispatched_at, available_at
            ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
        )) AS starts_at
        FROM unit_responses WHERE unit_id IS NOT NULL AND available_at >= dispatched_at
    ), spell_days AS (
        SELECT unit_id, epoch(starts_at) AS start_s, epoch(ends_at) AS end_s, unnest(generate_series(
            timezone({zone}, starts_at)::DATE - 1, timezone({zone}, ends_at)::DATE, INTERVAL 1 DAY
        )) AS midnight
        FROM spells
    ), pieces AS (
        SELECT *, epoch(timezone({zone}, midnight)) AS day_start_s,
            epoch(timezone({zone}, midnight + INTERVAL 1 DAY)) AS day_end_s
        FROM spell_days
    ), busy AS (
        SELECT unit_id, midnight::DATE AS local_day, max(day_end_s - day_start_s) AS day_s,
            sum(least(end_s, day_end_s) - greatest(start_s, day_start_s)) AS busy_s
        FROM pieces WHERE least(end_s, day_end_s) > greatest(start_s, day_start_s) GROUP BY 1, 2
    )
    SELECT unit_id, local_day, coalesce(responses, 0) AS responses,
        coalesce(untimed_responses, 0) AS untimed_responses, coalesce(busy.busy_s, 0) AS busy_s,
        coalesce(busy.busy_s / day_s, 0) AS busy_share
    FROM sent FULL JOIN busy USING (unit_id, local_day) ORDER BY 1, 2
    """,
)

_SIMULATED_UTILISATION = _View(
    "simulated_unit_utilisation",
    "Each simulated unit's load over the test days, as the mean of the replications.",
    {
        **_SIMULATION,
        "unit_id": "The simulated unit, from 0.",
        "calls": "The calls that it reached.",
        "busy_s": "From dispatch until done with them, but not as a second unit or until diverted.",
        "on_duty_s": "Its shifts within the test days; without a roster, all of them.",
        "utilisation": "busy_s over on_duty_s; above 1 in a backlog.",
    },
    """
    WITH test AS (
        SELECT epoch(min(starts_at)) AS start_s, epoch(max(ends_at)) AS end_s
        FROM evaluation_days WHERE role = 'test'
            -- The split may have moved since the simulation.
            AND NOT EXISTS (FROM table_versions WHERE stage = 'simulated_calls' AND is_stale AND NOT is_held)
    ), fleets AS (
        SELECT policy, fleet_size, max(replication) + 1 AS replications FROM simulated_calls GROUP BY 1, 2
    ), duty AS (
        SELECT policy, fleet_size, unit_id,
            sum(least(epoch(ends_at), end_s) - greatest(epoch(starts_at), start_s)) AS on_duty_s
        FROM simulated_shifts CROSS JOIN test WHERE replication = 0 GROUP BY 1, 2, 3
        UNION ALL
        SELECT policy, fleet_size, unnest(range(fleet_size))::INTEGER, end_s - start_s
        FROM fleets CROSS JOIN test WHERE NOT EXISTS (FROM simulated_shifts)
    ), loads AS (
        SELECT policy, fleet_size, unit_id, count(*) AS calls,
            sum(epoch(available_at) - epoch(dispatched_at)) AS busy_s
        FROM simulated_calls GROUP BY 1, 2, 3
    )
    SELECT policy, fleet_size, unit_id, coalesce(loads.calls, 0) / replications AS calls,
        coalesce(loads.busy_s, 0) / replications AS busy_s, coalesce(duty.on_duty_s, 0) AS on_duty_s,
        coalesce(loads.busy_s, 0) / replications / nullif(duty.on_duty_s, 0) AS utilisation
    FROM duty FULL JOIN loads USING (policy, fleet_size, unit_id) JOIN fleets USING (policy, fleet_size)
    ORDER BY 1, 2, 3
    """,
)

_SLOWEST_ROADS = _View(
    "slowest_roads",
    "The roads driven on missions, slowest first in each period. Only their segments with traces count.",
    {
        "road_id": "The source road; both directions together.",
        "road_class": "Its class.",
        "period": "The part of the week, as in road_speeds.",
        "speed_kmh": "The length of those segments over their expected time, waits included.",
        "class_speed_kmh": "The speed that would be assumed without traces.",
        "observed_m": "The length of those segments, each direction counted.",
        "observations": "The passes over them, added up. With few, speed_kmh is mostly the model's.",
    },
    """
    SELECT road_id, road_class, period, sum(length_m) / sum(length_m / speeds.speed_kmh) AS speed_kmh,
        class_speed_kmh, sum(length_m) AS observed_m, sum(speeds.observations)::BIGINT AS observations
    FROM road_speeds AS speeds JOIN road_segments USING (segment_id)
    WHERE speeds.observations > 0 AND length_m > 0
    GROUP BY road_id, road_class, period, class_speed_kmh ORDER BY 3, 4, 1
    """,
)

_VIEWS = (
    _CALL_COMPLIANCE,
    _COMPLIANCE,
    _SIMULATED_COMPLIANCE,
    _UTILISATION,
    _SIMULATED_UTILISATION,
    _SLOWEST_ROADS,
)


def statements(timezone: str) -> list[str]:
    """SQL that creates or replaces the views, for a region in that time zone."""
    return [statement for view in _VIEWS for statement in _statements_of(view, timezone)]


def _statements_of(view: _View, timezone: str) -> list[str]:
    return [
        f"CREATE OR REPLACE VIEW {view.name} AS {view.query.format(zone=literal(timezone))}",
        f"COMMENT ON VIEW {view.name} IS {literal(view.description)}",
        *(f"COMMENT ON COLUMN {view.name}.{name} IS {literal(text)}" for name, text in view.columns.items()),
    ]
