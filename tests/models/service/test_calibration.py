"""The whole fit, on records that the engine made from a known service on one road."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from ems_features.errors import InputError
from models.policies.as_recorded import follow_practice
from models.service.calibration import Calibrator
from models.service.fitted import FleetLayout, RecordedFleet, ServiceFit, with_fit
from models.service.records import UnitRecords
from models.service.replays import Recorded
from models.service.slopes import fit_slopes
from models.simulator.drives import DriveModel
from models.simulator.fleet import FleetSettings, PostingPractice
from models.simulator.simulation import simulate
from tests.models.line_world import all_calls, line_world, poisson_calls
from tests.models.service.made_records import DAY, MONDAY, responses

STATIONS, DAYS = [2000, 6000, 10_000, 14_000, 18_000], 42
PLAN = {"S0": 2, "S1": 1, "S2": 1, "S3": 1, "S4": 2}
NOISE = np.tile(np.linspace(0.6, 1.4, 21), (2, 1))
TRUE = DriveModel(np.array([0.7, 1.2]), np.array([50.0, 180]), NOISE, posting_factor=1.38)


def fitted(*, unavailable_share=0.0, practice=None, drive_start="en_route", fleet=None, slopes=None):
    """The calibration, and the world that it was given."""
    rng = np.random.default_rng(0)
    calls = poisson_calls(rng, 6000, gap_s=700)
    calls = calls[calls[:, 0] < DAYS * DAY]
    rules = {"dispatch_en_route": True, "dispatch_delay_s": 60, "scene_s": {"mean": 1500}}
    ranks, fleet = rng.integers(2, size=len(calls)), fleet or {}
    world = line_world(stations=STATIONS, calls=calls, ranks=ranks, fleet=fleet, **rules)
    real = line_world(
        stations=STATIONS,
        calls=calls,
        ranks=ranks,
        fleet={"current_plan": PLAN},
        unavailable_share=unavailable_share,
        **rules,
    )
    real = replace(real, drives=TRUE, fleet=replace(real.fleet, practice=practice))
    done = pd.DataFrame(simulate(real, all_calls(real, seed=9), follow_practice(real.fleet)).state.outcomes)
    rows = responses(
        (
            f"C{call}",
            f"M{one.unit}",
            calls[call, 0],
            one.dispatched_s,
            one.departed_s,
            one.on_scene_s,
            None,
            None,
            one.available_s,
        )
        for call, one in enumerate(done.itertuples())
    )
    if drive_start == "received":
        rows = rows.assign(
            unit_id=None, dispatched_at=rows["left_scene_at"], en_route_at=rows["left_scene_at"]
        )
    records = UnitRecords(rows, MONDAY, MONDAY + pd.Timedelta(days=DAYS), "UTC")
    assert records.drive_start == drive_start
    spans = records.by_call.loc[rows["call_id"]]
    recorded = Recorded(
        spans["driving_s"].to_numpy(),
        spans["response_s"].to_numpy(),
        records.jobs.reindex(rows.index),
        drive_start,
        ranks,
        2,
        0,
    )
    slopes = slopes or fit_slopes(
        done["routed_s"].to_numpy(), (done["on_scene_s"] - done["departed_s"]).to_numpy(), ranks, 2
    )
    bases = np.repeat(np.arange(5), list(PLAN.values())) if records.duty and not practice else None
    stations = pd.DataFrame({"station_id": list(PLAN), "name": list(PLAN)})
    layout = FleetLayout(FleetSettings(**fleet), stations, "UTC", date(2024, 1, 1), DAYS + 7)
    return Calibrator(world, layout, records, bases, slopes, recorded).run(), world, layout


def test_a_slope_that_a_few_slow_drives_made_too_steep_keeps_an_interval():
    routed_s, rank = np.tile(np.linspace(50, 300, 6), 2), np.repeat([0, 1], 6)
    wild = fit_slopes(routed_s, routed_s * np.tile([4, 9, 3, 8, 4, 6], 2), rank, 2)
    table = fitted(slopes=wild)[0].by_priority
    assert (table["factor"] < wild.at(-1.96)).all()
    assert ((table["factor_low"] < TRUE.factor) & (table["factor_high"] > TRUE.factor)).all()


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.0, 0.18])
def test_breaks_are_told_from_a_fixed_time(share):
    calibration, _, _ = fitted(unavailable_share=share)
    assert calibration.fit.fleet.unavailable_share == pytest.approx(share, abs=0.06)
    assert calibration.fit.drives.fixed_s == pytest.approx(TRUE.fixed_s, abs=25)
    # The noise is what little of the drives' variance their lengths leave, so it is loosely known.
    assert calibration.fit.drives.noise.std(axis=1) == pytest.approx(NOISE.std(axis=1), abs=0.15)
    assert calibration.fit.fleet.units.mean(axis=0) == pytest.approx(list(PLAN.values()), rel=0.02)
    table = calibration.by_priority
    # In so busy a fleet, two replays' mean drives differ by about 1 % by chance.
    assert list(table["calibrated_s"]) == pytest.approx(list(table["recorded_s"]), rel=0.03)
    # A steeper slope leaves less to the fixed time, so each variation still has the recorded mean.
    low, high = (calibration.variations[f"slope {end}"].drives for end in ("low", "high"))
    assert (low.factor < high.factor).all() and (low.fixed_s > high.fixed_s).all()


@pytest.mark.slow
def test_a_post_that_is_never_staffed_gets_the_least_weight_and_the_fit_survives_storage():
    calibration, world, layout = fitted(practice=PostingPractice(np.array([1.0, 1, 0, 1, 1])))
    weights = calibration.fit.fleet.practice.preference
    assert weights[2] < 0.6 * np.delete(weights, 2).min()

    asked = replace(layout, settings=FleetSettings(roster="recorded"))
    direct, stored = (
        with_fit(world, fit, asked)[0]
        for fit in (calibration.fit, ServiceFit.from_arrays(calibration.fit.to_arrays()))
    )
    first, second = (
        simulate(one, all_calls(one), follow_practice(one.fleet)).response_s for one in (direct, stored)
    )
    assert direct.fleet.sizes == (7,) and (first == second).all()


def test_a_recorded_roster_needs_room_at_its_bases_but_not_where_crews_sign_on():
    world = line_world(stations=STATIONS, calls=[(0, 1000)], fleet={"capacity": 1})
    stations = pd.DataFrame({"station_id": list(PLAN), "name": list(PLAN)})
    layout = FleetLayout(FleetSettings(roster="recorded", capacity=1), stations, "UTC", date(2024, 1, 1), 7)
    at_posts = RecordedFleet(np.full((168, 1), 5.0), 12, PostingPractice(np.arange(1.0, 6)), 0.0)
    fleet = with_fit(world, ServiceFit(TRUE, None, at_posts), layout)[0].fleet
    assert fleet.sizes == (5,) and len(fleet.roster.homes) > 5
    at_bases = RecordedFleet(np.tile([2.0, 1, 1, 1, 0], (168, 1)), 12, PostingPractice(), 0.0)
    with pytest.raises(InputError, match="The recorded roster puts 2 units at S0"):
        with_fit(world, ServiceFit(TRUE, None, at_bases), layout)


def test_from_the_whole_response_alone_the_drive_is_what_the_delays_leave():
    calibration, _, _ = fitted(drive_start="received", fleet={"current_plan": PLAN})
    assert calibration.fit.fleet is None
    assert calibration.fit.drives.fixed_s == pytest.approx(TRUE.fixed_s, abs=25)


@pytest.mark.slow
def test_without_a_roster_or_a_plan_the_fleet_sizes_listed_play_no_part():
    few, many = (fitted(drive_start="received", fleet={"ambulances": sizes})[0] for sizes in ([6], [6, 40]))
    pd.testing.assert_frame_equal(few.by_priority, many.by_priority)
    assert "assumed fleet" in few.fleet_words
