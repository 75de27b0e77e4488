"""The regions among which cars move, as the training days show them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ems_features.arrays import Bools, Floats, Ints
from ems_features.local_time import SLOT_S
from models.critical_care.car_world import nearest_stations
from models.policies.training import Training

_LEAST_REACH_S = 60.0


@dataclass(frozen=True)
class Regions:
    """An *area* is what is nearest to one station. A *region* is the areas nearest to one post.

    Both are numbered as their stations, so a station that is no post has an empty region.
    """

    is_post: Bools
    """[station]"""
    of_area: Ints
    """[area]: its region."""
    area_of_site: Ints
    """[site]"""
    area_calls: Floats
    """[slot, area]: the forecast."""
    region_calls: Floats
    """[slot, region]"""
    usual_calls: float
    """Expected in all areas in a mean slot of the training days."""
    to_area_s: Floats
    """[period, station, area]: the mean drive to its training calls; with none, to its station."""
    between_s: Floats
    """[period, station, station]"""
    reach_s: float
    """The mean drive from one call's station to another call: the yardstick of every time."""
    scene_s: float
    """A car's mean time at a scene."""

    @classmethod
    def of(cls, training: Training) -> Self:
        world, stations = training.world, training.world.station_count
        area_of_site, count = nearest_stations(world), len(world.received_s)
        between_s = np.ascontiguousarray(world.geography.facility_s[:, :stations, :stations], np.float32)
        drive_factor = world.drive_factor[world.priority_rank].mean()
        to_area_s = between_s.copy()
        for area in np.unique(area_of_site[:count]):
            sites = np.flatnonzero(area_of_site[:count] == area)
            to_area_s[:, :, area] = world.sites.to_site_s[:, sites, :stations].mean(axis=1)
        to_area_s = (to_area_s * drive_factor + world.mean_fixed_drive_s).astype(np.float32)
        between_s = between_s * np.float32(world.drives.posting_factor)
        is_post = world.fleet.capacity > 0
        nearest_post = np.where(is_post[:, None], to_area_s.mean(axis=0), np.inf).argmin(axis=0)
        of_area = np.where(is_post, np.arange(stations), nearest_post)
        share = np.bincount(area_of_site[:count], minlength=stations) / count
        return cls(
            is_post=is_post,
            of_area=of_area,
            area_of_site=area_of_site,
            area_calls=world.expected_calls,
            region_calls=world.expected_calls @ np.eye(stations, dtype=np.float32)[of_area],
            usual_calls=float(world.expected_calls[: max(int(training.end_s / SLOT_S), 1)].sum(1).mean()),
            to_area_s=to_area_s,
            between_s=between_s,
            reach_s=max(float(share @ to_area_s.mean(axis=0) @ share), _LEAST_REACH_S),
            scene_s=world.service_times.mean("scene_without_transport_s"),
        )

    def slot_at(self, seconds: Floats) -> Ints:
        """The forecast's last slot stands for all later ones."""
        return np.minimum(seconds // SLOT_S, len(self.area_calls) - 1).astype(np.int64)
