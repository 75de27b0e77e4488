"""What every input stage reports about its rows, in two shared tables and in the run's summary."""

from typing import Any

import pandas as pd

from ems_features.ingest.sources.ledger import Ingested
from pipelines.checks.plausibility import incomplete_files, some_rejects
from pipelines.engine.stage import StageRun
from warehouse.schema import Table
from warehouse.tables.inputs import INGEST_COUNTS, REJECTED_ROWS

INGEST_TABLES = (INGEST_COUNTS, REJECTED_ROWS)


def report_ingest(run: StageRun, result: Ingested[Any]) -> dict[Table, pd.DataFrame]:
    """Tell the user of rejects and assumptions, and return the rows of the two shared tables."""
    counts, rejected = result.counts, result.rejected
    source = counts["source"].iloc[0]
    for concern in incomplete_files(counts, rejected):
        run.warn(concern.message)
    if len(rejected):
        run.warn(some_rejects(counts, rejected))
    if removed := [file.name for file in run.files if file.is_removed]:
        run.warn(
            f"{source}: {len(removed):,} removed or overwritten files, such as {removed[0]}, are read from "
            "the store's own copies. `ems store forget` drops one."
        )
    noted = counts.dropna(subset="notes")
    if len(noted):
        others = f" ingest_counts has notes on {len(noted) - 1} more files." if len(noted) > 1 else ""
        run.note(f"{source}: in {noted['file'].iloc[0]}, {noted['notes'].iloc[0]}.{others}")
    return {INGEST_COUNTS: counts, REJECTED_ROWS: rejected}
