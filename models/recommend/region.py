"""All that advice needs of a region, other than the forecasts: its places, its rules and its policies."""

from dataclasses import dataclass
from functools import cached_property
from zoneinfo import ZoneInfo

import pandas as pd

from ems_features.arrays import Ints
from models.recommend.drives import Drives
from models.recommend.policies import Policies
from models.recommend.state import closest, refuse
from models.simulator.initial_state import engine_rules
from models.simulator.state import EngineRules
from models.simulator.world import World


class Facilities:
    """The stations or the hospitals, found by id, by id without its prefix, or by name."""

    def __init__(self, rows: pd.DataFrame, kind: str) -> None:
        self.kind = kind
        self.ids: list[str] = list(rows[f"{kind}_id"])
        self.names: list[str] = list(rows["name"])
        self._numbers: dict[str, list[int]] = {}
        for labels in (self.names, [label.removeprefix(f"{kind}:") for label in self.ids], self.ids):
            self._numbers |= {
                label: [number for number, other in enumerate(labels) if other == label] for label in labels
            }

    def number(self, given: str | int, field: str) -> int:
        found = self._numbers.get(str(given), [])
        if len(found) > 1:
            ids = ", ".join(self.ids[number] for number in found)
            refuse(f"`{field}` = {given!r} is the name of several {self.kind}s. Use an id: {ids}.")
        if not found:
            guess = (
                f"the closest are {closest(str(given), list(self._numbers))}" if self.ids else "it is empty"
            )
            refuse(
                f"`{field}` = {given!r} is unknown. Use an id or name from the table {self.kind}s; {guess}."
            )
        return found[0]


@dataclass(frozen=True)
class Region:
    world: World
    zone: ZoneInfo
    stations: Facilities
    hospitals: Facilities
    drives: Drives
    period_of_week_slot: Ints
    max_off_road_m: float
    demand_scale: float
    """The policies were trained on the forecasts times this."""
    policies: Policies

    @cached_property
    def rules(self) -> EngineRules:
        return engine_rules(self.world, offers_moves=True)
