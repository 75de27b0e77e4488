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
    ),
    key=("table_name", "stage"),
)

STAGE_NOTES = Table(
    "stage_notes",
    "The assumptions and warnings behind the current tables, as the run's summary shows them.",
    columns=(
        _STAGE,
        Column("message", "VARCHAR", "What the stage has to say."),
        Column("is_warning", "BOOLEAN", "Whether it casts doubt on a result."),
    ),
    key=(),
)

BOOKKEEPING = (STORE_FORMAT, TABLE_VERSIONS, STAGE_NOTES)
