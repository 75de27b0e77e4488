"""`ems features`: the rows of a file, each with the features that were known at its time."""

import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from ems_features.errors import InputError
from ems_features.ingest.formats.files import PARQUET_SUFFIXES
from ems_features.ingest.sources.lookups import read_rows
from pipelines.cli.options import file_settings, reading_note
from pipelines.cli.output import age_text, write_csv
from pipelines.config.schema import Config
from pipelines.serving.feature_lookup import ID_NAMES, LookupRequest, look_up, to_frame
from pipelines.support.atomic import replacing


def write_features(
    config: Config, at: Path, output: Path, request: LookupRequest, *, encoding: str | None
) -> None:
    """Write the rows of the file `at`, with their features added, to `output` as CSV or Parquet."""
    if output.suffix.lower() not in {".csv", *PARQUET_SUFFIXES}:
        raise InputError(f"--output {output} must end in .csv or .parquet.")
    if output.resolve() == at.resolve():
        raise InputError(f"--output {output} would overwrite the rows. Give it another name.")
    rows, note = read_rows(file_settings(at, encoding), ID_NAMES)
    found = look_up(config, rows.column_names, rows.column, request)

    # What pandas noted of the file's columns would no longer be true.
    metadata = {key: value for key, value in (rows.schema.metadata or {}).items() if key != b"pandas"}
    names = [*found.header, *found.features.column_names]
    table = pa.table([*rows.columns, *found.features.columns], names=names, metadata=metadata)
    if output.suffix.lower() == ".csv":
        write_csv(to_frame(table), output)
    else:
        with replacing(output) as partial:
            pq.write_table(table, partial)

    notes = [reading_note(at, note)] if note else []
    ages = [f"Latest {name} features: {age_text(age, 'data')}." for name, age in found.ages.items()]
    print(*notes, *found.warnings, *ages, *_counts(found.features, output), sep="\n", file=sys.stderr)


def _counts(features: pa.Table, output: Path) -> list[str]:
    """A mistyped id, a time outside the data or a missing input all show as rows without a view's values."""
    return [
        f"Wrote {len(features):,} rows to {output}. Rows with values, by view:",
        *(
            f"  {name.removesuffix('_known_at').replace('_', ' ')}: {len(cells) - cells.null_count:,}"
            for name, cells in zip(features.column_names, features.columns, strict=True)
            if name.endswith("_known_at")
        ),
    ]
