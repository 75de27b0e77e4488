"""Trained policies, and how they do on the test days."""

from warehouse.schema import Column, Table, columns_of, with_sources
from warehouse.tables.result_columns import (
    ARRAY_COLUMNS,
    CHANGE_COLUMNS,
    CURVE_SCORES,
    FLEET_SIZE,
    KIND,
    MEAN_RESPONSE,
    OBJECTIVE,
    ON_TIME_SHARE,
    P90_RESPONSE,
    POLICY,
    RECOMMENDATION_COLUMNS,
    REFERENCE_COLUMNS,
    SIMULATED_POLICY,
    TRAINED_POLICY,
    with_interval,
)
from warehouse.tables.sources import REPLAY, RESPONSES, SERVICE, SIMULATED_CASE, SPLIT, VARIED_RESPONSES

_CONFIGURED_POLICY = with_sources((POLICY, FLEET_SIZE), ())
_DAYS = SPLIT | {"evaluation_days.day"}
_LATE_FINISHES = columns_of("simulated_shifts", "policy", "late_finish_s")
_TIME_ON_CALLS = (
    SIMULATED_CASE
    | SPLIT
    | columns_of("simulated_calls", "replication", "busy_s")
    | columns_of("simulated_shifts", "policy", "starts_at", "ends_at")
)


POLICIES = Table(
    "policies",
    "What each policy learned from the training days: its plan, settings or weights, as named arrays.",
    columns=(*_CONFIGURED_POLICY, *ARRAY_COLUMNS),
    key=("policy", "fleet_size", "parameter"),
    sources=SERVICE,
)

STATION_PLANS = Table(
    "station_plans",
    "How many units each static policy bases at each station.",
    columns=(
        POLICY,
        FLEET_SIZE,
        Column("station_id", "VARCHAR", "The station.", sources=["stations.station_id"]),
        Column("units", "INTEGER", "The units whose home it is.", minimum=0, sources=SERVICE),
    ),
    key=("policy", "fleet_size", "station_id"),
)

_POST = (
    Column("station_id", "VARCHAR", "The station."),
    Column("station_name", "VARCHAR", "Its name.", sources=SERVICE | {"stations.name"}),
)

COMPLIANCE_TABLES = Table(
    "compliance_tables",
    "Where `compliance_table` wants the units, for each number available. Stations with none are left out.",
    columns=(
        FLEET_SIZE.with_sources(()),
        Column("available_units", "INTEGER", "The units at or heading for a station.", minimum=1, sources=()),
        *_POST,
        Column("units", "INTEGER", "How many of them belong at this station.", minimum=1),
        Column("is_added", "BOOLEAN", "Whether it has a unit more than with one fewer available."),
    ),
    key=("fleet_size", "available_units", "station_id"),
    sources=SERVICE,
)

PRIORITY_LISTS = Table(
    "priority_lists",
    "The list of `priority_list`: a free unit goes to the first station on it with fewer than `units`.",
    columns=(
        FLEET_SIZE.with_sources(()),
        Column("rank", "INTEGER", "The place in the list, from 1.", minimum=1, sources=()),
        *_POST,
        Column("units", "INTEGER", "The units at or heading for the station that fill this line.", minimum=1),
    ),
    key=("fleet_size", "rank"),
    sources=SERVICE,
)

RANKED_POSTS = Table(
    "ranked_posts",
    "The posts of each plan, table or list in order. A compliance table fills the first n with n units "
    "available, and a static plan with n on duty.",
    columns=(
        *_CONFIGURED_POLICY,
        Column("rank", "INTEGER", "The post's place in the order, from 1.", minimum=1, sources=()),
        *_POST,
        Column("units", "INTEGER", "The station's posts up to this rank.", minimum=1),
    ),
    key=("policy", "fleet_size", "rank"),
    sources=SERVICE,
)

TRAINING_SCORES = Table(
    "training_scores",
    "How each fitted policy does on the same fresh draws from the training days. The best is recommended.",
    columns=(POLICY, FLEET_SIZE, OBJECTIVE.with_sources(SERVICE)),
    key=("policy", "fleet_size"),
)

LEARNING_CURVES = Table(
    "learning_curves",
    "Each learned policy's score on the training days as it trained.",
    columns=(
        *_CONFIGURED_POLICY,
        Column("episode", "INTEGER", "The training steps taken at this fleet size.", minimum=0, sources=()),
        *CURVE_SCORES,
    ),
    key=("policy", "fleet_size", "episode"),
    sources=SERVICE,
)

SIMULATED_CALLS = Table(
    "simulated_calls",
    "Every call of the test days, as simulated under each policy and fleet size in each replication.",
    columns=(
        *TRAINED_POLICY,
        Column(
            "replication",
            "INTEGER",
            "From 0. All policies meet the same draws in one.",
            minimum=0,
            sources=(),
        ),
        Column("call_id", "VARCHAR", "The real call.", sources=["calls.call_id"]),
        Column("unit_id", "INTEGER", "The simulated unit that arrived, from 0.", minimum=0),
        Column(
            "hospital_id",
            "VARCHAR",
            "Where it took the patient, if anywhere.",
            nullable=True,
            sources=REPLAY | {"hospitals.hospital_id"},
        ),
        Column(
            "posted_station_id",
            "VARCHAR",
            "Where the unit went when done (home, if its shift was over); NULL if straight to another call.",
            nullable=True,
        ),
        Column("received_at", "TIMESTAMPTZ", "When the call was received.", sources=["calls.received_at"]),
        Column("dispatched_at", "TIMESTAMPTZ", "When the unit was sent."),
        Column("en_route_at", "TIMESTAMPTZ", "When it began to drive."),
        Column("on_scene_at", "TIMESTAMPTZ", "When it reached the door."),
        Column(
            "available_at", "TIMESTAMPTZ", "When it was done with the call, at the scene or the hospital."
        ),
        Column("response_s", "DOUBLE", "From receipt to the door.", minimum=0),
        Column("is_on_time", "BOOLEAN", "Whether that is within the target for the call's priority."),
        Column(
            "floor_s",
            "DOUBLE",
            "The response if its nearest station always had a unit.",
            minimum=0,
            sources=SERVICE,
        ),
        Column("busy_s", "DOUBLE", "The time that units spent on it, diverted ones included.", minimum=0),
        Column(
            "driven_m", "DOUBLE", "About how far they drove for it, after it, and on its moves.", minimum=0
        ),
        Column("moves", "INTEGER", "Moves of idle units between this call and the next.", minimum=0),
        Column("diversions", "INTEGER", "How often its unit was taken for a more urgent call.", minimum=0),
        Column(
            "priority_group",
            "VARCHAR",
            "The priority that it is reported under: its code, 'other' for a code that is unlisted or rare, "
            "or 'all' where calls have no priorities.",
            sources=["calls.priority", "calls.priority_rank"],
        ),
    ),
    key=("policy", "fleet_size", "replication", "call_id"),
    sources=REPLAY,
)

SIMULATED_MOVES = Table(
    "simulated_moves",
    "Where each unit starts the test days and every station it is given, in replication 0.",
    columns=(
        *TRAINED_POLICY,
        Column("move_number", "INTEGER", "The order of the decisions, from 0.", minimum=0),
        Column("unit_id", "INTEGER", "As in `simulated_calls`.", minimum=0),
        Column(
            "kind",
            "VARCHAR",
            "'start' (one for each unit), 'posting' of a free unit, 'move_up' of an idle one, or under a "
            "roster 'sign_on' and 'sign_off' (the drive home).",
        ),
        Column("decided_at", "TIMESTAMPTZ", "When it was sent; for a 'start', when the test days begin."),
        Column("station_id", "VARCHAR", "Where it was sent; for a 'start', its latest station."),
        Column(
            "arrives_at",
            "TIMESTAMPTZ",
            "When it is due there, unless sent elsewhere first. NULL for the 'start' of a unit that is off "
            "duty or on an earlier call.",
            nullable=True,
        ),
    ),
    key=("policy", "fleet_size", "move_number"),
    sources=REPLAY,
)

SIMULATED_SHIFTS = Table(
    "simulated_shifts",
    "Every shift of the test days and how late it finished; empty without a roster.",
    columns=(
        *TRAINED_POLICY,
        Column("replication", "INTEGER", "As in `simulated_calls`.", minimum=0),
        Column("unit_id", "INTEGER", "The simulated unit, from 0 in the roster's order.", minimum=0),
        Column("station_id", "VARCHAR", "Its home.", sources=["stations.station_id", "stations.name"]),
        Column("starts_at", "TIMESTAMPTZ", "When the shift is due to start.", sources=_DAYS),
        Column("ends_at", "TIMESTAMPTZ", "When it is due to end.", nullable=True, sources=_DAYS),
        Column(
            "late_finish_s",
            "DOUBLE",
            "From then until the unit was home; NULL if the replay ended first.",
            nullable=True,
            minimum=0,
            sources=REPLAY,
        ),
    ),
    key=("policy", "fleet_size", "replication", "unit_id", "starts_at"),
)

POLICY_COMPARISONS = Table(
    "policy_comparisons",
    "Each policy's difference from a reference, paired call by call. A negative time is a faster response.",
    columns=(
        *SIMULATED_POLICY,
        *with_sources(REFERENCE_COLUMNS, RESPONSES),
        *CHANGE_COLUMNS[:3],
        CHANGE_COLUMNS[3].with_sources(RESPONSES),
        *CHANGE_COLUMNS[4:],
    ),
    key=("policy", "fleet_size", "reference"),
    sources=VARIED_RESPONSES,
)


def _summarising(column: str, figure: tuple[Column, ...]) -> tuple[Column, ...]:
    """A figure computed from that column of `simulated_calls`, and its interval over days."""
    value, *ends = figure
    sources = SIMULATED_CASE | {f"simulated_calls.{column}"}
    return value.with_sources(sources), *with_sources(ends, sources | {"simulated_calls.received_at"})


POLICY_RESULTS = Table(
    "policy_results",
    "How each policy does on the test days at each fleet size, over all replications.",
    columns=(
        *SIMULATED_POLICY,
        Column(
            "is_baseline",
            "BOOLEAN",
            "Whether it is one of the published baselines.",
            sources=["simulated_calls.policy"],
        ),
        *_summarising("response_s", MEAN_RESPONSE),
        *_summarising("response_s", P90_RESPONSE),
        *_summarising("is_on_time", ON_TIME_SHARE),
        *_summarising("moves", with_interval("moves_per_call", "Moves of idle units per call.")),
        Column(
            "floor_response_s",
            "DOUBLE",
            "The mean if every nearest station always had a unit.",
            minimum=0,
            sources=SIMULATED_CASE | {"simulated_calls.floor_s"},
        ),
        Column(
            "utilisation",
            "DOUBLE",
            "Time on calls over time on duty; above 1 in a backlog.",
            minimum=0,
            sources=_TIME_ON_CALLS,
        ),
        Column(
            "driven_per_call_km",
            "DOUBLE",
            "About how far the fleet drives for each call.",
            minimum=0,
            sources=SIMULATED_CASE | {"simulated_calls.driven_m"},
        ),
        Column(
            "late_finish_share",
            "DOUBLE",
            "Shifts that finish over 15 minutes late.",
            nullable=True,
            maximum=1,
            sources=_LATE_FINISHES,
        ),
        Column(
            "mean_late_finish_s",
            "DOUBLE",
            "The mean overrun of all shifts.",
            nullable=True,
            minimum=0,
            sources=_LATE_FINISHES,
        ),
        KIND.with_sources(["simulated_calls.policy"]),
        OBJECTIVE.with_sources(RESPONSES),
        *RECOMMENDATION_COLUMNS,
    ),
    key=("policy", "fleet_size"),
    sources=["training_scores.*"],
)
