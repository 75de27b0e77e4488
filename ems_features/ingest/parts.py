"""Which of a workbook's sheets, or of an archive's files, hold the input that is being read."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Set
from pathlib import Path, PurePosixPath

from ems_features.errors import InputError
from ems_features.ingest.batch import Batch
from ems_features.ingest.columns import plain_name

Parts = Mapping[str, Callable[[], Iterator[Batch]]]
"""For each name, what reads that part afresh."""

_INPUTS = ("calls", "gps", "roads", "pois", "stations", "hospitals")


def find_part(wanted: str | None, names: list[str]) -> str | None:
    """Return the part that `layer` names, with or without its folder and ending."""
    for name in names:
        path = PurePosixPath(name.casefold())
        if wanted and wanted.casefold() in (name.casefold(), path.name, path.stem):
            return name
    return None


def read_parts(parts: Parts, file: Path, source: str, known_names: Set[str]) -> Iterator[Batch]:
    """Yield the rows of the part that looks most like the input, and of all others with such columns."""
    if len(parts) == 1:
        yield from next(iter(parts.values()))()
        return
    headers = _headers({name: parts[name] for name in _by_name(list(parts), source)})
    if not headers:
        return
    best = max(headers.values(), key=lambda header: (len(header & known_names), len(header)))
    telling = best & known_names if len(best & known_names) > 1 else best
    chosen = [name for name, header in headers.items() if 2 * len(header & telling) > len(telling)]
    note = None
    if left_out := [name for name in parts if name not in chosen]:
        note = (
            f"{_listed(left_out)} in {file.name} did not look like {source}, and went unread; "
            f"`{source}.layer` names the one to read"
        )
    for name in chosen:
        for batch in parts[name]():
            part = "/".join(filter(None, (name, batch.part)))
            notes = "; ".join(filter(None, (batch.note, note)))
            yield dataclasses.replace(batch, part=part, note=notes or None)


def _by_name(names: list[str], source: str) -> list[str]:
    """Leave out parts that are named for another input, as the hospitals beside the stations."""
    others = [name for name in _INPUTS if name != source]
    own = [name for name in names if source in name.lower()]
    return [name for name in names if name in own or not any(map(name.lower().__contains__, others))] or names


def _headers(parts: Parts) -> dict[str, set[str]]:
    """Return the plain column names of each part that has rows."""
    headers = {}
    for name, read in parts.items():
        try:
            batch = next((batch for batch in read() if batch.table.num_rows or batch.malformed), None)
        except InputError as error:
            raise InputError(f"{error} To read just one other part, name it with `layer`.") from error
        if batch and (header := {plain_name(column) for column in batch.table.column_names} - {""}):
            headers[name] = header
    return headers


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:5])) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
