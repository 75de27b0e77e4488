"""Making the archive's copies without erased calls, replaced rows and, if configured, unused columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Bools
from ems_features.errors import InputError
from ems_features.ingest.formats.excerpt import EXCERPT_SUFFIX
from ems_features.ingest.formats.files import delivered_name
from ems_features.ingest.parsing.times import Instants
from ems_features.ingest.settings import GrowingSettings
from ems_features.ingest.sources.excerpts import Exports, RowChoice
from ems_features.local_time import local_days
from pipelines.archive.copies import Copies
from pipelines.archive.erasures import Erasures
from pipelines.archive.manifest import Delivery
from pipelines.support.digests import value_digest

_STRAY = np.timedelta64(30, "D")
_MOST_STRAY_SHARE = 0.05


class ReplacedRows(NamedTuple):
    """The rows that a newer file replaces: on each of the sorted local `days`, those from `since` on."""

    days: Instants
    since: Instants
    timezone: str

    def holds(self, times: Instants) -> Bools:
        """Whether the row at each time is replaced. A row with no time is, since its day is unknown."""
        is_replaced = np.isnat(times)
        if len(known := times[~is_replaced]):
            days = local_days(known, self.timezone)
            number = np.minimum(np.searchsorted(self.days, days), len(self.days) - 1)
            is_replaced[~is_replaced] = (self.days[number] == days) & (known >= self.since[number])
        return is_replaced


@dataclass(frozen=True)
class Excerpter:
    """Makes the copies of one input."""

    source: str
    settings: GrowingSettings
    timezone: str
    copies: Copies
    erasures: Erasures
    used_columns_only: bool
    files: Mapping[str, Path]
    """By name, the fullest version of each: the user's own file, or else the copy."""

    @cached_property
    def exports(self) -> Exports:
        """A reader of `files`."""
        return Exports(self.source, self.settings, self.timezone, self.files)

    @cached_property
    def rules(self) -> str:
        """A digest of the erasures and settings that decide what a copy holds; empty for whole copies."""
        if not (self.erasures or self.used_columns_only):
            return ""
        reading = self.settings.model_dump(
            include={"columns", "keep", "layer", "encoding", "timezone", "day_first", "year_first", "crs"}
        )
        return value_digest(self.erasures.digest, self.used_columns_only, self.timezone, reading)

    def of_present(self, name: str, sha256: str, known: Delivery | None) -> Delivery:
        """The delivery of a file in the user's folder. A whole copy is made later, by `copy_in`."""
        file, keeps = self.files[name], self.settings.removed_files == "keep"
        whole = Delivery(name, sha256, copy=f"{sha256}/{file.name}" * keeps, made_under=self.rules)
        if known and known.made_under == self.rules:
            if not known.copy.endswith(EXCERPT_SUFFIX) and not file.is_dir():
                return whole._replace(copy=known.copy or whole.copy) if keeps else whole
            if (keeps or known.lacks_rows) and self.copies.is_sound(self.source, known):
                return known._replace(name=name, is_removed=False, is_set_aside=False)
        if not (self.erasures or (keeps and (self.used_columns_only or file.is_dir()))):
            return whole
        made = self._excerpt(whole, is_needed=keeps and file.is_dir())
        if self.copies.digests.of(file) != sha256:
            raise InputError(f"{file} is still being written. Run again when it is complete.")
        return made if keeps or made.lacks_rows else whole

    def of_removed(self, delivery: Delivery) -> Delivery:
        """The delivery of a removed file, with a new copy if the `rules` have changed."""
        return delivery if delivery.made_under == self.rules else self._excerpt(delivery)

    def overwritten(self, delivery: Delivery, new_times: Instants) -> Delivery | None:
        """What remains of a file after a new one of its name has arrived; None if nothing does."""
        if delivery.span and not _has_any_day(new_times, delivery.span, self.timezone):
            return self.of_removed(delivery)
        try:
            times = self.exports.coverage(delivery.name).times
        except InputError as error:
            raise InputError(
                f"An overwritten file cannot be read with the present settings. {error} If the new file has "
                f'all its rows, run `ems store forget {self.source} "{delivered_name(delivery.name)}"`.'
            ) from None
        replaced = replaced_by(times, new_times, self.timezone)
        if not len(left := times[~replaced.holds(times)] if replaced else times):
            return None
        first, last = local_days(left[[0, -1]], self.timezone)
        delivery = delivery._replace(span=[str(first), str(last)])
        if replaced is None:
            return self.of_removed(delivery)
        return self._excerpt(delivery, replaced=lambda _, times: replaced.holds(times.earlier))

    def _excerpt(
        self, delivery: Delivery, *, replaced: RowChoice | None = None, is_needed: bool = False
    ) -> Delivery:
        """The delivery with a new copy, or with its present one if nothing needs removing from that."""
        # A copy loses columns only once, since a later change of settings may be taken back.
        narrows = self.used_columns_only and not delivery.lacks_columns
        delivery = delivery._replace(made_under=self.rules)
        if not (self.erasures or narrows or replaced or is_needed):
            return delivery
        with self.copies.scratch() as folder:
            file = folder / f"rows{EXCERPT_SUFFIX}"
            erased = self.erasures.in_export if self.erasures else None
            taken, blanked = self.exports.write(
                delivery.name, file, erased=erased, replaced=replaced, used_columns_only=narrows
            )
            if not (taken or blanked or narrows or is_needed):
                return delivery
            return delivery._replace(
                copy=self.copies.take(self.source, file),
                lacks_rows=delivery.lacks_rows or bool(taken or (blanked and erased)),
                lacks_columns=delivery.lacks_columns or narrows,
            )


def replaced_by(old: Instants, new: Instants, timezone: str) -> ReplacedRows | None:
    """The rows of a file that a new file of the same name replaces; None if they all stay.

    `old` and `new` are the sorted times of the files' rows. The new file replaces the days that it covers.
    But a rolling export covers only part of its first day, and a few late rows do not cover their day at all.
    """
    if not len(old) or not len(new):
        return None
    old_days, new_days = local_days(old, timezone), local_days(new, timezone)
    shared = np.intersect1d(old_days, new_days)
    has_moved_on = len(shared) > 0 and _has_moved_on(old[old_days <= shared[-1]], new, timezone)
    since: dict[np.datetime64, np.datetime64] = {}
    for day in shared:
        was, now = _of_day(old, old_days, day), _of_day(new, new_days, day)
        if has_moved_on:
            runs_through = day - 1 in since
            was = was[was >= now[0]] if now[0] in was and not runs_through else was
            restated = np.count_nonzero(now <= was[-1])
            if 2 * restated + runs_through <= len(was):
                continue
        since[day] = was[0]
    # In a file that is otherwise delivered again, a mistyped date has been corrected.
    is_stray = (old < new[0] - _STRAY) | (old > new[-1] + _STRAY)
    if 0 < is_stray.sum() <= max(1, _MOST_STRAY_SHARE * len(old)) and np.isin(old, new).mean() > 0.5:
        since |= dict(zip(old_days[is_stray][::-1], old[is_stray][::-1], strict=True))
    days = sorted(since)
    return ReplacedRows(np.array(days), np.array([since[day] for day in days]), timezone) if days else None


def _has_moved_on(old: Instants, new: Instants, timezone: str) -> bool:
    """Whether the new file covers a later period than the old. `old` ends on a day that both share."""
    first_day, last_day = local_days(np.array([old[0], new[-1]]), timezone)
    is_next_part = new[0] > old[-1] and min(len(old), len(new)) > 1
    return bool(new[-1] > old[-1] and (last_day > first_day or is_next_part))


def _of_day(times: Instants, days: Instants, day: np.datetime64) -> Instants:
    return times[np.searchsorted(days, day) : np.searchsorted(days, day, side="right")]


def _has_any_day(times: Instants, span: list[str], timezone: str) -> bool:
    first, last = np.array(span, dtype="datetime64[D]")
    # Filtering with a day's margin in UTC spares most files the slow conversion to local days.
    near = times[slice(*np.searchsorted(times, np.array([first - 1, last + 2], dtype=times.dtype)))]
    return bool(len(near) and ((days := local_days(near, timezone)) >= first)[days <= last].any())
