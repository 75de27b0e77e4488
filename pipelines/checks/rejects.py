"""The limit on the share of rejected rows, and the messages about them."""

import pandas as pd

from pipelines.config.sections import CheckSettings


def is_over_share(counts: pd.DataFrame, share: float, least_rows: int) -> pd.Series:
    """For each row of `counts`, whether `bad` is at least `least_rows` and over that share of `wanted`."""
    return (counts["bad"] >= least_rows) & (counts["bad"] > share * counts["wanted"])


def too_many_rejects(
    where: str, bad: int, wanted: int, *, reason: str, first: str, limits: CheckSettings
) -> str:
    """The message that blocks a run. `first` names the file and line of the first rejected row."""
    return (
        f"{bad:,} of {wanted:,} rows of {where} are rejected ({bad / wanted:.0%}), most often because "
        f"{reason} (first in {first}). Correct or remove the file, or raise checks.max_rejected_share from "
        f"{limits.max_rejected_share:g}."
    )


def some_rejects(counts: pd.DataFrame, rejected: pd.DataFrame) -> str:
    """The warning about rejected rows, from one input's `ingest_counts` and `rejected_rows`."""
    return (
        f"{counts['source'].iloc[0]}: {len(rejected):,} of {counts['rows_read'].sum():,} rows are in "
        f"rejected_rows, most often because {rejected['reason'].mode().iloc[0]}."
    )
