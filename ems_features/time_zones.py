"""Time zones by the rules of the tzdata package. Python prefers the host's, which may be years old."""

import hashlib
import os
import zoneinfo
from functools import cache
from importlib.resources import files
from typing import Any
from zoneinfo import ZoneInfo


class _PackagedZone(ZoneInfo):
    def __reduce__(self) -> tuple[Any, ...]:
        """A zone that was read from a file would not pickle."""
        return packaged_zone, (self.key,)


def prefer_packaged_rules() -> None:
    """Make every library in this process, and its child processes, use tzdata's rules.

    This changes global state, so call it only in a process that we own.
    """
    os.environ["PYTHONTZPATH"] = ""
    if zoneinfo.TZPATH:
        zoneinfo.reset_tzpath([])
        # pandas knows UTC by the identity of its object.
        ZoneInfo.clear_cache(only_keys=_packaged_names() - {"UTC"})


@cache
def packaged_zone(name: str) -> ZoneInfo:
    """Return a zone with tzdata's rules, without changing global state, so it is safe in any process."""
    if zoneinfo.TZPATH and name in _packaged_names():
        with files("tzdata.zoneinfo").joinpath(name).open("rb") as rules:
            return _PackagedZone.from_file(rules, key=name)
    # pandas is many times faster with this kind.
    return ZoneInfo(name)


@cache
def rules_digest(name: str) -> str:
    """Return a digest that changes when an upgrade of tzdata changes the zone's rules."""
    rules = files("tzdata.zoneinfo").joinpath(name).read_bytes() if name in _packaged_names() else b""
    return hashlib.sha256(rules).hexdigest()[:16]


@cache
def _packaged_names() -> frozenset[str]:
    return frozenset(files("tzdata").joinpath("zones").read_text(encoding="utf-8").split())
