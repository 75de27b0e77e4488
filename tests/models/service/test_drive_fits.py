"""The slope, the bases and the choice of hospital, on drives drawn from known ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

from models.service import hospitals
from models.service.known_starts import find_bases
from models.service.slopes import PRIOR_SD, PRIOR_SLOPE, fit_slopes
from models.simulator.drives import HospitalChoice

FIXED_S, FACTOR = np.array([40.0, 200]), np.array([0.7, 1.1])


def noisy(expected_s, rng, sd=0.3):
    return expected_s * rng.lognormal(-(sd**2) / 2, sd, np.shape(expected_s))


def slopes(count, rng, wild_share=0.0):
    routed_s, rank = rng.gamma(3, 120, count), rng.integers(2, size=count)
    drive_s = noisy(FIXED_S[rank] + FACTOR[rank] * routed_s, rng)
    drive_s = np.where(rng.random(count) < wild_share, rng.choice([0, 15, 4000], count), drive_s)
    return fit_slopes(routed_s, drive_s, rank, 2)


@pytest.mark.parametrize(("wild_share", "tolerance"), [(0, 0.04), (0.08, 0.08)])
def test_the_line_is_recovered_even_among_wild_drives(wild_share, tolerance):
    found = slopes(6000, np.random.default_rng(0), wild_share)
    assert found.factor == pytest.approx(FACTOR, rel=tolerance)
    assert found.fixed_s == pytest.approx(FIXED_S, abs=20)


@pytest.mark.slow
def test_hold_ups_among_a_dozen_drives_do_not_steepen_the_slope():
    found = []
    for rng in np.random.default_rng(0).spawn(20):
        routed_s = rng.gamma(3, 50, 12)
        drive_s = noisy(40 + routed_s, rng) + 1500 * (np.arange(12) < 3)
        found.append(fit_slopes(routed_s, drive_s, np.zeros(12, dtype=int), 1).factor[0])
    assert np.median(found) == pytest.approx(1, abs=0.2)


def test_with_no_drives_the_slope_is_its_prior():
    found = slopes(0, np.random.default_rng(0))
    assert found.factor == pytest.approx([PRIOR_SLOPE] * 2)
    assert found.log_sd == pytest.approx([PRIOR_SD] * 2, rel=0.01)


@pytest.mark.slow
def test_the_interval_holds_the_true_slope_about_as_often_as_it_says():
    fits = [slopes(60, rng) for rng in np.random.default_rng(0).spawn(40)]
    is_inside = [(one.at(-1.96) < FACTOR) & (one.at(1.96) > FACTOR) for one in fits]
    assert 0.87 <= np.mean(is_inside) < 1
    assert np.mean([one.log_sd for one in fits]) < PRIOR_SD / 2


@pytest.mark.parametrize("has_bases", [True, False])
def test_bases_are_found_only_where_units_have_them(has_bases):
    rng = np.random.default_rng(1)
    stations, bases = rng.uniform(0, 1000, (8, 2)), rng.integers(8, size=12)
    routed_s = np.abs(rng.uniform(0, 1000, (1200, 1, 2)) - stations).sum(axis=2)
    places = np.tile(bases, (1200, 1)) if has_bases else rng.integers(8, size=(1200, 12))
    # The nearest of the units that happen to be free is sent.
    from_unit_s = np.where(rng.random((1200, 12)) < 0.5, np.take_along_axis(routed_s, places, 1), 9999)
    unit, drive_s = (
        from_unit_s.argmin(axis=1),
        noisy(60 + 1.3 * np.minimum(from_unit_s.min(axis=1), 1500), rng),
    )
    found = find_bases(unit, np.zeros(1200, dtype=int), routed_s, drive_s, 12)
    assert list(found) == list(bases) if has_bases else found is None


@pytest.fixture
def transports():
    """The second hospital is nearest to many patients, and takes almost none."""
    rng = np.random.default_rng(0)
    places = np.array([[100, 200], [500, 500], [900, 300], [400, 950]])
    routed_s = np.abs(rng.uniform(0, 1000, (3000, 1, 2)) - places).sum(axis=2)
    true = HospitalChoice(np.array([1.5, -5, 0, 0.5]), 1 / 400, np.array([1.3, 1, 0.7, 1]))
    hospital = true.draw(routed_s, rng.random(3000))
    time_s = noisy(90 + 1.4 * routed_s[np.arange(3000), hospital], rng, 0.2)
    handover_s = noisy(1500 * true.handover_factor[hospital], rng)
    return routed_s, pd.DataFrame({"hospital": hospital, "transport_s": time_s, "handover_s": handover_s})


@pytest.mark.parametrize(("is_named", "tolerance"), [(True, 0.005), (False, 0.03)])
def test_the_hospitals_shares_are_recovered_from_names_or_from_times_alone(transports, is_named, tolerance):
    routed_s, rows = transports
    seen = rows if is_named else rows.assign(hospital=-1)
    source, choice, transport = hospitals.fit_hospitals(routed_s, seen, shares=None, likely_factor=1.0)
    assert source == ("destinations" if is_named else "transport times")
    assert choice.chances(routed_s).mean(axis=0) == pytest.approx(
        np.bincount(rows.hospital) / 3000, abs=tolerance
    )
    assert (transport.factor, transport.noise_sd) == pytest.approx((1.4, 0.2), rel=0.08)
    handover_s = rows.handover_s.mean() * choice.handover_factor[[0, 2]]
    assert handover_s == pytest.approx([1950, 1050] if is_named else [rows.handover_s.mean()] * 2, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("has_times", [True, False])
def test_the_users_shares_are_met_unless_the_records_name_destinations(transports, has_times):
    (routed_s, rows), shares = transports, np.array([0.2, 0, 0.5, 0.3])
    unnamed = rows.assign(hospital=-1, transport_s=rows.transport_s if has_times else np.nan)
    fitted = hospitals.fit_hospitals(routed_s, unnamed, shares=shares, likely_factor=1.0)
    assert fitted.choice.chances(routed_s).mean(axis=0) == pytest.approx(shares, abs=1e-3)
    assert hospitals.fit_hospitals(routed_s, rows, shares=shares, likely_factor=1.0).source == "destinations"


@pytest.mark.parametrize("shares", [None, np.array([0.2, 0.1, 0.4, 0.3])])
def test_the_gradient_of_the_hospitals_likelihood_is_the_numerical_one(transports, shares):
    routed_s, rows = transports
    point = np.array([0.3, -1, 0, 0.2, -5.5, 4, 0.2, -1.2])
    allowed = np.ones((200, 4), dtype=bool)
    evidence = hospitals._Evidence(
        routed_s[:200], allowed, np.log(rows.transport_s[:200].to_numpy()), point * 0.9, shares
    )
    numerical = approx_fprime(point, lambda at: evidence.cost(at)[0], 1e-5)
    assert evidence.cost(point)[1] == pytest.approx(numerical, abs=0.1)


def test_a_destination_is_matched_by_name_or_id_whatever_its_case():
    known = pd.DataFrame({"hospital_id": ["hospital:7", "hospital:St Mary"], "name": ["General", "St Mary"]})
    written = pd.Series(["GENERAL ", "7", "St. Mary", None, "Elsewhere"])
    assert list(hospitals.hospital_numbers(written, known)) == [0, 0, 1, -1, -1]
