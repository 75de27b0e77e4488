"""The calls that `DemandSettings` asks for, from MAQR's two generators, RedCon-DQN's, or the forecast.

RedCon-DQN's generator has six Gaussians a day for each station, exponential distances, and speeds by hour.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ems_features.arrays import Floats, Ints
from ems_features.errors import InputError
from ems_features.local_time import SLOT_S, SLOTS_PER_DAY, slot_of_day
from ems_features.zones import zone_ids
from models.generators.history import Generator, History, poisson_arrivals, within_slots
from models.generators.settings import DemandSettings, Source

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


_INHERITED = ["priority", "priority_rank", "is_critical"]


def calls_to_simulate(
    history: History,
    recorded: pd.DataFrame,
    test_slots: pd.DatetimeIndex,
    settings: DemandSettings,
    *,
    seed: int,
) -> pd.DataFrame:
    """Rows like `recorded`, which spans the training and test days. Generated calls record no times."""
    is_test, parts = recorded["received_at"] >= test_slots[0], []
    for key, source, slots, real in (
        ("training", settings.training, history.slots, recorded[~is_test]),
        ("evaluation", settings.evaluation, test_slots, recorded[is_test]),
    ):
        rng, scale = np.random.default_rng([seed, *key.encode()]), settings.scale
        kept = real[(rng.random(len(real)) < scale) & (source == "recorded")]
        if source == "recorded":
            source, scale = "pooled", max(scale - 1, 0)
        drawn = GENERATORS[source](history, settings)(slots, scale, rng)
        if kept.empty and drawn.empty:
            raise InputError(f"demand.scale = {settings.scale:g} leaves no calls for {key}. Raise it.")
        parts += [kept, _as_calls(drawn, history, f"generated-{key}-")]
    calls = pd.concat([part for part in parts if len(part)]).reindex(columns=recorded.columns)
    return calls.sort_values(["received_at", "call_id"], ignore_index=True)


def _as_calls(drawn: pd.DataFrame, history: History, prefix: str) -> pd.DataFrame:
    drawn = drawn.sort_values("received_at", kind="stable", ignore_index=True)
    like = history.calls[_INHERITED].iloc[drawn["like"]].reset_index(drop=True)
    return like.join(drawn[["received_at", "lon", "lat"]]).assign(
        call_id=[f"{prefix}{number}" for number in range(1, len(drawn) + 1)],
        zone_id=zone_ids(drawn["lon"], drawn["lat"], history.resolution),
    )


def pooled(history: History) -> Generator:
    """Pool the training days into one, and draw each call with a chance of one over the number of days."""
    slot, after_s = np.divmod(history.clock_s, SLOT_S)
    pools = [np.flatnonzero(slot == each) for each in range(SLOTS_PER_DAY)]

    def draw(slots: pd.DatetimeIndex, scale: float, rng: np.random.Generator) -> pd.DataFrame:
        chances = scale / history.days_seen
        # A chance above one is so many calls for certain, and a chance of one more.
        drawn = [
            np.repeat(pools[each], (chances[each] + rng.random(len(pools[each]))).astype(np.int64))
            for each in slot_of_day(slots, history.timezone)
        ]
        like, starts = np.concatenate(drawn), slots.repeat([len(calls) for calls in drawn])
        return _at_calls(history, like).assign(received_at=within_slots(starts, after_s[like]))

    return draw


def poisson_grid(history: History, cell_m: float) -> Generator:
    """A Poisson process for each square cell and hour of the day, at its maximum-likelihood rate."""
    cells, cell = np.unique(history.metres(history.calls) // cell_m, axis=0, return_inverse=True)
    calls = np.zeros((24, len(cells)))
    np.add.at(calls, ((history.clock_s // 3600).astype(np.int64), cell), 1)
    rates = calls / history.days_seen.reshape(24, 2).sum(axis=1)[:, None]

    def draw(slots: pd.DatetimeIndex, scale: float, rng: np.random.Generator) -> pd.DataFrame:
        received_at, source = poisson_arrivals(
            scale * rates[slot_of_day(slots, history.timezone) // 2], slots, rng
        )
        like = _one_of_each(cell, source, rng)
        anchors_m = history.metres(history.calls.iloc[like])

        def offsets_m(which: Ints, _: int) -> Floats:
            return np.asarray(
                (cells[source[which]] + rng.random((len(which), 2))) * cell_m - anchors_m[which]
            )

        return history.scatter(anchors_m, offsets_m).assign(received_at=received_at, like=like)

    return draw


def forecast(history: History) -> Generator:
    """Poisson counts at the forecast rates, each at the place of one of its station's training calls."""
    station = history.calls["station"].to_numpy()
    has_calls = np.bincount(station, minlength=len(history.stations)) > 0

    def draw(slots: pd.DatetimeIndex, scale: float, rng: np.random.Generator) -> pd.DataFrame:
        rates = scale * history.forecasts.loc[slots].to_numpy() * has_calls
        received_at, source = poisson_arrivals(rates, slots, rng)
        return _at_calls(history, _one_of_each(station, source, rng)).assign(received_at=received_at)

    return draw


def _one_of_each(group_of_call: Ints, groups: Ints, rng: np.random.Generator) -> Ints:
    order = np.argsort(group_of_call, kind="stable")
    first, end = (np.searchsorted(group_of_call[order], each) for each in (groups, groups + 1))
    return order[rng.integers(first, end)]


def _at_calls(history: History, like: Ints) -> pd.DataFrame:
    return history.calls[["lon", "lat"]].iloc[like].reset_index(drop=True).assign(like=like)


GENERATORS: dict[Source, Callable[[History, DemandSettings], Generator]] = {
    "gaussian_profile": lambda history, settings: fit(history),
    "pooled": lambda history, settings: pooled(history),
    "poisson_grid": lambda history, settings: poisson_grid(history, settings.grid_cell_m),
    "forecast": lambda history, settings: forecast(history),
}
