"""`ems export`: a published table or view as a file."""

import sys
from fnmatch import fnmatch
from pathlib import Path

import duckdb

from ems_features.errors import InputError
from ems_features.ingest.settings import SourceSettings
from pipelines.config import Config
from pipelines.config_errors import suggestion
from pipelines.output.export_formats import FORMATS, Format
from pipelines.output.output_file import cannot_write, replacing
from warehouse.located import Located, as_stored, located, relation_names
from warehouse.relations_read import relations_behind
from warehouse.schema import identifier
from warehouse.snapshots import open_published


def export_table(config: Config, name: str, path: Path) -> None:
    """Write it in the format that the file's ending names, and say on stderr what to know about it."""
    file_format = _checked_format(config, path)
    with open_published(config.store) as connection:
        name = _known_name(connection, name)
        try:
            table = (located if file_format.is_geographic else as_stored)(connection, name)
            if file_format.needs_geometry and not table.geometry:
                raise InputError(
                    f"The rows of {name} have no place on a map. Export them as .csv, .parquet or .gpkg."
                )
            with replacing(path) as partial:
                file_format.write(table, partial, name)
        except duckdb.IOException as error:
            raise cannot_write(path, error) from None
        except duckdb.Error as error:
            raise InputError(f"Cannot read {name}. {error}") from None
        _tell_counts(table, name, path, file_format)
        _tell_staleness(connection, table, name)


def _checked_format(config: Config, path: Path) -> Format:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"Cannot tell the format of {path}. End its name in one of {', '.join(FORMATS)}.")
    if path.is_dir():
        raise cannot_write(path, "it is a folder")
    if Path(f"{path}-wal").exists():
        # SQLite would play that log into the new file.
        raise InputError(f"Cannot replace {path}: a program has it open. Close that, or choose another file.")
    for section, source in config:
        if isinstance(source, SourceSettings) and _is_read_as(path, source.path):
            raise InputError(
                f"Cannot write {path}: `{section}.path` names it as an input. Choose another name or folder."
            )
    return FORMATS[path.suffix.lower()]


def _is_read_as(path: Path, source: Path) -> bool:
    """The source may be a file, a folder or a glob."""
    path, source = path.resolve(), source.resolve()
    is_deep_match = "**" in str(source) and fnmatch(str(path), str(source).replace("**/", "*"))
    return path.is_relative_to(source) or path.match(str(source)) or is_deep_match


def _known_name(connection: duckdb.DuckDBPyConnection, name: str) -> str:
    known = {other.lower(): other for other in relation_names(connection)}
    if name.lower() not in known:
        hint = suggestion(name, list(known.values()), kind="tables and views")
        raise InputError(f"There is no table or view `{name}`. {hint}")
    return known[name.lower()]


def _tell_counts(table: Located, name: str, path: Path, file_format: Format) -> None:
    placed = identifier(table.geometry) if table.geometry else "*"
    [(count, placed_count)] = table.rows.aggregate(f"count(*), count({placed})").fetchall()
    geometry = f", with the geometry of {table.lender.table}" if table.lender else ""
    if file_format.is_geographic and not table.geometry:
        geometry = ", with no geometry"
    _tell(f"Wrote {count:,} rows of {name} to {path}{geometry}.")
    if not count:
        _tell(f"Warning: {name} is empty. It has not been built, or the config has no input for it.")
    if placed_count < count:
        _tell(f"Warning: {count - placed_count:,} rows have no known place, and an empty geometry.")


def _tell_staleness(connection: duckdb.DuckDBPyConnection, table: Located, name: str) -> None:
    behind = relations_behind(connection, name) | ({table.lender.table} if table.lender else set())
    stale = connection.execute(
        "SELECT DISTINCT table_name, is_held FROM table_versions "
        "WHERE is_stale AND list_contains(?, table_name) ORDER BY ALL",
        [sorted(behind)],
    ).fetchall()
    for stale_name, is_held in stale:
        if is_held:
            _tell(f"Note: {stale_name} is as of the last retraining; calls or fixes have come since.")
            continue
        warning = f"Warning: {stale_name} is out of date; `ems run --select {stale_name}` rebuilds it."
        if "road_segments" in behind and stale_name != "road_segments":
            warning += " If the roads have changed, its rows are now joined to the wrong segments."
        _tell(warning)


def _tell(message: str) -> None:
    print(message, file=sys.stderr)
