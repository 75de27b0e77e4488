"""What the methods see at a tick: where a unit may move, and a few numbers for each station.

Units at one station are alike, so everything here is by station. An *action* is a column of `options`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ems_features.arrays import Bools, Floats, Ints
from ems_features.local_time import SLOT_S
from models.policies.training import Training
from models.studies.relocation.settings import RelocationSettings

STAY = 0
FEATURE_COUNT = 10
POSTED = 0
"""The feature that counts a station's units."""

FARTHEST_S = 1800.0
"""The drive of the next unit where there is none, or it is farther still."""


@dataclass(frozen=True)
class StationGraph:
    """The stations' neighbours, and the training days' demand."""

    options: Ints
    """[station, action]: the station itself, then its neighbours from the nearest."""
    is_in_reach: Bools
    """[station, action]"""
    between_s: Floats
    """[from station, to station]"""
    area_s: Floats
    """[station, area]: the mean drive to the zones that have the same two nearest stations."""
    area_demand: Floats
    """[area]: its share of the calls."""
    usual_calls: float
    """Expected in a slot, over all stations."""

    @classmethod
    def of(cls, training: Training, settings: RelocationSettings) -> "StationGraph":
        """The neighbours and demand, from the training days' drives and calls."""
        world, count = training.world, training.world.station_count
        between_s = np.average(world.geography.facility_s[:, :count, :count], 0, training.period_shares)
        order = np.where(world.fleet.capacity > 0, between_s, np.inf)
        np.fill_diagonal(order, -1)
        options = np.argsort(order, axis=1, kind="stable")[:, : settings.neighbours + 1]
        x, y = (world.geography.facilities[axis][:count] for axis in "xy")
        is_in_reach = np.hypot(x[options] - x[:, None], y[options] - y[:, None]) <= settings.max_move_m

        _, area = np.unique(training.zone_drive_s.argsort(axis=1)[:, :2], axis=0, return_inverse=True)
        demand = np.bincount(area, training.zone_demand)
        area_s = np.array([np.bincount(area, training.zone_demand * s) for s in training.zone_drive_s.T])
        slots = world.expected_calls[: max(int(training.end_s // SLOT_S), 1)]
        return cls(
            options,
            is_in_reach,
            between_s.astype(np.float32),
            np.minimum(area_s / demand, FARTHEST_S).astype(np.float32),
            demand.astype(np.float32),
            max(float(slots.sum(axis=1).mean()), 1e-9),
        )


@dataclass(frozen=True)
class RelocationFeatures:
    """Several episodes at a tick. Arrays are [episode, station] unless they say otherwise."""

    graph: StationGraph
    day_share: Floats
    """[episode]"""
    posted: Ints
    has_room: Bools
    away: Ints
    """Units on a call that will come back to the station."""
    expected_calls: Floats
    recent_calls: Ints
    """Those nearest the station that were answered or lost in the last few ticks."""
    recent_answers: Ints
    """Those of the recent calls that the station answered itself."""

    @cached_property
    def is_allowed(self) -> Bools:
        """[episode, station, action]: the geographic mask, and the stations' capacities."""
        allowed = self.graph.is_in_reach & self.has_room[:, self.graph.options]
        allowed[..., STAY] = True
        return allowed

    @cached_property
    def features(self) -> Floats:
        """[episode, station, feature], each of the order of 1."""
        expected = self.expected_calls / self.graph.usual_calls
        load, angle = expected.sum(axis=1, keepdims=True), 2 * np.pi * self.day_share[:, None]
        in_place_s, added_s = self._savings_s()
        columns = (
            self.posted,
            self.posted[:, self.graph.options[:, 1:]].mean(axis=2),
            self.away,
            np.log1p(self.recent_calls),
            expected * self.posted.shape[1] / 2,
            load - 1,
            np.sin(angle),
            np.cos(angle),
            np.log1p(load * in_place_s / 20) * 2 - 1,
            np.log1p(load * added_s / 20) * 2 - 1,
        )
        features = np.empty((*self.posted.shape, FEATURE_COUNT), dtype=np.float32)
        for number, column in enumerate(columns):
            features[..., number] = column
        return features

    def _savings_s(self) -> tuple[Floats, Floats]:
        """What a unit at each station takes off the mean drive: in place of its nearest unit, and added."""
        graph, episodes = self.graph, np.arange(len(self.posted))[:, None]
        is_empty, areas = self.posted[:, :, None] == 0, np.arange(len(graph.area_demand))
        drives_s = np.where(is_empty, np.float32(FARTHEST_S), graph.area_s)
        first = drives_s.argmin(axis=1)
        first_s = drives_s[episodes, first, areas]
        drives_s[episodes, first, areas] = np.where(self.posted[episodes, first] > 1, first_s, FARTHEST_S)
        second_s = drives_s.min(axis=1)
        nearest = np.where(is_empty, np.inf, graph.between_s).argmin(axis=1)
        without_s = np.where(first[:, None] == nearest[:, :, None], second_s[:, None], first_s[:, None])
        return (
            np.maximum(without_s - graph.area_s, 0) @ graph.area_demand,
            np.maximum(first_s[:, None] - graph.area_s, 0) @ graph.area_demand,
        )
