"""RedCon-DQN's generator: six Gaussians a day for each station, exponential distances, speeds by hour."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ems_features.arrays import Floats, Ints
from ems_features.local_time import SLOTS_PER_DAY, slot_of_day
from models.generators.history import History, poisson_arrivals

_GAUSSIANS = 6
_BEARINGS_TRIED = 10
# Without a least spread, a Gaussian collapses onto a single call.
_LEAST_SPREAD_H = 0.5
_LEAST_CALLS_FOR_A_SPEED = 10


@dataclass(frozen=True)
class GaussianProfile:
    """A `Generator` whose calls also have `response_s`: their distance over the hour's speed."""

    history: History
    rates: Floats
    """[slot of the day, station]"""
    mean_distance_m: Floats
    """[station]"""
    pace: Floats
    """[hour]: seconds of response for each metre of straight line."""

    def __call__(self, slots: pd.DatetimeIndex, scale: float, rng: np.random.Generator) -> pd.DataFrame:
        history = self.history
        received_at, station = poisson_arrivals(
            scale * self.rates[slot_of_day(slots, history.timezone)], slots, rng
        )

        reach_m = np.zeros(len(station))

        def offsets_m(calls: Ints, attempt: int) -> Floats:
            # Drawing the distance again with each bearing would favour the short ones.
            if attempt % _BEARINGS_TRIED == 0:
                reach_m[calls] = rng.exponential(self.mean_distance_m[station[calls]])
            bearing = rng.uniform(0, 2 * np.pi, len(calls))
            return np.asarray(reach_m[calls, None] * np.column_stack([np.sin(bearing), np.cos(bearing)]))

        stations_m = history.metres(history.stations)[station]
        places = history.scatter(stations_m, offsets_m)
        distance_m = np.linalg.norm(history.metres(places) - stations_m, axis=1)
        return places.assign(
            received_at=received_at,
            like=rng.integers(len(history.calls), size=len(places)),
            response_s=distance_m * self.pace[slot_of_day(received_at, history.timezone) // 2],
        )


def fit(history: History) -> GaussianProfile:
    """Fit each station's daily profile and mean distance, and each hour's pace, to the training calls."""
    station, clock_h = history.calls["station"].to_numpy(), history.clock_s / 3600
    count, hour = len(history.stations), clock_h.astype(np.int64)
    distance_m = np.linalg.norm(
        history.metres(history.calls) - history.metres(history.stations)[station], axis=1
    )
    calls = np.bincount(station, minlength=count)
    # The day is a circle. Cutting it where it is quietest splits no peak.
    cut_h = np.bincount(hour, minlength=24).argmin() + 0.5
    profiles = np.column_stack([daily_profile(clock_h[station == each], cut_h) for each in range(count)])
    return GaussianProfile(
        history,
        rates=profiles * calls * SLOTS_PER_DAY / len(history.slots),
        mean_distance_m=np.bincount(station, distance_m, count) / np.maximum(calls, 1),
        pace=_pace_by_hour(hour, distance_m, history.calls["response_s"].to_numpy()),
    )


def daily_profile(clock_h: Floats, cut_h: float) -> Floats:
    """The share of a day's calls in each half hour, under Gaussians wrapped around midnight."""
    from sklearn.mixture import GaussianMixture

    if len(clock_h) < 2:
        return np.full(SLOTS_PER_DAY, 1 / SLOTS_PER_DAY)
    mixture = GaussianMixture(
        min(_GAUSSIANS, len(np.unique(clock_h))), reg_covar=_LEAST_SPREAD_H**2, max_iter=500, random_state=0
    ).fit(((clock_h - cut_h) % 24 + cut_h)[:, None])
    edges_h = np.arange(-SLOTS_PER_DAY, 3 * SLOTS_PER_DAY + 1) * 24 / SLOTS_PER_DAY
    spreads_h = np.sqrt(mixture.covariances_.ravel())
    reached = ndtr((edges_h[:, None] - mixture.means_.ravel()) / spreads_h) @ mixture.weights_
    return np.asarray(np.maximum(np.diff(reached), 0).reshape(-1, SLOTS_PER_DAY).sum(axis=0))


def _pace_by_hour(hour: Ints, distance_m: Floats, response_s: Floats) -> Floats:
    known = ~np.isnan(response_s)
    calls, total_s, total_m = (
        np.bincount(hour[known], weights, 24) for weights in (None, response_s[known], distance_m[known])
    )
    usual = total_s.sum() / max(total_m.sum(), 1)
    return np.where(calls >= _LEAST_CALLS_FOR_A_SPEED, total_s / np.maximum(total_m, 1), usual)
