"""The files behind each input: those in its folder now, and the store's copies of those that have gone.

The store keeps a copy only of a file that was published, so removing a file that failed a check mends the
run.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ems_features.errors import InputError
from ems_features.ingest.formats.excerpt import EXCERPT_SUFFIX
from ems_features.ingest.formats.files import delivered_name, file_order, find_files, version_name
from ems_features.ingest.settings import GrowingSettings, SourceSettings
from pipelines.archive import manifest as listing
from pipelines.archive.copies import Copies
from pipelines.archive.erasures import Erasures
from pipelines.archive.excerpting import Excerpter
from pipelines.archive.manifest import (
    Delivery,
    Manifest,
    PublishedInput,
    folder_of,
    listed_whole,
    read_manifest,
    write_manifest,
)
from pipelines.support.digests import FileDigests
from warehouse.store import Store
from warehouse.tables.bookkeeping import SOURCE_FILES

if TYPE_CHECKING:
    from pipelines.config.schema import Config

_NO_BEARING_ON_ROWS = {"path", "priorities", "critical", "on_mission", "removed_files", "overwritten_files"}


@dataclass(frozen=True)
class SourceFile:
    """A file for a stage to read: the user's own, or the store's copy of it."""

    name: str
    """Relative to the input's folder."""
    path: Path
    digest: str
    """Of the file as delivered, unless rows of it have been erased or replaced."""
    is_removed: bool = False


class Listing(NamedTuple):
    """An input as it would be published now."""

    input: PublishedInput
    files: list[SourceFile]
    withdrawn: list[str]
    """The files last published that a setting now leaves out."""


class SourceFiles:
    """The files in the user's folders and the store's archive. Each input is listed once, on first use.

    Only the holder of the run lock may set `may_write`. Without it no copy is made, and a new file is taken
    to replace the whole of one that it has overwritten.
    """

    def __init__(self, config: "Config", *, may_write: bool = False) -> None:
        self.config, self._may_write = config, may_write
        self.digests = FileDigests(config.store)
        self.copies = Copies(config.store / "archive", self.digests)
        self._listings: dict[str, Listing] = {}

    @cached_property
    def manifest(self) -> Manifest:
        """The list of published files. With `may_write`, a lost list is rebuilt from the warehouse."""
        manifest = read_manifest(self.config.store)
        return manifest or (self._manifest_from_warehouse() if self._may_write else {})

    def of(self, source: str, settings: SourceSettings) -> list[SourceFile]:
        """An input's files in order. Where two disagree, the later one is right."""
        return self.listing(source, settings).files

    def listing(self, source: str, settings: SourceSettings) -> Listing:
        """An input as it would be published now. Raises `InputError` if it has no files."""
        if source not in self._listings:
            is_growing = isinstance(settings, GrowingSettings)
            self._listings[source] = (self._with_archive if is_growing else self._as_found)(source, settings)
        return self._listings[source]

    def published(self, source: str) -> list[tuple[str, str, bool]]:
        """The name and digest of each file last published, and whether it had been removed."""
        return [
            (one.name, one.digest, one.is_removed)
            for one in self.manifest.get(source, PublishedInput()).in_use
        ]

    def copy_in(self, source: str) -> None:
        """Keep a copy of each listed file that the store lacks, or whose copy is damaged."""
        listed = self._listings[source]
        for delivery, file in zip(listed.input.in_use, listed.files, strict=True):
            is_whole = delivery.copy and not (delivery.is_removed or delivery.copy.endswith(EXCERPT_SUFFIX))
            if is_whole and not self.copies.is_sound(source, delivery):
                self.copies.add(source, delivery, file.path)

    @contextmanager
    def recording(self, sources: Collection[str]) -> Iterator[None]:
        """Wrap the publishing of a snapshot, so that these inputs' listings enter the manifest with it."""
        for source in sources:
            self.copy_in(source)
        after = self.manifest | {source: self._listings[source].input for source in sources}
        write_manifest(self.config.store, self.manifest, on_publishing=after)
        yield
        self.replace_manifest(after)

    def replace_manifest(self, manifest: Manifest) -> None:
        """Store this manifest, and delete the copies that it does not list."""
        write_manifest(self.config.store, manifest)
        self.manifest = manifest
        self.copies.prune(manifest)

    def excerpter(self, source: str, settings: GrowingSettings, files: Mapping[str, Path]) -> Excerpter:
        """The maker of an input's copies, under the store's erasures and `storage.archive`."""
        config = self.config
        erasures = Erasures.read(config.store) if source == "calls" else Erasures()
        is_narrow = config.storage.archive == "used_columns"
        return Excerpter(source, settings, config.timezone, self.copies, erasures, is_narrow, files)

    def _as_found(self, source: str, settings: SourceSettings) -> Listing:
        found = find_files(settings.path, source)
        files = [SourceFile(name, path, self.digests.of(path)) for name, path in found.items()]
        return Listing(PublishedInput({"": [Delivery(file.name, file.digest) for file in files]}), files, [])

    def _with_archive(self, source: str, settings: Any) -> Listing:
        folder, published = folder_of(settings.path), self.manifest.get(source, PublishedInput())
        try:
            found, no_files = find_files(settings.path, source), None
        except InputError as error:
            # An emptied folder is no mistake, but one that is not there may be a disk that is not mounted.
            if not folder.is_dir():
                raise
            found, no_files = {}, error
        # A wide glob must not take in the store's own copies.
        found = {name: path for name, path in found.items() if not path.is_relative_to(self.copies.archive)}
        present = {name: self.digests.of(path) for name, path in found.items()}
        folders, earlier = dict(published.folders), []
        if (continued := listing.earlier_folder(published, folder, present)) is not None:
            earlier = listing.renamed_for(folders.pop(continued), Path(continued), folder, present)
        digests = set(present.values())
        gone, aside, dropped = list[Delivery](), list[Delivery](), list[Delivery]()
        for one in (one for one in earlier if one.sha256 not in digests):
            is_overwritten = delivered_name(one.name) in present or delivered_name(one.name) != one.name
            if "drop" in (settings.removed_files, is_overwritten and settings.overwritten_files):
                dropped.append(one)
            elif listing.is_left_out(one.name, settings.path, folder, present):
                aside.append(one)
            elif one.copy:
                gone.append(one._replace(is_removed=True, is_set_aside=False))
        if no_files and not gone:
            raise no_files
        deliveries = self._deliveries(source, settings, found, present, earlier, gone)
        deliveries.sort(key=lambda one: file_order(one.name))
        files = [
            SourceFile(
                one.name,
                self.copies.path(source, one) if one.is_removed or one.lacks_rows else found[one.name],
                one.digest,
                one.is_removed,
            )
            for one in deliveries
        ]
        folders[str(folder)] = deliveries + [one._replace(is_set_aside=True) for one in aside if one.copy]
        is_elsewhere = continued not in list(published.folders)[-1:]
        withdrawn = (
            published.in_use if is_elsewhere else [one for one in aside + dropped if not one.is_set_aside]
        )
        config = deciding_settings(self.config.model_dump(mode="json"), source)
        return Listing(PublishedInput(folders, config), files, [one.name for one in withdrawn])

    def _deliveries(
        self,
        source: str,
        settings: GrowingSettings,
        found: Mapping[str, Path],
        present: Mapping[str, str],
        earlier: list[Delivery],
        gone: list[Delivery],
    ) -> list[Delivery]:
        """The files that are `found`, with the digests `present`, and what is left of those `gone`."""
        known = {one.sha256: one for one in earlier if delivered_name(one.name) == one.name}
        if not self._may_write:
            as_they_are = (known.get(sha256, Delivery(name, sha256)) for name, sha256 in present.items())
            named = [
                one._replace(name=name, is_removed=False, is_set_aside=False)
                for name, one in zip(present, as_they_are, strict=True)
            ]
            return named + [one for one in gone if one.name not in present]
        for one in gone:
            self.copies.require_sound(source, one)
        gone = _with_versions(gone, present, {one.name for one in earlier})
        copies = {one.name: self.copies.path(source, one) for one in gone}
        excerpter = self.excerpter(source, settings, {**copies, **found})
        deliveries = [
            excerpter.of_present(name, sha256, known.get(sha256)) for name, sha256 in present.items()
        ]
        renewed = dict(present.items() - {(one.name, one.sha256) for one in earlier})
        overwriting = renewed.keys() & {delivered_name(one.name) for one in gone}
        times = {name: excerpter.exports.coverage(name).times for name in overwriting}
        for one in gone:
            name = delivered_name(one.name)
            left = excerpter.overwritten(one, times[name]) if name in times else excerpter.of_removed(one)
            if left:
                deliveries.append(left)
        return deliveries

    def _manifest_from_warehouse(self) -> Manifest:
        """Rebuild a lost manifest from `source_files`, so that a missing file is still noticed."""
        names = ["source", "file", "sha256", "is_removed", "replaced_in"]
        rows = Store(self.config.store).read_published(SOURCE_FILES, names)
        if rows is None:
            return {}
        listed: dict[str, list[Delivery]] = {}
        for source, name, sha256, is_removed, _ in rows[rows["replaced_in"].isna()].itertuples(index=False):
            one = listed_whole(self.copies.archive, source, name, sha256, is_removed=is_removed)
            listed.setdefault(source, []).append(one)
        return {source: PublishedInput({"": own}) for source, own in listed.items()}


def deciding_settings(config: Mapping[str, Any], source: str) -> dict[str, Any]:
    """From a whole config as JSON, the settings that decide which of an input's rows are kept."""
    own = {key: value for key, value in (config.get(source) or {}).items() if key not in _NO_BEARING_ON_ROWS}
    if source == "calls":
        # A call that is far from every road is rejected.
        roads = config.get("roads")
        own["roads"] = roads and {"path": Path(roads["path"]).name} | {
            key: roads[key] for key in ("keep", "layer", "crs")
        }
    return own | {"region_timezone": config["timezone"]}


def _with_versions(gone: list[Delivery], present: Collection[str], taken: set[str]) -> list[Delivery]:
    """Rename each file that a present one has overwritten, giving it the next version number."""

    def next_name(name: str) -> str:
        numbers = [file_order(other)[-1] for other in taken if other != name == delivered_name(other)]
        return version_name(name, int(max(numbers, default=0)) + 1)

    return [one._replace(name=next_name(one.name)) if one.name in present else one for one in gone]
