"""`ems match`: the matcher alone, from files to files, with no store and no need of a config."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import geopandas as gpd
import pandas as pd
import rich.progress
from pydantic import ValidationError
from rich.console import Console

from ems_features.errors import InputError
from ems_features.ingest.formats.files import files_read
from ems_features.ingest.settings import GpsSettings, RoadSettings
from ems_features.ingest.sources.gps import read_fixes
from ems_features.ingest.sources.ledger import Ingested
from ems_features.ingest.sources.roads import read_roads
from ems_features.matching.export import CsvAppender, RoadNames
from ems_features.matching.settings import MatchingSettings
from ems_features.matching.traces import describe_outcomes, match_in_chunks
from ems_features.network.segments import build_segments
from ems_features.progress import Progress
from ems_features.settings import Settings
from pipelines.cli.output import escape_formula, escape_formula_table, starts_like_formula, tell
from pipelines.config.file import ConfigFile
from pipelines.support.atomic import replacing

_REASONS_SHOWN = 3


class MatchOutputs(NamedTuple):
    """The CSV files to write: the roads driven and, if wanted, each fix's match and the road lines."""

    paths: Path
    fixes: Path | None
    roads: Path | None


class MatchConfig(Settings):
    """The parts of a config that the matcher needs."""

    roads: RoadSettings
    gps: GpsSettings
    matching: MatchingSettings = MatchingSettings()


class _MatchConfigFile(ConfigFile):
    def sections(self) -> dict[str, Any]:
        """What the file and the overrides say, before it is validated."""
        return self._values()


class _NoConfigFile(_MatchConfigFile):
    def _parse(self) -> dict[str, Any]:
        return {}


def load_match_config(
    config: Path | None, overrides: Sequence[str], *, roads: Path | None, gps: Path | None, method: str | None
) -> MatchConfig:
    """Merge the config if one is named, then `--set`, then the options; a later one takes precedence."""
    file = _MatchConfigFile if config else _NoConfigFile
    values = file(ConfigFile.locate(config or Path.cwd()).path, tuple(overrides)).sections()
    for section, key, value in (
        ("roads", "path", roads),
        ("gps", "path", gps),
        ("matching", "method", method),
    ):
        keys = values.setdefault(section, {})
        if not isinstance(keys, dict):
            raise InputError(f"`{section}` is a section; set a key under it, such as `{section}.{key}`.")
        if value is not None:
            keys[key] = value
        elif key == "path" and key not in keys:
            raise InputError(f"Name the {section} file with --{section} FILE, or a config with -c FILE.")
    values["gps"].setdefault("timezone", values.pop("timezone", None))
    values["gps"].pop("on_mission", None)  # all driving is matched
    del values["store"]
    if config:
        values = {section: values[section] for section in MatchConfig.model_fields}
    try:
        return MatchConfig.model_validate(values)
    except ValidationError as error:
        faults = (f"`{'.'.join(map(str, fault['loc']))}`: {fault['msg']}" for fault in error.errors())
        raise InputError(f"Correct these settings. {'; '.join(faults)}.") from None


def match_files(config: MatchConfig, outputs: MatchOutputs) -> None:
    """Write the outputs, and account on stderr for every row read."""
    _check_outputs(config, outputs)
    with ExitStack() as stack:
        paths_file = stack.enter_context(_replacing(outputs.paths))
        fixes_file = stack.enter_context(_replacing(outputs.fixes)) if outputs.fixes else None
        roads_file = stack.enter_context(_replacing(outputs.roads)) if outputs.roads else None
        roads = read_roads(config.roads)
        _report_reading("Roads", roads)
        if roads_file:
            lines = roads.table[["road_id", "geometry"]].to_wkt(rounding_precision=7)
            lines["road_id"] = lines["road_id"].map(escape_formula)
            lines.to_csv(roads_file, index=False)
        fixes = read_fixes(config.gps)
        _report_reading("Fixes", fixes)
        _match(fixes.table, build_segments(roads.table), config.matching, paths_file, fixes_file)


def _match(
    fixes: pd.DataFrame,
    segments: gpd.GeoDataFrame,
    settings: MatchingSettings,
    paths_file: BinaryIO,
    fixes_file: BinaryIO | None,
) -> None:
    road_names, ids = RoadNames(segments), [*segments["road_id"].unique(), *fixes["vehicle_id"].unique()]
    paths_csv = CsvAppender(paths_file, names=ids)
    fixes_csv = CsvAppender(fixes_file, names=ids) if fixes_file else None
    # Looking at every cell would take longer than the matching, and few files need it.
    safe = escape_formula_table if any(map(starts_like_formula, ids)) else lambda table: table
    unmatched: Counter[str] = Counter()
    with _progress_bar() as progress:
        for chunk in match_in_chunks(fixes, segments, settings, progress=progress):
            paths_csv.append(safe(road_names.roads_driven(chunk.paths)))
            if fixes_csv:
                fixes_csv.append(safe(road_names.fixes_placed(chunk.fixes)))
            unmatched.update(chunk.fixes["unmatched_reason"].value_counts().to_dict())
    message, is_poor = describe_outcomes(len(fixes), unmatched)
    tell(f"Warning: {message}" if is_poor else message)
    tell(f"Wrote {paths_csv.row_count:,} rows of roads driven.")


@contextmanager
def _progress_bar() -> Iterator[Progress]:
    """A bar of its own, because importing the pipeline's reporter would load the warehouse."""
    console = Console(stderr=True)
    with rich.progress.Progress(console=console, transient=True, disable=not console.is_terminal) as bars:
        task = bars.add_task("Matching traces", total=None)
        yield lambda done, total: bars.update(task, completed=done, total=total)


def _check_outputs(config: MatchConfig, outputs: MatchOutputs) -> None:
    inputs = [*files_read(config.roads.path, "roads"), *files_read(config.gps.path, "gps")]
    taken = {path.resolve() for path in inputs}
    for path in filter(None, outputs):
        if path.suffix.lower() != ".csv" or path.is_dir():
            raise InputError(f"Cannot write {path}: the output is CSV, so name a file that ends in .csv.")
        if path.resolve() in taken:
            raise InputError(f"Cannot write {path}: it is an input or another output. Choose another name.")
        taken.add(path.resolve())


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    with replacing(path) as partial, partial.open("wb") as file:
        yield file


def _report_reading(label: str, read: Ingested[Any]) -> None:
    counts = (
        f"{read.counts[f'rows_{outcome}'].sum():,} {outcome}"
        for outcome in ("kept", "merged", "filtered", "rejected")
    )
    tell(f"{label}: {read.counts['rows_read'].sum():,} rows read; {', '.join(counts)}.")
    for reason, count in read.rejected["reason"].value_counts().head(_REASONS_SHOWN).items():
        first = read.rejected[read.rejected["reason"] == reason].iloc[0]
        tell(f"  {count:,} rejected because {reason}; the first is {first['file']}, line {first['line']}.")
    for note in read.counts["notes"].dropna().unique()[:_REASONS_SHOWN]:
        tell(f"  Note: {note}.")
