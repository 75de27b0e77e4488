"""The units' longitudes and latitudes: checked against the region, and turned into drives."""

import math

import numpy as np

from ems_features.arrays import Floats
from models.recommend.region import Region
from models.recommend.state import FleetState, UnitState, refuse

# A scene can lie well off the mapped roads, but not this far.
_FARTHEST_M = 10_000.0
_DEGREE_M = 111_000.0


def drives_from_places(
    state: FleetState, wanted: list[int], region: Region, period: int, notes: list[str]
) -> dict[int, Floats]:
    """For each `wanted` unit, the time to every facility. Any unit's place may be refused."""
    limit_m = max(region.max_off_road_m, _FARTHEST_M)
    _refuse_outside(state, region.drives.bounds.tolist(), limit_m)
    if not wanted:
        return {}
    units = [state.units[number] for number in wanted]
    doors = region.drives.doors(
        np.array([unit.lon for unit in units]), np.array([unit.lat for unit in units])
    )
    for number, unit, off_road_m in zip(wanted, units, doors.off_road_m[:, 0].tolist(), strict=True):
        far = f"{off_road_m / 1000:,.1f} km from the connected roads"
        if off_road_m > limit_m:
            refuse(f"{_named(number, unit)} is {far}. Check the place, or list the unit as off_duty.")
        if off_road_m > region.max_off_road_m:
            notes.append(f"Unit {unit.unit_id} is {far}; its drives begin with that, at the off-road speed.")
    return dict(zip(wanted, region.drives.to_facilities_s(doors, period), strict=True))


def _refuse_outside(state: FleetState, bounds: list[float], margin_m: float) -> None:
    west, south, east, north = bounds
    margin = margin_m / _DEGREE_M
    wide_margin = margin / math.cos(math.radians(max(abs(south), abs(north))))

    def is_inside(lon: float, lat: float) -> bool:
        return west - wide_margin <= lon <= east + wide_margin and south - margin <= lat <= north + margin

    problems = []
    for number, unit in enumerate(state.units):
        if unit.lon is not None and unit.lat is not None and not is_inside(unit.lon, unit.lat):
            span = f"Its roads span lon {west:.3f} to {east:.3f} and lat {south:.3f} to {north:.3f}."
            remedy = "The two look swapped." if is_inside(unit.lat, unit.lon) else span
            problems.append(f"{_named(number, unit)} is far outside the region. {remedy}")
    if problems:
        refuse(*problems)


def _named(number: int, unit: UnitState) -> str:
    return f"`units[{number}].lon` = {unit.lon} with lat = {unit.lat}"
