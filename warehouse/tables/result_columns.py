"""The columns that tables of results share: the policy, its response figures, and their intervals."""

from warehouse.schema import Column

POLICY = Column("policy", "VARCHAR", "The redeployment policy.")
FLEET_SIZE = Column(
    "fleet_size", "INTEGER", "The number of ambulances; under a roster, the most on duty.", minimum=1
)
TRAINED_POLICY = (POLICY.with_sources(["policies.policy"]), FLEET_SIZE.with_sources(["policies.fleet_size"]))
SIMULATED_POLICY = (
    POLICY.with_sources(["simulated_calls.policy"]),
    FLEET_SIZE.with_sources(["simulated_calls.fleet_size"]),
)


def with_interval(
    name: str,
    description: str,
    *,
    minimum: float | None = 0,
    maximum: float | None = None,
    nullable: bool = False,
    over: str = "days",
) -> tuple[Column, ...]:
    """A figure and the ends of its interval, named by `interval_names`."""
    _, low, high = interval_names(name)
    note = f"end of the 95 % interval of {name}, over {over}; NULL with only one day."
    return (
        Column(name, "DOUBLE", description, nullable=nullable, minimum=minimum, maximum=maximum),
        Column(low, "DOUBLE", f"The low {note}", nullable=True, minimum=minimum, maximum=maximum),
        Column(high, "DOUBLE", f"The high {note}", nullable=True, minimum=minimum, maximum=maximum),
    )


def interval_names(name: str) -> tuple[str, str, str]:
    """The unit stays last: `mean_response_s`, `mean_response_low_s`, `mean_response_high_s`."""
    stem, unit = (name.removesuffix("_s"), "_s") if name.endswith("_s") else (name, "")
    return name, f"{stem}_low{unit}", f"{stem}_high{unit}"


def level_columns(over: str) -> tuple[Column, ...]:
    """The three response figures, with intervals over days or windows."""
    return (
        *with_interval(
            "mean_response_s", "The mean time from a call's receipt to arrival at the door.", over=over
        ),
        *with_interval("p90_response_s", "The 90th percentile of that time.", over=over),
        *with_interval(
            "on_time_share", "The share of calls reached within the target.", maximum=1, over=over
        ),
    )


def change_columns(over: str) -> tuple[Column, ...]:
    """Their paired changes, with intervals that also cover the fitted inputs."""
    over += ", replications and the uncertain inputs"
    return (
        *with_interval(
            "mean_response_change_s",
            "The policy's mean response less the reference's.",
            minimum=None,
            over=over,
        ),
        Column(
            "mean_response_change_share", "DOUBLE", "That change over the reference's mean.", nullable=True
        ),
        *with_interval(
            "on_time_share_change", "The same for the share on time.", minimum=-1, maximum=1, over=over
        ),
        *with_interval("p90_response_change_s", "The same for the 90th percentile.", minimum=None, over=over),
    )


LEVEL_COLUMNS, CHANGE_COLUMNS = level_columns("days"), change_columns("days")
MEAN_RESPONSE, P90_RESPONSE, ON_TIME_SHARE = LEVEL_COLUMNS[:3], LEVEL_COLUMNS[3:6], LEVEL_COLUMNS[6:]
# The studies' changes, whose intervals are over days alone.
MEAN_RESPONSE_CHANGE = with_interval(
    "mean_response_change_s", "The mean response less the reference's, call by call.", minimum=None
)
ON_TIME_CHANGE = with_interval(
    "on_time_share_change", "The same for the share on time.", minimum=-1, maximum=1
)
CURVE_SCORES = (
    Column("mean_response_s", "DOUBLE", "The mean response on the training days.", minimum=0),
    Column("on_time_share", "DOUBLE", "The share of those calls reached in time.", minimum=0, maximum=1),
)
REFERENCE_COLUMNS = (
    Column(
        "reference",
        "VARCHAR",
        "Today's practice ('as_recorded' or 'current_plan'), 'best_simple' (the baseline or simple method "
        "with the best objective) or 'best_baseline' (by mean response). Those two are of this fleet size.",
    ),
    Column("reference_policy", "VARCHAR", "The policy that is the reference."),
    Column("reference_fleet_size", "INTEGER", "Its fleet; today's practice has only its own.", minimum=1),
)
KIND = Column("kind", "VARCHAR", "'baseline', 'simple', 'advanced', or 'today' for today's practice.")
OBJECTIVE = Column(
    "objective_s",
    "DOUBLE",
    "The mean response, or the share late times the target, by `policies.objective`; weighted by priority.",
    minimum=0,
)
RECOMMENDATION_COLUMNS = (
    Column(
        "training_objective_s", "DOUBLE", "The same cost on fresh draws from the training days.", minimum=0
    ),
    Column("training_rank", "INTEGER", "Its place by that at this fleet size; `random` is last.", minimum=1),
    Column("is_recommended", "BOOLEAN", "Whether that place is the first; the test days do not count."),
)

ARRAY_COLUMNS = (
    Column("parameter", "VARCHAR", "The array's name; 'none' for a policy that learns nothing.", sources=()),
    Column("shape", "VARCHAR", "Its dimensions, as a JSON list."),
    Column("weights", "DOUBLE[]", "Its numbers, row by row. Stations are in the order of `stations`."),
)
