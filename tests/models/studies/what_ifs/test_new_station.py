import itertools

import numpy as np
import pytest

from ems_features.geo import distance_m
from ems_features.progress import silent
from models.studies.what_ifs.adapting import Planner
from models.studies.what_ifs.answers import station_answers
from models.studies.what_ifs.new_station import best_places, confirm_places
from models.studies.what_ifs.settings import NewStationSettings
from tests.models.line_world import places

DAILY = [(3600, 2000), (30_000, 15_200), (60_000, 15_200)]


def x_of(found):
    start = places([0])
    return distance_m(start["lon"], start["lat"], found["lon"], found["lat"]).round(-1).tolist()


@pytest.mark.parametrize("seed", range(3))
def test_the_planner_agrees_with_listing_who_is_busy(seed):
    rng = np.random.default_rng(seed)
    drive_s, demand, units, busy = (
        rng.uniform(0, 900, (6, 4)),
        rng.dirichlet([1] * 6),
        np.array([2, 0, 1, 1]),
        0.4,
    )

    def listed_s(units):
        homes, total_s = np.repeat(range(4), units), 0
        for is_free in map(np.array, itertools.product([False, True], repeat=len(homes))):
            nearest_s = drive_s[:, homes[is_free]].min(axis=1) if is_free.any() else drive_s.max(axis=1)
            total_s += np.where(is_free, 1 - busy, busy).prod() * demand @ nearest_s
        return total_s

    planner, steps = Planner(drive_s, demand, busy, np.full(4, 9)), np.eye(4, dtype=int)
    assert planner.expected_drive_s(units) == pytest.approx(listed_s(units))
    assert listed_s(planner.resized(units, 5)) == pytest.approx(min(map(listed_s, units + steps)))
    assert listed_s(planner.resized(units, 3)) == pytest.approx(min(map(listed_s, units - steps[units > 0])))


def test_places_follow_the_training_calls_and_keep_apart_and_off_any_call(line_region):
    # The test days' calls are elsewhere, and must not sway the choice.
    calls = DAILY + [(86_400 + 7200 * number, 9000) for number in range(36)]
    region = line_region(stations=[2000, 4000], calls=calls)
    found = best_places(region, region.calls, NewStationSettings(places=2), silent)
    assert x_of(found)[0] == 15_250 and 2000 <= abs(x_of(found)[1] - 15_250) <= 2500
    assert found["whereabouts"][0].endswith("km east of S1")
    assert x_of(best_places(region, places([15_250]), NewStationSettings(places=1), silent)) == [14_750]


@pytest.mark.parametrize("is_rostered", [False, True])
def test_a_place_is_tried_with_and_without_an_extra_unit(line_region, learned, is_rostered):
    roster = {"shifts": [{"start": "07:00", "end": "07:00", "station": name} for name in ("S0", "S1")]}
    fleet = roster if is_rostered else {"current_plan": {"S0": 1, "S1": 1}}
    region = line_region(stations=[2000, 4000], daily=DAILY, fleet=fleet)
    found = best_places(region, region.calls, NewStationSettings(places=1), silent)
    rows = confirm_places(region, found, learned, ["current_plan"], capacity=None, progress=silent)
    assert [row["fleet_size"] for row in rows] == [2, 2, 3, 3]
    gain_s = (1120 - 5) * 2 / 3
    changes_s = [row["mean_response_change_s"].value for row in rows]
    assert changes_s == pytest.approx([0, 0 if is_rostered else -gain_s, 0, -gain_s], abs=0.1)
    assert "place 1 does best" in next(station_answers(rows, "current_plan"))
