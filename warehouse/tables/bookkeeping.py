"""What the store records about itself."""

from warehouse.schema import Column, Table

_STAGE = Column("stage", "VARCHAR", "The step of the pipeline.")

STORE_FORMAT = Table(
    "store_format",
    "The version of this store's layout, in one row.",
    columns=(Column("version", "INTEGER", "Raised whenever an older store needs migrating."),),
    key=("version",),
)

TABLE_VERSIONS = Table(
    "table_versions",
    "Each table that has been built, and whether it is up to date.",
    columns=(
        Column("table_name", "VARCHAR", "The table."),
        _STAGE,
        Column("row_count", "BIGINT", "The rows that the stage wrote.", minimum=0),
        Column("content_hash", "VARCHAR", "A digest of those rows."),
        Column("fingerprint", "VARCHAR", "A digest of the inputs, settings and code that they came from."),
        Column("is_stale", "BOOLEAN", "Whether any of those had changed when this snapshot was published."),
        Column("is_held", "BOOLEAN", "Whether it belongs to a stale model that the daily job kept."),
        Column("basis", "VARCHAR", "Like `fingerprint`, back to the files, but without the calls and fixes."),
    ),
    key=("table_name", "stage"),
)

STAGE_NOTES = Table(
    "stage_notes",
    "The assumptions and warnings behind the current tables, as the run's summary shows them.",
    columns=(
        _STAGE,
        Column("message", "VARCHAR", "The note or warning."),
        Column("is_warning", "BOOLEAN", "Whether it casts doubt on a result."),
    ),
    key=(),
)

RUNS = Table(
    "runs",
    "Every run that has published, with what it was made from.",
    columns=(
        Column("snapshot", "VARCHAR", "The file that it published. Names sort in order of time."),
        Column("run_id", "VARCHAR", "The run's id in the Dagster UI."),
        Column("job", "VARCHAR", "'daily', 'retrain', or 'selection' for chosen assets and studies."),
        Column("started_at", "TIMESTAMPTZ", "When it began, after any wait for another run."),
        Column("published_at", "TIMESTAMPTZ", "When it published."),
        Column("input_hashes", "VARCHAR", "JSON: for each input, one digest of its rows in source_files."),
        Column("config", "VARCHAR", "JSON: every setting, defaults and overrides included."),
        Column("release", "VARCHAR", "The version of ems-features."),
        Column("code_version", "VARCHAR", "A digest of the project's source."),
        Column("state_hash", "VARCHAR", "A digest of all these inputs, the tables' versions and the checks."),
    ),
    key=("snapshot",),
    is_history=True,
)

SOURCE_FILES = Table(
    "source_files",
    "Every version of every input file that has been published. The current ones have no `replaced_in`.",
    columns=(
        Column("source", "VARCHAR", "The input's section of the config."),
        Column("file", "VARCHAR", "The file, relative to the input's folder."),
        Column(
            "sha256",
            "VARCHAR",
            "Of its bytes, or of the store's excerpt if rows were erased or replaced; for a shapefile, of "
            "its parts' digests.",
        ),
        Column("is_removed", "BOOLEAN", "Whether it had been removed, and the store's own copy was read."),
        Column("first_snapshot", "VARCHAR", "The first of `runs` that used it."),
        Column("replaced_in", "VARCHAR", "The first of `runs` that no longer did.", nullable=True),
    ),
    key=("source", "file", "first_snapshot"),
    is_history=True,
)

CHECK_RESULTS = Table(
    "check_results",
    "The checks on this snapshot's tables. Every blocking one has passed.",
    columns=(
        Column("table_name", "VARCHAR", "The table."),
        Column("check_name", "VARCHAR", "The check, as the Dagster UI names it."),
        Column("is_blocking", "BOOLEAN", "Whether a failure stops a run from publishing, or only warns."),
        Column("passed", "BOOLEAN", "Whether it passed."),
        Column("message", "VARCHAR", "What it found."),
        Column("content_hash", "VARCHAR", "The digest of the rows that it looked at."),
    ),
    key=("table_name", "check_name"),
)

BOOKKEEPING = (STORE_FORMAT, TABLE_VERSIONS, STAGE_NOTES, RUNS, SOURCE_FILES, CHECK_RESULTS)
