"""The two tables that every study with a learner keeps beside its results."""

from warehouse.schema import Column, Table
from warehouse.tables.result_columns import ARRAY_COLUMNS


def weights_table(study: str, *labels: Column) -> Table:
    """The table of a study's learned parameters. `labels` say which learner a row belongs to."""
    return Table(
        f"study_{study}_weights",
        f"What each learner of the study `{study}` learned from the training days, as named arrays.",
        columns=(*labels, *ARRAY_COLUMNS),
        key=(*(label.name for label in labels), "parameter"),
    )


def curves_table(study: str, *labels: Column, scores: tuple[Column, ...]) -> Table:
    """The table of a study's learning curves, with these `scores` for each episode."""
    return Table(
        f"study_{study}_curves",
        f"The score of each learner of the study `{study}` on the training days, as it trained.",
        columns=(*labels, Column("episode", "INTEGER", "The episodes trained so far.", minimum=0), *scores),
        key=(*(label.name for label in labels), "episode"),
    )
