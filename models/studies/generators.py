"""How closely generated calls resemble those of the test days."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.local_time import SLOTS_PER_DAY, slot_of_day, wall_clock
from ems_features.progress import Progress
from ems_features.zones import zone_ids
from models.generators.demand import GENERATORS
from models.generators.history import History
from models.generators.settings import DemandSettings
from models.intervals import UNKNOWN, Estimate, estimate

Measure = Callable[[Floats, Floats], float]
"""Compares a summary of generated calls (first) with the same summary of the recorded ones."""


def score_generators(
    history: History,
    test_calls: pd.DataFrame,
    test_slots: pd.DatetimeIndex,
    settings: DemandSettings,
    *,
    draws: int,
    seed: int,
    progress: Progress,
) -> list[dict[str, Any]]:
    """A row for each generator at the recorded demand, and one for the training days as they were."""
    days = wall_clock(test_slots, history.timezone).normalize().unique()
    test_days = _TestDays(history, test_calls, days)
    rows = []
    for number, (name, fit) in enumerate(GENERATORS.items(), start=1):
        generator, rng = fit(history, settings), np.random.default_rng([seed, *name.encode()])
        drawn = pd.concat([generator(test_slots, 1.0, rng) for _ in range(draws)], ignore_index=True)
        rows.append({"generator": name} | test_days.scores(drawn, draws * len(days)))
        progress(number, len(GENERATORS))
    as_they_were = test_days.scores(history.calls, len(history.slots) / SLOTS_PER_DAY)
    return [*rows, {"generator": "training_days"} | as_they_were]


class _TestDays:
    """Holds the test days apart, so that each can be left out for the intervals."""

    def __init__(self, history: History, calls: pd.DataFrame, days: pd.DatetimeIndex) -> None:
        self._history, self._day_count = history, len(days)
        self._seen = self._labelled(calls).assign(
            day=days.get_indexer(wall_clock(calls["received_at"], history.timezone).normalize())
        )

    def scores(self, calls: pd.DataFrame, day_count: float) -> dict[str, Any]:
        drawn = self._labelled(calls)
        zones = pd.Index(sorted({*drawn["zone"], *self._seen["zone"]}))

        def profile(some: pd.DataFrame, days: float) -> Floats:
            return np.bincount(some["slot"], minlength=SLOTS_PER_DAY) / days

        def spread(some: pd.DataFrame, _: float) -> Floats:
            return np.bincount(zones.get_indexer(some["zone"]), minlength=len(zones)) / max(len(some), 1)

        def responses(some: pd.DataFrame, _: float) -> Floats:
            return np.asarray(some.groupby(some["slot"] // 2)["response_s"].mean().reindex(range(24)))

        def score(measure: Measure, summary: Callable[[pd.DataFrame, float], Floats]) -> Estimate:
            generated, days = summary(drawn, day_count), np.arange(self._day_count)
            return estimate(
                days.astype(float),
                days,
                lambda kept: measure(generated, summary(self._seen[self._seen["day"].isin(kept)], len(kept))),
            )

        has_responses = "response_s" in drawn
        return {
            "calls_per_day": len(drawn) / day_count,
            "recorded_calls_per_day": len(self._seen) / self._day_count,
            "profile_r2": score(r_squared, profile).clipped(-np.inf, 1),
            "profile_correlation": score(correlation, profile).clipped(-1, 1),
            "zone_correlation": score(correlation, spread).clipped(-1, 1),
            "misplaced_share": score(total_variation, spread).clipped(0, 1),
            "response_r2": score(r_squared, responses).clipped(-np.inf, 1) if has_responses else UNKNOWN,
            "response_correlation": score(correlation, responses).clipped(-1, 1)
            if has_responses
            else UNKNOWN,
        }

    def _labelled(self, calls: pd.DataFrame) -> pd.DataFrame:
        return calls.assign(
            slot=slot_of_day(calls["received_at"], self._history.timezone),
            zone=zone_ids(calls["lon"], calls["lat"], self._history.resolution),
        )


def r_squared(generated: Floats, seen: Floats) -> float:
    """R² of the generated values against those seen, where both are known; NaN if those seen are equal."""
    generated, seen = _where_both_known(generated, seen)
    return float(1 - np.mean((seen - generated) ** 2) / seen.var()) if _varies(seen) else np.nan


def correlation(generated: Floats, seen: Floats) -> float:
    """Pearson's correlation where both are known; NaN if either side does not vary."""
    generated, seen = _where_both_known(generated, seen)
    return float(np.corrcoef(generated, seen)[0, 1]) if _varies(seen) and _varies(generated) else np.nan


def total_variation(generated: Floats, seen: Floats) -> float:
    """The total variation distance between two sets of shares: the share that is misplaced."""
    return float(np.abs(generated - seen).sum() / 2)


def _where_both_known(generated: Floats, seen: Floats) -> tuple[Floats, Floats]:
    known = ~np.isnan(generated + seen)
    return generated[known], seen[known]


def _varies(values: Floats) -> bool:
    return bool(len(values) and np.ptp(values) > 0)
