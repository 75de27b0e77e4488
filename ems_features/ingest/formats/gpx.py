"""A GPX file to a batch: its track points for traces, else its waypoints."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from ems_features.ingest.formats.batch import Batch
from ems_features.ingest.formats.files import detect_encoding, open_text
from ems_features.ingest.parsing.values import to_numbers

# What a device calls a track that nobody named: it would make one vehicle of all that carry the device.
_DEFAULT_NAME = re.compile(
    r"(?i)((active|current|new|untitled|unnamed|my|gps|track|log|trip|route|segment)[\W\d_]*)+"
    r"|.*(\d\d:\d\d|\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d\d).*"
)
Point = dict[str, str | None]


def read_gpx(file: Path, *, wants_tracks: bool, encoding: str | None) -> Batch:
    """Return a row per point. A track's name is its vehicle, and its segments are read in turn."""
    waypoints: list[Point] = []
    fixes: list[Point] = []
    named_up_to = 0
    with open_text(file, detect_encoding(file, encoding)) as stream:
        while stream.read(1) not in ("<", ""):  # XML allows nothing before its declaration
            pass
        parser: ElementTree.XMLPullParser[ElementTree.Element] = ElementTree.XMLPullParser(["end"])
        block = "<" + stream.read(1 << 20)
        while block:
            parser.feed(block)
            for *_, element in parser.read_events():
                assert isinstance(element, ElementTree.Element)
                if (tag := _tag(element)) in ("wpt", "trkpt"):
                    (waypoints if tag == "wpt" else fixes).append(_point(element))
                    element.clear()
                elif tag == "trk":
                    vehicle = _vehicle(element)
                    for fix in fixes[named_up_to:]:
                        fix["vehicle_id"] = vehicle
                    named_up_to = len(fixes)
                    element.clear()
            block = stream.read(1 << 20)
        parser.close()
    if wants_tracks or not waypoints:
        table = _table(fixes or waypoints, ["vehicle_id", "time", "lon", "lat", "course"])
        speed_ms = _table(fixes or waypoints, ["speed"])["speed"].combine_chunks()
        table = table.append_column("speed_kmh", pa.array(to_numbers(speed_ms) * 3.6, from_pandas=True))
    else:
        table = _table(waypoints, ["name", "type", "time", "lon", "lat"])
    return Batch(table, np.arange(table.num_rows) + 1, is_one_vehicle=True)


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _point(element: ElementTree.Element) -> Point:
    # GPX 1.1 moved speed and course into the extensions.
    point: Point = {_tag(child): child.text for child in element.iter()}
    point.update(lon=element.get("lon"), lat=element.get("lat"))
    if re.fullmatch(r"[-\d]+T[\d:.]+", time := (point.get("time") or "").strip()):
        point["time"] = time + "Z"  # the standard has only UTC
    return {name: point.get(name) for name in ("name", "type", "time", "lon", "lat", "course", "speed")}


def _vehicle(track: ElementTree.Element) -> str | None:
    name = (track.findtext("{*}name") or "").strip()
    return None if _DEFAULT_NAME.fullmatch(name[:100]) else name or None


def _table(points: list[Point], names: list[str]) -> pa.Table:
    return pa.table({name: pa.array([point.get(name) for point in points], pa.string()) for name in names})
