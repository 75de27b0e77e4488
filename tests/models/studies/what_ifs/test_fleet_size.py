import numpy as np
import pytest

from ems_features.progress import silent
from models.studies.what_ifs.answers import fleet_answers
from models.studies.what_ifs.fleet_size import Goal, Sizing, crossing, fewest_units, next_size, size_fleets
from models.studies.what_ifs.scenarios import DailyTotals


def days(share, spread=0.0):
    """Three days of 100 calls. The interval of the share is ± 2.48 times the spread."""
    calls = np.full(3, 100.0)
    return DailyTotals(calls, calls * (share + spread * np.array([-1, 0, 1])), calls, calls)


def test_a_lucky_size_is_not_the_answer():
    curve = {size: days(share) for size, share in {4: 0.8, 5: 0.905, 6: 0.885, 7: 0.92}.items()}
    assert fewest_units(curve, Goal(0.9)) == (7, 7, 7)
    assert crossing(curve, Goal(0.9), np.arange(3)) == pytest.approx(6 + 0.005 / 0.025)


def test_the_interval_runs_from_may_meet_to_surely_meets():
    curve = {size: days(0.805 + size / 100, spread=0.01) for size in range(1, 15)}
    assert fewest_units(curve, Goal(0.9)) == (10, 8, 12)
    assert fewest_units(curve, Goal(0.94)) == (14, 12, None)


def test_the_fleet_that_sets_the_goal_meets_it():
    curve = {5: days(0.9), 6: days(0.89, spread=0.02)}
    assert fewest_units(curve, Goal(curve[5])) == (5, 5, 5)


@pytest.mark.parametrize("start", [1, 7, 60])
@pytest.mark.parametrize("share", [0.01, 0.5, 0.9, 0.99])
def test_the_search_finds_what_trying_every_size_finds(start, share):
    whole = {size: days(0.97 * (1 - 0.9**size), spread=0.005) for size in range(1, 61)}
    curve, size = {}, start
    while size:
        curve[size] = whole[size]
        size = next_size(curve, [Goal(share)], most=60)
    assert fewest_units(curve, Goal(share)) == fewest_units(whole, Goal(share))
    assert len(curve) < 30


def sized(region, learned, share):
    sizing = Sizing(region.training, region.trial, learned, region.deployment.size)
    rows, _ = size_fleets(sizing, ["current_plan", "ertm"], share=share, most=6, progress=silent)
    words = " ".join(
        fleet_answers(
            rows, within="in time", today=sizing.trial.world.fleet, size_today=sizing.size_today, most=6
        )
    )
    return {(row["goal"], row["policy"]): row for row in rows}, words


@pytest.mark.parametrize(
    "fleet",
    [
        {"current_plan": {"S0": 3}},
        {"shifts": [{"start": "07:00", "end": "07:00", "station": "S0", "units": 3}]},
    ],
)
def test_a_plan_that_crowds_one_station_needs_more_units(line_region, learned, fleet):
    daily = [(3600, 1000), (30_000, 1500), (60_000, 18_000)]
    rows, words = sized(line_region(stations=[2000, 17_000], daily=daily, fleet=fleet), learned, 0.9)
    assert (rows["target", "ertm"]["units"], rows["target", "current_plan"]["units"]) == (2, 4)
    assert rows["target", "ertm"]["units_saved"].value == pytest.approx(2)
    assert (rows["as_is", "ertm"]["units"], rows["as_is", "ertm"]["goal_share"]) == (1, pytest.approx(2 / 3))
    assert "ertm needs 2 units and current_plan needs 4 units" in words


def test_no_fleet_beats_the_floor(line_region, learned):
    region = line_region(
        stations=[2000], daily=[(3600, 1000), (60_000, 18_000)], fleet={"current_plan": {"S0": 2}}
    )
    rows, words = sized(region, learned, 0.9)
    assert (rows["target", "ertm"]["units"], rows["target", "ertm"]["floor_share"]) == (None, 0.5)
    assert "No fleet of up to 6 units reaches 90%" in words and "50% would be in time" in words
