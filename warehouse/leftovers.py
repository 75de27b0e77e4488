"""Removing the values of unused columns from a store of format 2 or less, and warning of what remains."""

import shutil
from pathlib import Path

from duckdb import DuckDBPyConnection

from warehouse import migrations
from warehouse.schema import literal
from warehouse.tables.inputs import REJECTED_ROWS

FIRST_CLEAN_FORMAT = 3
# Each note lies in the folder that it is about, and so goes when the user deletes that.
_NOTE = "from-earlier-release.txt"


def clear_files(folder: Path) -> None:
    """Delete what can be rebuilt, and leave a note beside what only the user may delete."""
    # The folders stay, since either may be a link to another disk.
    for path in (*(folder / "cache").glob("*"), *(folder / "working.duckdb.tmp").glob("*")):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
    (folder / "snapshots" / "partial").unlink(missing_ok=True)
    if names := sorted(path.name for path in (folder / "snapshots").glob("*.duckdb")):
        (folder / "snapshots" / _NOTE).write_text("\n".join(names) + "\n")
    if (folder / "dagster").is_dir():
        (folder / "dagster" / _NOTE).write_text("Errors in this history may quote whole rows of exports.\n")


def clear_rows(connection: DuckDBPyConnection) -> None:
    """Blank the quoted rows in `rejected_rows`. The next read of an input quotes only its used columns."""
    if REJECTED_ROWS.name in migrations.existing_tables(connection):
        raw = REJECTED_ROWS.column("raw")
        connection.execute("UPDATE rejected_rows SET raw = ''")
        connection.execute(f"COMMENT ON COLUMN rejected_rows.raw IS {literal(raw.description)}")


def leftover_warnings(folder: Path) -> list[str]:
    """Warnings about the old snapshots and run history, for as long as those exist."""
    warnings = []
    if (note := folder / "snapshots" / _NOTE).exists():
        older = [path for name in note.read_text().split() if (path := note.with_name(name)).exists()]
        if older:
            warnings.append(
                "Snapshots of an earlier release hold each rejected row whole, with any names and notes. "
                "Later runs prune them. To be rid of them sooner, wait for one whole `ems run`, since "
                f"they serve the models until then, and delete {', '.join(map(str, older))} and any copies."
            )
    if (folder / "dagster" / _NOTE).exists():
        warnings.append(
            "Errors that an earlier release left in Dagster's history may quote whole rows, with any names "
            f"and notes. Stop `ems ui` and delete {folder / 'dagster'}; only the list of past runs is lost."
        )
    return warnings
