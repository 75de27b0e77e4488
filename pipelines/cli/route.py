"""`ems route`: the user's pairs of places, with their travel times from the published warehouse."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import pandas as pd
import pyarrow as pa
import shapely

from ems_features.arrays import Floats
from ems_features.errors import InputError
from ems_features.ingest.sources.pairs import read_pairs
from ems_features.network.pair_routes import PairRouter, priority_cost_s
from ems_features.network.travel_times import build_router
from pipelines.cli.options import file_settings, reading_note
from pipelines.cli.output import age_text, tell, write_rows
from pipelines.cli.progress import TerminalReporter
from pipelines.config.schema import Config
from pipelines.serving.feature_lookup import input_names
from pipelines.serving.roads import load_roads
from pipelines.support.atomic import cannot_write, replacing
from warehouse.tables.network import ROAD_SEGMENTS

_ROWS_AT_ONCE = 10_000
_LINES_SHOWN = 3


def route_file(
    config: Config,
    pairs: Path,
    output: Path | None,
    *,
    by_priority: bool,
    with_geometry: bool,
    day_first: bool | None,
    encoding: str | None,
) -> None:
    """Write the rows of `pairs`, with their travel times added, to `output` or else to stdout."""
    file = read_pairs(file_settings(pairs, encoding, day_first), timezone=config.timezone)
    if file.note:
        tell(reading_note(pairs, file.note))
    with _opened(output, pairs) as stream:
        router = _published_router(config, by_priority=by_priority)
        with TerminalReporter().computing("route") as open_bar:
            routes = router.route(file.pairs, with_geometry=with_geometry, progress=open_bar("Routing"))
        _write(stream, file.cells, routes.drop(columns="reason"))
    _tell_counts(routes["reason"], file.pairs["line"])


def _published_router(config: Config, *, by_priority: bool) -> PairRouter:
    roads = load_roads(config, by_priority=by_priority)
    segments, speeds = roads.segments, roads.speeds
    cost_s = None if roads.priorities is None else _priority_cost_s(segments, roads.priorities)
    for note in roads.notes:
        tell(f"Note: {note}")
    if speeds.empty:
        tell("Travel times come from road classes, as there are no GPS traces. They allow for no traffic.")
    for table, age in roads.ages.items():
        if table != ROAD_SEGMENTS or speeds.empty:
            tell(f"Model {table.name}: {age_text(age, 'traces')}.")
    router, periods = build_router(segments, None if speeds.empty else speeds, config.travel)
    return PairRouter(
        segments=segments,
        router=router,
        periods=periods,
        timezone=roads.timezone,
        settings=config.travel,
        cost_s=cost_s,
    )


def _priority_cost_s(segments: pd.DataFrame, priorities: pd.DataFrame) -> Floats:
    cost_s = priority_cost_s(segments, priorities)
    if unknown := int(pd.isna(cost_s).sum()):
        raise InputError(
            f"{unknown:,} of {len(segments):,} segments have no priority, which is learned from GPS traces. "
            "Add traces, or more days of them, and run `ems run`; or route --by fastest."
        )
    return cost_s


@contextmanager
def _opened(output: Path | None, pairs: Path) -> Iterator[TextIO]:
    """Open stdout, or a temporary file that replaces `output` once it is complete."""
    if output is None:
        yield sys.stdout
        return
    if output.suffix.lower() != ".csv":
        raise InputError(f"--output {output} must end in .csv. Leave the option out to print the rows.")
    if output.resolve() == pairs.resolve():
        raise InputError(f"--output {output} would overwrite the pairs. Give it another name.")
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(output, error.strerror) from None
    with replacing(output) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        yield stream


def _write(stream: TextIO, cells: pa.Table, routes: pd.DataFrame) -> None:
    header = input_names(cells.column_names, added=list(routes.columns))
    for name, kept_as in zip(cells.column_names, header, strict=True):
        if kept_as != name:
            tell(f"The pairs already have a column {name}, which is kept as {kept_as}.")
    write_rows(stream, [[*header, *routes.columns]])
    for first in range(0, len(routes), _ROWS_AT_ONCE):
        theirs = [column.to_pylist() for column in cells.slice(first, _ROWS_AT_ONCE).columns]
        ours = [_as_text(column) for _, column in routes.iloc[first : first + _ROWS_AT_ONCE].items()]
        write_rows(stream, zip(*theirs, *ours, strict=True))


def _as_text(column: pd.Series) -> list[str]:
    if column.name == "geometry":
        return list(shapely.to_wkt(column.to_numpy(dtype=object, na_value=None)))
    return ["" if pd.isna(number) else f"{number:.1f}" for number in column]


def _tell_counts(reason: pd.Series, line: pd.Series) -> None:
    failed = int(reason.notna().sum())
    ending = f"; {failed:,} with no route, and an empty travel_s:" if failed else "."
    tell(f"Routed {len(reason) - failed:,} of {len(reason):,} pairs{ending}")
    for text, count in reason.value_counts().items():
        shown = ", ".join(map(str, line[reason == text].head(_LINES_SHOWN)))
        tell(f"  {count:,}: {text} (line{'s' * (count > 1)} {shown}{', …' * (count > _LINES_SHOWN)})")
