"""Which of the files that were published are still part of an input, wherever its folder now is."""

import fnmatch
import os
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from ems_features.ingest.files import delivered_name
from pipelines.archive.manifest import Delivery, Input


def earlier_folder(published: Input, folder: Path, present: Mapping[str, str]) -> str | None:
    """The folder of `published` that this one continues, given the digest of each file in it by name.

    There is none only where the path has been set to other data: to a folder of another name, which shares no
    file with an earlier folder that still has some of its own.
    """
    if str(folder) in published.folders:
        return str(folder)
    digests = set(present.values())
    for earlier, deliveries in reversed(published.folders.items()):
        if any(one.sha256 in digests for one in deliveries):
            return earlier
    for earlier in list(published.folders)[-1:]:
        # A list that was made again from the warehouse names no folder.
        if not earlier or Path(earlier).name == folder.name or Path(earlier).resolve() == folder.resolve():
            return earlier
        if not any(Path(earlier, one.name).exists() for one in published.in_use):
            return earlier
    return None


def renamed_for(
    deliveries: list[Delivery], earlier: Path, folder: Path, present: Mapping[str, str]
) -> list[Delivery]:
    """With names relative to `folder`, if the files have stayed and the path now starts above or below."""
    if earlier == folder or not (earlier in folder.parents or folder in earlier.parents):
        return deliveries
    renamed = [
        one._replace(name=Path(os.path.relpath(earlier / one.name, folder)).as_posix()) for one in deliveries
    ]
    return renamed if any(present.get(one.name) == one.sha256 for one in renamed) else deliveries


def is_left_out(name: str, path: Path, folder: Path, present: Mapping[str, str]) -> bool:
    """Whether the input's `path` would not take in a file of that name."""
    name = delivered_name(name)
    if name in present:
        return False
    if name.startswith("../") or (folder / name).exists():
        return True
    return path != folder and not fnmatch.fnmatchcase(PurePosixPath(name).name, path.name)
