"""The call generators, scored against the test days."""

from warehouse.schema import Column, Table
from warehouse.tables.result_columns import with_interval


def _score(name: str, description: str, minimum: float | None = -1) -> tuple[Column, ...]:
    return with_interval(name, description, minimum=minimum, maximum=1, nullable=True)


STUDY_GENERATORS = Table(
    "study_generators",
    "Each call generator, fitted on the training days, against the test days. NULL where nothing varies.",
    columns=(
        Column("generator", "VARCHAR", "The generator, or 'training_days' for those days as they were."),
        Column("calls_per_day", "DOUBLE", "The calls that it generates on a mean day.", minimum=0),
        Column("recorded_calls_per_day", "DOUBLE", "The calls of a mean test day.", minimum=0),
        *_score("profile_r2", "R² of the mean calls in each half hour of the day.", None),
        *_score("profile_correlation", "Pearson's correlation of the same."),
        *_score("zone_correlation", "Pearson's correlation of the zones' shares of the calls."),
        *_score("misplaced_share", "The share of its calls that must change zone for those to agree.", 0),
        *_score("response_r2", "R² of the mean response by hour, for a generator that gives one.", None),
        *_score("response_correlation", "Pearson's correlation of the same."),
    ),
    key=("generator",),
)
