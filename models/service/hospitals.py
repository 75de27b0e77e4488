"""Which hospital patients are taken to, how long that takes, and the handover there.

The choice is a multinomial logit on routed time. Where the records name no destination it is hidden, and the
transport times show it: a patient's time fits the drive to some hospitals and not to others.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp

from ems_features.arrays import Bools, Floats, Ints
from models.service.slopes import SHORTEST_S
from models.simulator.drives import HospitalChoice, TransportModel
from models.simulator.service_times import LEAST_RECORDS
from models.simulator.state import NOBODY

_NEVER_CHOSEN = -30.0
_PREFERENCE_SD = 2.5
# A status set late gives a time that says nothing of the hospital.
_WILD_SHARE, _WILD_SD = 0.05, 1.5
# For the choice's weight per second, and the transport's fixed time, factor and noise, all as logarithms.
_PRIOR_WEIGHT_PER_S, _PRIOR_FIXED_S, _PRIOR_NOISE = 1 / 300, 60.0, 0.3
_PRIOR_SDS = np.array([1.5, 1.0, 0.35, 0.7])


class FittedHospitals(NamedTuple):
    """The fitted choice of hospital and drive to it, and what they rest on."""

    source: str
    """'destinations', 'config', 'transport times' or 'nearest'."""
    choice: HospitalChoice | None
    transport: TransportModel


def hospital_numbers(destinations: pd.Series, hospitals: pd.DataFrame) -> Ints:
    """Each destination's row in `hospitals`, by name or id whatever the case and spacing; else NOBODY."""

    def plain(labels: pd.Series) -> pd.Series:
        return labels.astype("str").str.casefold().str.replace(r"^hospital:|[\W_]+", "", regex=True)

    numbers = {
        label: number
        for column in ("name", "hospital_id")
        for number, label in enumerate(plain(hospitals[column]))
    }
    return np.asarray(plain(destinations).map(numbers).fillna(NOBODY), dtype=np.int64)


def fit_hospitals(
    routed_s: Floats, transports: pd.DataFrame, *, shares: Floats | None, likely_factor: float
) -> FittedHospitals:
    """Fit to the training days' calls.

    Args:
        routed_s: [call, hospital]
        transports: For each call: `hospital` (NOBODY if not named), `transport_s` and `handover_s`.
        shares: The user's, which are met unless the records name destinations.
        likely_factor: The slope of drives to calls, near which that of transports is sought.
    """
    hospital, time_s = transports["hospital"].to_numpy(), transports["transport_s"].to_numpy(dtype=float)
    is_named, is_timed = hospital != NOBODY, time_s >= SHORTEST_S
    has_names, has_times = is_named.sum() >= LEAST_RECORDS, is_timed.sum() >= LEAST_RECORDS
    shares = None if has_names else shares
    if not (has_names or has_times or shares is not None):
        return FittedHospitals("nearest", None, TransportModel())
    known, count = is_named | is_timed, routed_s.shape[1]
    prior = np.r_[np.zeros(count), np.log([_PRIOR_WEIGHT_PER_S, _PRIOR_FIXED_S, likely_factor, _PRIOR_NOISE])]
    allowed = ~is_named[:, None] | (hospital[:, None] == np.arange(count))
    logs = np.log(np.where(is_timed, time_s, np.nan))
    evidence = _Evidence(routed_s[known].astype(float), allowed[known], logs[known], prior, shares)
    # The likelihood can peak both at near hospitals reached slowly and at far ones reached quickly.
    firsts = [prior + step * (np.arange(len(prior)) == count) for step in (-1, 1.5)]
    optima = [minimize(evidence.cost, first, jac=True, method="L-BFGS-B") for first in firsts]
    point = min(optima, key=lambda optimum: optimum.fun).x
    weight_per_s, fixed_s, factor, noise_sd = np.exp(point[count:]).tolist()

    choice = HospitalChoice(point[:count], weight_per_s, _handover_factors(transports, count))
    if shares is not None:
        choice = _meeting(shares, choice, routed_s[known] if known.any() else routed_s)
    transport = TransportModel()
    if has_times:
        # The mean is what loads the fleet, so it is matched exactly.
        mean_routed_s = (choice.chances(routed_s[is_timed]) * routed_s[is_timed]).sum(axis=1).mean()
        recorded_s = np.minimum(time_s[time_s >= 0], 10 * np.median(time_s[is_timed])).mean()
        scale = recorded_s / (fixed_s + factor * mean_routed_s)
        transport = TransportModel(float(factor * scale), float(fixed_s * scale), noise_sd)
    source = "destinations" if has_names else "transport times" if shares is None else "config"
    return FittedHospitals(source, choice, transport)


class _Evidence(NamedTuple):
    routed_s: Floats
    allowed: Bools
    """[transport, hospital]"""
    logs: Floats
    """Of each transport's time; NaN where it has none."""
    prior: Floats
    shares: Floats | None

    def cost(self, point: Floats) -> tuple[float, Floats]:
        """The negative log posterior of the preferences and the four logarithms, and its gradient."""
        count, routed_s = self.routed_s.shape[1], self.routed_s
        weight_per_s, fixed_s, factor, noise_sd = np.exp(np.clip(point[count:], -20, 10))
        preference = point[:count]
        if self.shares is not None and len(routed_s):
            preference = _meeting(
                self.shares, HospitalChoice(preference, weight_per_s, preference), routed_s
            )[0]
        log_chance = log_softmax(preference - weight_per_s * routed_s, axis=1)
        expected_s, is_timed = fixed_s + factor * routed_s, ~np.isnan(self.logs)[:, None]
        logs = np.nan_to_num(self.logs)[:, None]
        error = (logs - np.log(expected_s)) / noise_sd
        usual = (1 - _WILD_SHARE) * np.exp(-(error**2) / 2) / noise_sd
        middle = np.median(logs[is_timed]) if is_timed.any() else 0.0
        density = usual + _WILD_SHARE * np.exp(-(((logs - middle) / _WILD_SD) ** 2) / 2) / _WILD_SD
        joint = np.where(self.allowed, log_chance + np.log(density) * is_timed, -np.inf)
        likelihood = logsumexp(joint, axis=1, keepdims=True)

        posterior, chance = np.exp(joint - likelihood), np.exp(log_chance)
        surprise, fitting = posterior - chance, posterior * usual / density * is_timed
        by_preference, by_weight = surprise.sum(axis=0), -(surprise * routed_s).sum()
        if self.shares is not None and len(routed_s):
            # The preferences move with the weight, so as to keep the shares.
            relative_s = routed_s - (chance * routed_s).sum(axis=1, keepdims=True)
            curvature = np.diag(chance.sum(axis=0)) - chance.T @ chance
            by_weight += (
                by_preference @ np.linalg.lstsq(curvature, (chance * relative_s).sum(axis=0), 1e-9)[0]
            )
            by_preference = np.zeros(count)
        by_expected = fitting * error / noise_sd / expected_s
        gradient = np.r_[
            by_preference,
            by_weight * weight_per_s,
            by_expected.sum() * fixed_s,
            (by_expected * routed_s).sum() * factor,
            (fitting * (error**2 - 1)).sum(),
        ]
        sds = np.r_[np.full(count, _PREFERENCE_SD), _PRIOR_SDS]
        off = (point - self.prior) / sds
        return float((off**2).sum() / 2 - likelihood.sum()), off / sds - gradient


def _meeting(shares: Floats, choice: HospitalChoice, routed_s: Floats) -> HospitalChoice:
    """With the preferences under which those calls are shared out as given."""
    choice = choice._replace(
        preference=np.where(shares > 0, 0, _NEVER_CHOSEN - choice.weight_per_s * routed_s.max())
    )
    for _ in range(200):
        step = np.log(np.maximum(shares, 1e-12) / np.maximum(choice.chances(routed_s).mean(axis=0), 1e-12))
        choice = choice._replace(preference=choice.preference + step * (shares > 0))
        if np.abs(step[shares > 0]).max() < 1e-5:
            break
    return choice


def _handover_factors(transports: pd.DataFrame, count: int) -> Floats:
    """A hospital with few patients is taken to be much like the rest."""
    timed = transports.dropna(subset="handover_s")
    named = timed[timed["hospital"] != NOBODY]
    if len(named) < LEAST_RECORDS or not named["handover_s"].any():
        return np.ones(count)
    ratios = np.bincount(named["hospital"], named["handover_s"] / named["handover_s"].mean(), count)
    return np.asarray((ratios + 10) / (np.bincount(named["hospital"], None, count) + 10))
