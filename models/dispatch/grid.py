"""Square cells over the region, and which cells and hours are busy. All come from the training calls."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ems_features.arrays import Bools, Floats, Ints
from ems_features.local_time import SLOT_S
from models.policies.training import Training
from models.simulator.world import World


@dataclass(frozen=True)
class Grid:
    """The cells that hold a training call. A call outside them belongs to the nearest."""

    centres_m: Floats
    """[cell, x and y]"""
    cell_of_site: Ints
    is_busy_cell: Bools
    is_busy_hour: Bools

    @classmethod
    def fit(cls, training: Training, cell_m: float) -> "Grid":
        world, count = training.world, len(training.world.received_s)
        places_m = np.column_stack([world.sites.points["x"], world.sites.points["y"]]).astype(float)
        centres_m = (np.unique(places_m[:count] // cell_m, axis=0) + 0.5) * cell_m
        cell_of_site = np.asarray(KDTree(centres_m).query(places_m)[1])
        return cls(
            centres_m,
            cell_of_site,
            busiest(np.bincount(cell_of_site[:count], minlength=len(centres_m))),
            busiest(np.bincount(local_hour(world, world.received_s), minlength=24)),
        )

    @property
    def cell_count(self) -> int:
        return len(self.centres_m)


def busiest(calls: Ints) -> Bools:
    """The fewest entries that hold half of the calls."""
    order = np.argsort(-calls, kind="stable")
    is_busy = np.zeros(len(calls), dtype=bool)
    is_busy[order] = np.cumsum(calls[order]) - calls[order] < calls.sum() / 2
    return is_busy


def local_hour(world: World, seconds: Floats) -> Ints:
    day_share = world.geography.slots["day_share"][(seconds // SLOT_S).astype(np.int64)]
    return np.asarray(np.rint(day_share * 48).astype(np.int64) // 2)
