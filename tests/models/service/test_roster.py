from datetime import date

import numpy as np
import pandas as pd
import pytest

from models.service.records import UnitRecords
from models.service.roster import roster_obstacle, shared_unit_ids, unit_jobs, vehicles, weekly_units
from models.simulator.roster import Roster
from tests.models.service.made_records import HOUR, MONDAY, daily, responses, worked


def week(rows, days):
    """[weekday, hour]"""
    return weekly_units(UnitRecords(rows, MONDAY, MONDAY + pd.Timedelta(days=days), "UTC").duty).reshape(
        7, 24
    )


def town(days):
    """Nine units from 07 to 19, and five through the night."""
    shifts = [shift for unit in range(6) for shift in daily(f"D{unit}", 7, 12, days)]
    shifts += [shift for unit in range(2) for shift in daily(f"N{unit}", 19, 12, days)]
    return shifts + [(f"A{unit}", 0, 24 * days) for unit in range(3)]


TOWN = np.where((np.arange(24) >= 7) & (np.arange(24) < 19), 9, 5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("days", "idle_h", "tolerance"), [(28, 1, 0.03), (28, 3, 0.06), (7, 1, 0.06)])
def test_regular_shifts_are_recovered(days, idle_h, tolerance, seed):
    units = week(worked(town(days), idle_h=idle_h, seed=seed), days)
    assert units.mean() == pytest.approx(TOWN.mean(), rel=tolerance)
    assert units.mean(axis=0)[[3, 13, 22]] == pytest.approx(TOWN[[3, 13, 22]], rel=2 * tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_vehicles_that_work_at_any_hour_are_counted_without_bias(seed):
    rng, shifts = np.random.default_rng(seed), []
    for unit in range(30):
        starts = np.cumsum(rng.uniform(26, 60, 20)) - 26
        shifts += [(f"V{unit}", start, start + 12) for start in starts[starts < 28 * 24 - 12]]
    assert week(worked(shifts, idle_h=1, seed=seed), 28).sum() == pytest.approx(
        12 * len(shifts) / 4, rel=0.05
    )


def test_a_rest_that_the_records_cut_short_is_no_time_on_duty():
    found_h, true_h = 0, 0
    for seed in range(4):
        rng, shifts = np.random.default_rng(seed), []
        for unit in range(60):
            starts = np.cumsum(rng.uniform(22, 40, 20)) - 100
            shifts += [(f"V{unit}", max(at, 0), min(at + 12, 168)) for at in starts if -12 < at < 168]
        found_h += week(worked(shifts, idle_h=1.2, seed=seed), 7).sum()
        true_h += sum(end - start for _, start, end in shifts)
    assert found_h == pytest.approx(true_h, rel=0.03)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("units", [1, 3])
def test_a_rural_unit_with_two_jobs_a_day_is_on_duty_all_day(units, seed):
    rows = worked([(f"R{unit}", 0, 28 * 24) for unit in range(units)], idle_h=11, seed=seed)
    assert week(rows, 28).mean() == pytest.approx(units, rel=0.15)


def test_a_weekday_crew_is_off_at_weekends():
    extra = [
        (f"W{unit}", 24 * day + 8, 24 * day + 18) for unit in range(4) for day in range(28) if day % 7 < 5
    ]
    at_noon = week(worked(town(28) + extra, idle_h=1), 28)[:, 12]
    assert at_noon == pytest.approx([13] * 5 + [9] * 2, abs=0.6)


def test_a_unit_left_on_a_job_for_days_is_not_on_duty_for_them():
    rows = worked(town(14), idle_h=1)
    spoiled = rows.copy()
    spoiled.loc[spoiled.index[spoiled["unit_id"] == "D0"][3], "available_at"] += pd.Timedelta(days=5)
    assert unit_jobs(spoiled, MONDAY)["is_repaired"].sum() == 1
    assert week(spoiled, 14) == pytest.approx(week(rows, 14), abs=0.3)


@pytest.mark.parametrize(
    ("days", "from_h", "until_h"), [(9, 72, 96), (9, 0, 10), (7, 130, 168), (28, 216, 288)]
)
@pytest.mark.parametrize("keeps_the_calls", [False, True])
def test_a_hole_in_the_export_is_not_a_day_off(days, from_h, until_h, keeps_the_calls):
    rows = worked(town(days), idle_h=1)
    in_hole = ((rows["received_at"] - MONDAY).dt.total_seconds() / HOUR).between(from_h, until_h)
    rows = rows.assign(unit_id=rows["unit_id"].mask(in_hole)) if keeps_the_calls else rows[~in_hole]
    assert week(rows, days).sum(axis=1) == pytest.approx([TOWN.sum()] * 7, rel=0.07)


def test_a_service_that_closes_every_weekend_has_no_hole():
    shifts = [(f"W{unit}", 24 * day, 24 * day + 120) for unit in range(5) for day in range(0, 28, 7)]
    assert week(worked(shifts, idle_h=1), 28)[:, 12] == pytest.approx([5] * 5 + [1] * 2, abs=0.3)


def test_some_missing_ids_hardly_change_the_roster():
    rows = worked(town(28), idle_h=1)
    rows["unit_id"] = rows["unit_id"].mask(np.random.default_rng(0).random(len(rows)) < 0.2)
    assert week(rows, 28).mean() == pytest.approx(TOWN.mean(), rel=0.04)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda rows: rows.assign(unit_id=None), "do not say which unit was sent"),
        (lambda rows: rows.assign(unit_id=rows["unit_id"].mask(rows.index % 2 == 0)), "50% of the responses"),
        (lambda rows: rows.assign(available_at=rows["left_scene_at"]), "when the unit was free again"),
        (lambda rows: rows.assign(unit_id=rows["unit_id"].str[0]), "ids are reused"),
        (lambda rows: rows.assign(unit_id=rows["call_id"]), "does not name vehicles"),
        (lambda rows: rows.assign(available_at=rows["available_at"] + pd.Timedelta(days=1)), "over 6 hours"),
        (lambda rows: rows[:14], "Only 14 responses"),
    ],
)
def test_records_that_cannot_give_a_roster_say_why(spoil, cause):
    rows = worked(town(7), idle_h=1)
    assert roster_obstacle(rows) is None
    assert cause in roster_obstacle(spoil(rows))


def test_an_id_that_two_vehicles_share_is_named_though_a_roster_can_be_inferred():
    rows = worked(town(14), idle_h=1)
    rows.loc[rows.index[rows["unit_id"] == "A0"][:8], "available_at"] += pd.Timedelta(days=3)
    assert shared_unit_ids(rows) == []
    rows["unit_id"] = rows["unit_id"].replace("D1", "D0")
    assert roster_obstacle(rows) is None
    assert shared_unit_ids(rows) == ["D0"]


def test_a_job_ends_no_later_than_its_units_next_dispatch():
    rows = responses(
        [
            ("a", "M", 0, 0, *[None] * 4, 900),
            ("b", "M", 0, 600, *[None] * 4, HOUR),
            ("c", "M", 0, 4000, *[None] * 4, 5000),
        ]
    )
    jobs = unit_jobs(rows, MONDAY)
    assert list(jobs["end_s"]) == [600, HOUR, 5000]
    np.testing.assert_array_equal(jobs["idle_before_s"], [np.inf, np.nan, 400])


@pytest.mark.parametrize("seed", range(6))
def test_the_shifts_staff_each_hour_of_the_week_with_its_rounded_units(seed):
    rng = np.random.default_rng(seed)
    units = np.abs(rng.normal(0, 0.3, (168, 1 + seed)).cumsum(axis=0))
    fleet = vehicles(units, rng.uniform(4, 40))
    lines = [(line, one.group) for number, one in enumerate(fleet) for line in one.lines(str(number), "S")]
    roster = Roster.lay_out(
        *zip(*lines, strict=True), timezone="UTC", first_day=date(2024, 1, 1), day_count=7
    )
    on_duty = roster.weekly_on_duty(1 + seed)[::60]
    assert list(on_duty.sum(axis=1)) == list(np.maximum(units.sum(axis=1).round(), 1))
    assert np.abs(on_duty - units).max() < 1.3
    assert roster.on_duty_s(0, 168 * HOUR) == on_duty.sum() * HOUR
    assert len(roster.homes) == len(fleet) < len(lines) / 2
