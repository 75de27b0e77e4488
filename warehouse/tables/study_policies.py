"""The experiments of the redeployment papers, all scored on the test days."""

from warehouse.schema import Column, Table
from warehouse.tables.result_columns import (
    FLEET_SIZE,
    MEAN_RESPONSE,
    MEAN_RESPONSE_CHANGE,
    ON_TIME_CHANGE,
    ON_TIME_SHARE,
    POLICY,
    with_interval,
)

_IS_REFERENCE = Column("is_reference", "BOOLEAN", "Whether changes are measured from this row.")
_FIGURES = (*MEAN_RESPONSE, *ON_TIME_SHARE, *MEAN_RESPONSE_CHANGE, *ON_TIME_CHANGE)


def _study(
    name: str, description: str, *labels: Column, extras: tuple[Column, ...] = (_IS_REFERENCE,)
) -> Table:
    key = tuple(label.name for label in labels)
    return Table(f"study_{name}", description, columns=(*labels, *extras, *_FIGURES), key=key)


STUDY_CONVERGENCE = _study(
    "convergence",
    "Each network at each checkpoint of its training. The reference is the last checkpoint of the same run.",
    POLICY,
    FLEET_SIZE,
    Column("seed", "BIGINT", "The seed of the training.", minimum=0),
    Column("episode", "INTEGER", "The training steps taken.", minimum=0),
    extras=(
        _IS_REFERENCE,
        Column("training_response_s", "DOUBLE", "The mean response on the training days.", minimum=0),
    ),
)

STUDY_SHALLOW_MODELS = _study(
    "shallow_models",
    "Shallow models trained in place of the score network, which is the reference.",
    FLEET_SIZE,
    Column("model", "VARCHAR", "'deep', 'ridge', 'lasso' or 'logistic'."),
    Column("penalty", "DOUBLE", "The weight of the penalty, per decision.", minimum=0),
)

STUDY_FACTORS = _study(
    "factors",
    "The score network trained on each subset of its four factors. The reference has all four.",
    FLEET_SIZE,
    Column("factors", "VARCHAR", "Those of demand, units, drive and returns that it sees, joined by '+'."),
)

STUDY_HORIZON = _study(
    "horizon",
    "The score network trained with each m and k. The reference has those of the config.",
    FLEET_SIZE,
    Column("future_slots", "INTEGER", "m: the half hours of expected calls that it sees.", minimum=1),
    Column("transporting_units", "INTEGER", "k: the transporting units that it sees.", minimum=1),
)

STUDY_REWARD = _study(
    "reward",
    "The score network trained for each reward. The reference is trained for policies.objective.",
    FLEET_SIZE,
    Column("reward", "VARCHAR", "'objective', 'on_time_count' (Ji) or 'three_terms' (Tluli)."),
    Column("drive_weight", "DOUBLE", "The cost of a minute's drive to a station.", minimum=0),
    extras=(
        _IS_REFERENCE,
        Column("driven_per_call_km", "DOUBLE", "About how far the fleet drives for each call.", minimum=0),
    ),
)

STUDY_LOAD = _study(
    "load",
    "Each hour of the day. The reference is the floor, at which every nearest station always has a unit.",
    POLICY,
    FLEET_SIZE,
    Column("hour", "INTEGER", "The local hour of the calls' receipt.", minimum=0, maximum=23),
    extras=(
        Column("calls_per_hour", "DOUBLE", "The calls in that hour of a mean test day.", minimum=0),
        Column("response_ratio", "DOUBLE", "The mean response over the floor's.", nullable=True, minimum=0),
        Column("on_time_ratio", "DOUBLE", "The share on time over the floor's.", nullable=True, minimum=0),
    ),
)

STUDY_TRAVEL_NOISE = _study(
    "travel_noise",
    "Policies that are told wrong travel times. The reference is the same policy, told the true ones.",
    POLICY,
    FLEET_SIZE,
    Column("error_rate", "DOUBLE", "The error's standard deviation over the true time.", minimum=0),
)

STUDY_FLEET_TRANSFER = _study(
    "fleet_transfer",
    "Networks used at other fleet sizes. The reference is the same policy, trained for the size in use.",
    POLICY,
    FLEET_SIZE,
    Column("trained_size", "INTEGER", "The fleet size that it was trained for.", minimum=1),
)

STUDY_CREW_COMPLIANCE = _study(
    "crew_compliance",
    "Policies whose crews stray or set off late. The reference is the same policy, always obeyed.",
    POLICY,
    FLEET_SIZE,
    Column("disobey_chance", "DOUBLE", "The chance of a drive to a random station.", minimum=0, maximum=1),
    Column("delay_chance", "DOUBLE", "The chance that a crew sets off late.", minimum=0, maximum=1),
)

STUDY_RESILIENCE = Table(
    "study_resilience",
    "The service without each station and its units. Figures are NULL where no unit would be left on duty.",
    columns=(
        POLICY,
        FLEET_SIZE,
        Column("station_id", "VARCHAR", "The station that is lost."),
        Column("station_name", "VARCHAR", "Its name."),
        Column(
            "units_lost",
            "INTEGER",
            "The units based or starting there; on a roster, the most at once.",
            minimum=0,
        ),
        *with_interval("mean_response_s", "The mean response without them.", nullable=True),
        *with_interval(
            "mean_response_change_s",
            "Its rise over the whole service's, call by call.",
            minimum=None,
            nullable=True,
        ),
        *with_interval(
            "on_time_share_change", "The same for the share on time.", minimum=-1, maximum=1, nullable=True
        ),
        *with_interval(
            "closure_change_s",
            "The rise in mean response if the station closes but its units move to the nearest with room.",
            minimum=None,
            nullable=True,
        ),
    ),
    key=("policy", "fleet_size", "station_id"),
)
