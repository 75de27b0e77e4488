"""What the config says about each input: where it is, and how to read it."""

import codecs
import re
from pathlib import Path
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import pyproj
from pydantic import AfterValidator, BeforeValidator, Field

from ems_features.ingest.parsing.gcj02 import GCJ02
from ems_features.ingest.parsing.poi_categories import POI_CATEGORIES
from ems_features.settings import Settings


def _as_text(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | float) else value


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _column_names(value: object) -> object:
    names = [_as_text(name) for name in (value if isinstance(value, list | tuple) else [value])]
    if not 1 <= len(names) <= 6 or not all(isinstance(name, str) for name in names):
        raise ValueError('give the name of a column, or for a time its parts, as in ["Date", "Time"]')
    return names[0] if len(names) == 1 else tuple(names)


def _known_crs(name: str) -> str:
    if re.fullmatch(r"gcj[-_ ]?02", name, re.IGNORECASE):
        return GCJ02
    try:
        pyproj.CRS(name)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"{name!r} is no coordinate system; write it like 'EPSG:27700'") from None
    return name


def _known_timezone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError('not a time zone; use an IANA name such as "America/Chicago"') from None
    return name


def _known_encoding(name: str) -> str:
    try:
        codecs.lookup(name)
    except LookupError:
        raise ValueError(f"{name!r} is no text encoding; write it like 'cp1250'") from None
    return name


def _known_category(name: str) -> str:
    if name not in {*POI_CATEGORIES, "none"}:
        raise ValueError(f"{name!r} is no POI category; use {', '.join(POI_CATEGORIES)} or none")
    return name


Timezone = Annotated[str, AfterValidator(_known_timezone)]
# Cells are compared as text, so `critical = [3]`, `critical = ["3"]` and `critical = 3` agree.
Text = Annotated[str, BeforeValidator(_as_text)]
Texts = Annotated[list[Text], BeforeValidator(_as_list)]


class SourceSettings(Settings):
    """The keys that every input takes."""

    path: Path
    """A file, a folder or a glob."""

    columns: dict[str, Annotated[str | tuple[str, ...], BeforeValidator(_column_names)]] = Field(
        default_factory=dict
    )
    """The file's column for each role, where its name is not obvious; "" turns a role off.

    A time may have several: date and clock; date, hour and minute; or year, month, day, hour and so on.
    """

    keep: dict[str, Texts] = Field(default_factory=dict)
    """Keep only the rows that have one of these values in each of these columns."""

    crs: Annotated[Text, AfterValidator(_known_crs)] | None = None
    """Coordinate system. By default the file's own, or else longitude and latitude."""

    swap_axes: bool = False
    """Exchange the two coordinates of every point, as for a column of "(lon, lat)"."""

    timezone: Timezone | None = None
    """Zone of the times that state none. By default the region's."""

    ignore_offsets: bool = False
    """Read every time as a clock time of `timezone`, whatever zone or offset it is labelled with."""

    day_first: bool | None = None
    """Whether 04/07/2020 is the 4th of July. By default the dates in the file decide."""

    year_first: bool | None = None
    """Whether 24-04-08 is the 8th of April 2024. By default the dates in the file decide."""

    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    """Text encoding. By default the one that the file marks, or UTF-8, or else Windows-1252."""

    layer: str | None = None
    """The layer, sheet or archived file to read from a file that has several."""


class GrowingSettings(SourceSettings):
    """An input to which files are added day by day."""

    removed_files: Literal["keep", "drop"] = "keep"
    """What becomes of the rows of a file that has been published, and is then removed from its folder."""

    overwritten_files: Literal["keep", "drop"] = "keep"
    """What becomes of an overwritten file's rows on the days that the new file does not cover."""


class CallSettings(GrowingSettings):
    """The dispatch export: a row per call, or per responding unit."""

    priorities: Texts = Field(default_factory=list)
    """The priority codes, most urgent first."""

    critical: Texts = Field(default_factory=list)
    """The priority codes of critical calls."""

    max_off_road_m: float = Field(default=20_000, gt=0)
    """A call farther than this from every road is misplaced, and is rejected."""


class GpsSettings(GrowingSettings):
    """Vehicle traces."""

    on_mission: Texts = Field(default_factory=list)
    """The statuses whose driving teaches road speeds. By default all driving does."""


class RoadSettings(SourceSettings):
    """Road centre lines."""

    speeds_kmh: dict[Text, Annotated[float, Field(gt=0, le=200)]] = Field(default_factory=dict)
    """Usual speed per road class, over the file's own speeds and the OpenStreetMap defaults."""

    default_speed_kmh: float = Field(default=40, gt=0, le=200)
    """Speed of a road for which nothing else gives one."""

    supplies: tuple[Literal["pois", "stations", "hospitals"], ...] = ("pois", "stations", "hospitals")
    """The inputs that an OpenStreetMap extract also gives, where the config names no file for them."""


class PoiSettings(SourceSettings):
    """Points of interest."""

    categories: dict[Text, Annotated[str, AfterValidator(_known_category)]] = Field(default_factory=dict)
    """The file's category names, or words in them, each mapped to one of the twelve or "none"."""


class SiteSettings(SourceSettings):
    """Stations or hospitals."""
