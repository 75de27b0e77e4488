"""A batch of roads' classes and tags to which are driven, in which direction, and how fast."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ems_features.arrays import Floats, Ints
from ems_features.ingest import road_tags, speed_limits, values
from ems_features.ingest.columns import plain_name
from ems_features.ingest.osm import NODE_IDS
from ems_features.ingest.road_classes import OSM_SPEEDS_KMH, PATH_CLASSES, SLOW_KMH
from ems_features.ingest.rows import Rows
from ems_features.ingest.settings import RoadSettings

# Elsewhere a column named `access` or `service` means something else.
_TAGS_OF_ANY_LAYER = ("oneway", "junction", "maxspeed", "maxspeed:forward", "maxspeed:backward")


def tag_role(tag: str) -> str:
    """Return the role of the column that holds a tag."""
    return tag.replace(":", "_")


class RoadRules:
    """Applies each rule once to each distinct set of tags."""

    def __init__(self, rows: Rows, settings: RoadSettings) -> None:
        """Gather the rows' tags."""
        self._rows, self._settings = rows, settings
        self._is_graph = NODE_IDS in rows.columns
        is_osm = plain_name(str(rows.columns.get("road_class"))) == "highway"
        self._is_strict = is_osm and self._is_graph
        keys = ("oneway", *road_tags.ROAD_TAGS) if is_osm else _TAGS_OF_ANY_LAYER
        roles = {"highway": "road_class"} | {k: tag_role(k) for k in keys if tag_role(k) in rows.columns}
        codes = pd.DataFrame(
            {key: values.to_series(values.as_codes(rows.text(role))) for key, role in roles.items()}
        ).fillna("")
        self._kind = codes.groupby(list(codes), sort=False).ngroup().to_numpy()
        kinds = codes.drop_duplicates().to_dict("records")
        self._tags = [{key: value for key, value in tags.items() if value} for tags in kinds]
        for tags in self._tags:
            if "highway" in tags:
                tags["highway"] = road_tags.slowest_class(tags["highway"])
        # Beside B for both, F and T mean "from" and "to"; without it they mean false and true.
        has_both = any(tags.get("oneway") == "b" for tags in self._tags)
        self._letters = {"f": 1, "t": -1} if has_both else {"f": 0, "t": 1}
        self.classes = pd.Series(self._each(lambda tags: tags.get("highway", "unknown")), dtype="str")

    def filter_closed(self) -> None:
        """Leave out what an ambulance cannot count on."""
        own = {name.lower() for name in self._settings.speeds_kmh}
        self._rows.filter(
            self._each(lambda tags: road_tags.is_closed(tags, own_classes=own, is_strict=self._is_strict)),
            "all are paths, closed roads or the like. To drive on a class, give it a speed in "
            "`roads.speeds_kmh`",
        )
        is_reversible = self._each(road_tags.is_reversible)
        self._rows.note(is_reversible, "the direction changes during the day, so the road is left out")
        self._rows.filter(is_reversible, "all change their direction during the day")

    def directions(self) -> Ints:
        """Return 1 for one-way as drawn, -1 for one-way against the drawing, and 0 for two-way."""
        rows, found = self._rows, self._each(self._direction).astype(float)
        rows.reject(np.isnan(found), "the one-way value is none of yes, no, true, false, 1, 0 and -1")
        if "oneway" not in rows.columns:
            rows.note(found == 0, "there is no one-way column, so the road is two-way")
        return np.asarray(np.nan_to_num(found), dtype=np.int64)

    def speeds_kmh(self) -> Floats:
        """Take the user's speed for the class, else the file's, else one from the class and the limit."""
        rows, settings = self._rows, self._settings
        by_class = self._look_up(OSM_SPEEDS_KMH | dict.fromkeys(PATH_CLASSES, OSM_SPEEDS_KMH["pedestrian"]))
        usual = speed_limits.usual_speeds_kmh(by_class, self._limits_kmh())
        usual = np.where(self._each(road_tags.is_restricted), np.fmin(usual, SLOW_KMH), usual)
        stated = rows.numbers("speed_kmh")
        speeds = self._look_up(settings.speeds_kmh)
        for fallback in (np.where((stated > 0) & (stated <= 200), stated, np.nan), usual):
            speeds = np.where(np.isnan(speeds), fallback, speeds)
        rows.note(
            np.isnan(speeds),
            f"the class has no speed in `speeds_kmh`, so {settings.default_speed_kmh:g} km/h is assumed",
        )
        return np.where(np.isnan(speeds), settings.default_speed_kmh, speeds)

    def _direction(self, tags: dict[str, str]) -> int | None:
        has_column = "oneway" in self._rows.columns
        return road_tags.direction(tags, letters=self._letters, implies_motorway=has_column)

    def _limits_kmh(self) -> Floats:
        bare = values.to_numbers(self._rows.text("maxspeed"))
        is_mph = not self._is_graph and speed_limits.look_like_mph(bare)
        self._rows.note(is_mph & (bare > 0), "most speed limits end in 5, so they were read as mph")
        unit_kmh = speed_limits.KMH_PER_MPH if is_mph else 1
        return self._each(lambda tags: speed_limits.limit_kmh(tags, self._direction(tags), unit_kmh=unit_kmh))

    def _look_up(self, table: dict[str, float]) -> Floats:
        positions = values.position_in(pa.array(self.classes, pa.string()), list(table))
        return np.array([*table.values(), np.nan])[positions]

    def _each(self, rule: Callable[[dict[str, str]], Any]) -> NDArray[Any]:
        return np.asarray(np.array([rule(tags) for tags in self._tags])[self._kind])
