from itertools import combinations_with_replacement

import numpy as np
import pytest

from models.policies import location_programs as programs

STATIONS = 7
CAPACITY = np.array([9, 0, 1, 1, 9, 2, 1])


def town(seed):
    rng = np.random.default_rng(seed)
    zones, stations = rng.uniform(0, 1000, (40, 1, 2)), rng.uniform(0, 1000, (STATIONS, 2))
    return (
        np.linalg.norm(zones - stations, axis=2),
        rng.dirichlet(np.ones(40) / 2),
        1 + seed % 6,
        rng.uniform(0.1, 0.8),
    )


def every_plan(size):
    return [
        np.bincount(homes, minlength=STATIONS)
        for homes in combinations_with_replacement(range(STATIONS), size)
    ]


def plans_that_fit(size):
    return [plan for plan in every_plan(size) if (plan <= CAPACITY).all()]


@pytest.mark.parametrize("seed", range(6))
def test_mclp_covers_as_much_as_any_plan_with_the_fewest_units(seed):
    drive_s, demand, size, _ = town(seed)

    def merit(units):
        return round(demand @ ((drive_s <= 450) @ units > 0), 12), -units.sum()

    plans = [plan for fewer in range(1, size + 1) for plan in every_plan(fewer)]
    assert merit(programs.maximal_covering(drive_s <= 450, demand, size)) == max(map(merit, plans))


@pytest.mark.parametrize("seed", range(6))
def test_mexclp_is_the_best_of_all_plans(seed):
    drive_s, demand, size, busy = town(seed)

    def coverage(units):
        in_reach = (drive_s <= 300) @ units
        return sum(
            d * (1 - busy) * busy**k for d, count in zip(demand, in_reach, strict=True) for k in range(count)
        )

    found = programs.expected_covering(drive_s <= 300, demand, size, busy, CAPACITY)
    assert found.sum() == size
    assert coverage(found) == pytest.approx(max(map(coverage, plans_that_fit(size))), rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_ertm_is_the_best_of_all_plans(seed):
    drive_s, demand, size, busy = town(seed)

    def response_s(units):
        by_rank = np.sort(np.repeat(drive_s, units, axis=1), axis=1)
        return demand @ (by_rank @ ((1 - busy) * busy ** np.arange(size)) + busy**size * drive_s.max(axis=1))

    found = programs.expected_response(drive_s, demand, size, busy, CAPACITY)
    assert found.sum() == size
    assert response_s(found) == pytest.approx(min(map(response_s, plans_that_fit(size))), rel=2e-4)


def test_one_station_or_no_coverage_still_gives_a_plan():
    demand = np.array([0.5, 0.5])
    assert list(programs.expected_response(np.array([[100.0], [200.0]]), demand, 3, 0.3, np.array([3]))) == [
        3
    ]
    assert programs.expected_covering(
        np.zeros((2, 2), dtype=bool), demand, 3, 0.3, np.array([1, 5])
    ).tolist() == [1, 2]
    assert programs.maximal_covering(np.zeros((2, 2), dtype=bool), demand, 3).sum() == 0
