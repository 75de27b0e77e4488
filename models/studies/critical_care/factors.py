"""The score network's inputs: the paper's four factors for every region, for many choices at once."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Bools, Floats, Ints
from ems_features.local_time import SLOT_S
from models.studies.critical_care.regions import Regions
from models.studies.critical_care.settings import FACTORS, Factor

# In units of `Regions.reach_s`.
_NEAR, _FAR, _OUT_OF_REACH = 0.25, 0.6, 2.0


class Situations(NamedTuple):
    """What dispatch sees when a region is to be chosen. The first axis counts the choices."""

    slot: Ints
    period: Ints
    region: Ints
    """[choice, car]: where each is posted, or has its call."""
    is_posted: Bools
    """[choice, car]: at or heading for a post. False for the car being placed."""
    free_in_s: Floats
    """[choice, car]: when one on a call is expected to be done; infinite for the others."""
    drive_s: Floats
    """[choice, region]: of the car being placed."""
    is_here: Bools
    """[choice, region]: where that car stands idle."""


class RegionFactors:
    """Turns situations into inputs. A factor that is left out gives none.

    Args:
        regions: With the forecast.
        future_slots: The paper's K.
        factors: Those that the network sees.
        with_saving: Whether, given demand and cars, it also sees the drive that a car there would save.
    """

    def __init__(
        self,
        regions: Regions,
        *,
        future_slots: int,
        factors: Collection[Factor] = FACTORS,
        with_saving: bool = True,
    ) -> None:
        self.regions, self._future_slots = regions, future_slots
        parts = {
            "demand": (self._demand, future_slots + 3),
            "cars": (self._cars, 4),
            "drive": (self._drive, 2),
            "availability": (self._availability, 2 * future_slots),
        }
        chosen = [parts[factor] for factor in FACTORS if factor in factors]
        if with_saving and {"demand", "cars"} <= set(factors):
            chosen.append((self._saving, 2))
        self._parts = [part for part, _ in chosen]
        self.width = sum(width for _, width in chosen)
        self._to_area = regions.to_area_s / regions.reach_s
        self._between = regions.between_s / regions.reach_s
        self._nearness = np.exp(-self._between.mean(axis=0) / _NEAR)
        self._one_hot = np.eye(len(regions.is_post), dtype=np.float32)
        self._demand_by_slot = self._describe_demand()

    def inputs(self, seen: Situations) -> Floats:
        """[choice, region, input], each of about unit size."""
        inputs = np.empty((self.width, *seen.drive_s.shape), dtype=np.float32)
        for number, values in enumerate(values for part in self._parts for values in part(seen)):
            inputs[number] = values
        return np.ascontiguousarray(inputs.transpose(1, 2, 0))

    def available_cars(self, seen: Situations) -> list[Floats]:
        """For each coming slot, [choice, region]: eq. 6.6, the cars left over plus those that come free."""
        place, calls = self._one_hot[seen.region], self.regions.region_calls
        cars, by_slot = _count(seen.is_posted, place), []
        for ahead in range(self._future_slots):
            comes_free = (seen.free_in_s >= ahead * SLOT_S) & (seen.free_in_s < (ahead + 1) * SLOT_S)
            expected = calls[np.minimum(seen.slot + ahead, len(calls) - 1)]
            cars = np.maximum(cars - expected, 0) + _count(comes_free, place)
            by_slot.append(cars)
        return by_slot

    def _describe_demand(self) -> Floats:
        """[input, slot, region]: its own calls in each coming slot, those around it, and everyone's."""
        regions, slots = self.regions, np.arange(len(self.regions.area_calls))
        coming = [np.minimum(slots + ahead, slots[-1]) for ahead in range(self._future_slots)]
        per_region = regions.usual_calls / regions.is_post.sum()
        own = [np.sqrt(regions.region_calls[slot] / per_region) - 1 for slot in coming]
        calls = np.mean([regions.area_calls[slot] for slot in coming], axis=0)
        total = calls.sum(axis=1, keepdims=True)
        around = []
        for scale in (_NEAR, _FAR):
            weight = np.exp(-self._to_area.mean(axis=0) / scale).T
            nearby = calls / total @ weight
            around.append(2 * (nearby / nearby.mean(axis=1, keepdims=True).clip(1e-9) - 1))
        level = np.broadcast_to(total / regions.usual_calls - 1, calls.shape)
        return np.array([*own, *around, level], dtype=np.float32)

    def _demand(self, seen: Situations) -> list[Floats]:
        return list(self._demand_by_slot[:, seen.slot])

    def _cars(self, seen: Situations) -> list[Floats]:
        """The drives from the two nearest posted cars, the share that is posted, and the car's own place."""
        first, second = _two_nearest(self._between, seen)
        posted = 4 * seen.is_posted.mean(axis=1, keepdims=True) - 2
        return [3 * first - 2, 3 * second - 3, posted, 3.0 * seen.is_here]

    def _drive(self, seen: Situations) -> list[Floats]:
        drive = seen.drive_s / self.regions.reach_s
        return [2 * drive - 2, 3 * np.exp(-drive / _NEAR)]

    def _availability(self, seen: Situations) -> list[Floats]:
        by_slot = self.available_cars(seen)
        return [*by_slot, *(3 * cars @ self._nearness - 1 for cars in by_slot)]

    def _saving(self, seen: Situations) -> list[Floats]:
        """How much nearer the expected calls would be to their first car, and to their second."""
        calls = self.regions.area_calls[seen.slot]
        share = (calls / calls.sum(axis=1, keepdims=True))[:, :, None]
        savings = []
        for drive in _two_nearest(self._to_area, seen):
            saved = np.maximum(drive[:, None, :] - self._to_area[seen.period], 0)
            savings.append(np.log((saved @ share)[:, :, 0] + 0.005))
        return [2 * (saving - saving.max(axis=1, keepdims=True)) + 2 for saving in savings]


def _count(is_counted: Bools, place: Floats) -> Floats:
    return np.asarray((is_counted[:, None, :].astype(np.float32) @ place)[:, 0])


def _two_nearest(drives: Floats, seen: Situations) -> tuple[Floats, Floats]:
    """[choice, destination] twice: the shortest drive of a posted car, and the next."""
    by_car = drives[seen.period, seen.region.T]
    by_car[~seen.is_posted.T] = _OUT_OF_REACH
    first = second = np.full(by_car.shape[1:], _OUT_OF_REACH, dtype=np.float32)
    for drive in by_car:
        first, second = np.minimum(first, drive), np.minimum(second, np.maximum(first, drive))
    return first, second
