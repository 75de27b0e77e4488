"""Files with several parts: unpacking archives, and choosing which members or sheets to read."""

import bz2
import dataclasses
import gzip
import lzma
import shutil
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from pathlib import Path, PurePosixPath
from typing import IO, cast

from ems_features import limits
from ems_features.errors import InputError
from ems_features.ingest.formats.batch import Batch
from ems_features.ingest.formats.files import file_order, is_data_name
from ems_features.ingest.kinds import INPUT_KINDS
from ems_features.ingest.parsing.columns import plain_name

_STREAMS = {b"\x1f\x8b": gzip.GzipFile, b"BZ": bz2.BZ2File, b"\xfd7": lzma.LZMAFile}
_UNPACK_IT = "If it really holds that much data, unpack it and name the result"

Parts = Mapping[str, Callable[[], Iterable[Batch]]]
"""For each sheet or archived file, a function that reads it from the start."""


class UnpackBudget:
    """Counts the bytes and members unpacked from one file, including the archives nested in it."""

    def __init__(self, file: Path) -> None:
        in_ratio = max(limits.ALWAYS_UNPACKED_BYTES, limits.MAX_PACKING_RATIO * file.stat().st_size)
        self._file, self._limit = file, min(in_ratio, limits.MAX_UNPACKED_BYTES)
        self._bytes = self._members = 0

    def spend(self, size: int, *, members: int = 0, remedy: str = _UNPACK_IT) -> None:
        """Count `size` more bytes and some more members. Raises `InputError` once a limit is passed."""
        self._bytes, self._members = self._bytes + size, self._members + members
        what = f"The unpacked size of {self._file}"
        limits.check_limit(self._bytes / 1e6, self._limit / 1e6, what=what, unit="MB", remedy=remedy)
        limits.check_limit(
            self._members, limits.MAX_ARCHIVE_MEMBERS, what=str(self._file), unit="files", remedy=remedy
        )


def unpack(file: Path, folder: Path, budget: UnpackBudget) -> dict[str, Path]:
    """Unpack a zip, gzip, bzip2, xz or tar file, and return its data files in order, by their names in it."""
    with file.open("rb") as stream:
        open_stream = _STREAMS.get(stream.read(2))
    if open_stream is None:
        return _save_members(_zip_members(file, budget), folder)
    content = folder / file.stem
    with open_stream(file) as packed, content.open("wb") as output:
        while block := packed.read(1 << 20):
            budget.spend(len(block))
            output.write(block)
    with content.open("rb") as stream:
        is_tar = stream.read(262)[257:] == b"ustar"
    if is_tar:
        return _save_members(_tar_members(content, budget), folder / f"{content.name} files")
    return {content.name: content}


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


def _zip_members(file: Path, budget: UnpackBudget) -> Iterator[tuple[str, IO[bytes]]]:
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        # `zipfile` never yields more than the size that a member states.
        budget.spend(sum(member.file_size for member in members), members=len(members))
        for member in members:
            if member.flag_bits & 1:
                raise InputError(f"{file} is locked with a password. Unpack it first.")
            try:
                yield member.filename, archive.open(member)
            except NotImplementedError:
                raise InputError(f"{file} is packed by a rare method. Unpack it first.") from None


def _tar_members(file: Path, budget: UnpackBudget) -> Iterator[tuple[str, IO[bytes]]]:
    with tarfile.open(file, "r:") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            budget.spend(member.size if member.issparse() else 0, members=1)
            yield member.name, cast("IO[bytes]", archive.extractfile(member))


def _save_members(members: Iterator[tuple[str, IO[bytes]]], folder: Path) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for name, content in members:
        parts = [part for part in PurePosixPath(name.replace("\\", "/")).parts if part.strip("/.")]
        if not parts:
            continue
        path = folder.joinpath(*parts)
        if path.exists():
            raise InputError(f"The archive holds two files named {name!r}. Unpack it and keep one.")
        path.parent.mkdir(parents=True, exist_ok=True)
        with content, path.open("wb") as output:
            shutil.copyfileobj(content, output)
        path = path.parent if path.parent.suffix.lower() == ".gdb" else path
        found[path.relative_to(folder).as_posix()] = path
    names = [name for name in found if is_data_name(Path(name)) or found[name].is_dir()]
    names = names or [name for name in found if len(found) == 1]
    return {name: found[name] for name in sorted(names, key=file_order)}


def _by_name(names: list[str], source: str) -> list[str]:
    """Leave out parts that are named for another input, as the hospitals beside the stations."""
    others = [name for name in INPUT_KINDS if name != source]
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
