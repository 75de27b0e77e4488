"""Where each delay and service time comes from: the config, else the recorded unit times, else a default."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ems_features.arrays import Floats, Ints
from models.simulator.rules import DEFAULT_DURATIONS, DEFAULT_TRANSPORT_SHARE, Duration, Rules

LEAST_RECORDS = 30
"""The fewest records that a fit needs. A priority with fewer uses all calls, and then the default."""

LONGEST_S = 6 * 3600.0
"""A longer span is a status that someone forgot to set."""

BLOCKS_A_DAY = 4

CORE_QUANTITIES = {
    "dispatch_delay_s": "dispatch_delay_s",
    "turnout_s": "turnout_s",
    "scene_before_transport_s": "scene_s",
    "scene_without_transport_s": "scene_s",
    "handover_s": "handover_s",
    "transport_share": "transport_share",
}
"""Each quantity, with the key of `Rules` that sets it."""

FURTHER_QUANTITIES = {
    "turnout_on_road_s": "turnout_s",
    "cancelled_share": "transport_share",
    "second_unit_s": "scene_s",
}
"""These come from the records alone. Each is 0 where the config sets the rule that it refines."""


class Spread(NamedTuple):
    """The distribution of one quantity for one priority. A share is drawn as 0 or 1."""

    source: str
    values: Duration | Floats | float
    """Log-normal, sorted records, or a share."""

    @property
    def mean(self) -> float:
        """The distribution's mean: seconds, or a share."""
        return self.values.mean if isinstance(self.values, Duration) else float(np.mean(self.values))

    @property
    def record_count(self) -> int:
        """How many records it rests on; 0 if it comes from the config or a default."""
        return len(self.values) if isinstance(self.values, np.ndarray) else 0

    def quantile(self, uniform: Floats) -> Floats:
        """The values at these probabilities, which turns uniform draws into draws of the quantity."""
        if isinstance(self.values, np.ndarray):
            return np.asarray(self.values[(uniform * len(self.values)).astype(int)])
        if not isinstance(self.values, Duration):
            return (uniform >= 1 - self.values).astype(float)
        variance = np.log1p((self.values.sd / self.mean) ** 2) if self.mean else 0.0
        normal = ndtri(np.maximum(uniform, 1e-16))
        return np.asarray(self.mean * np.exp(np.sqrt(variance) * normal - variance / 2))


@dataclass(frozen=True)
class ServiceTimes:
    """The distributions of all delays and service times."""

    spreads: dict[str, list[Spread]]
    """By quantity, then by priority rank."""
    priority_shares: Floats
    """[priority rank]: its share of the training days' calls."""
    delay_factors: Floats = field(default_factory=lambda: np.ones(BLOCKS_A_DAY))
    """The factor on the dispatch delay in each six hours of the day, since control-room staffing varies."""
    extra_handover_s: float = 0.0
    """Added to every handover, for a what-if."""

    def mean(self, quantity: str) -> float:
        """A quantity's mean over all priorities."""
        mean = float(self.priority_shares @ [spread.mean for spread in self.spreads[quantity]])
        return max(mean + self.extra_handover_s * (quantity == "handover_s"), 0.0)

    def draw(self, quantity: str, priority_rank: Ints, rng: np.random.Generator) -> Floats:
        """A value for each call. Each takes one uniform draw, so changing a rule leaves other draws alone."""
        values, spreads = rng.random(len(priority_rank)), self.spreads[quantity]
        if all(spread is spreads[0] for spread in spreads):
            return spreads[0].quantile(values)
        for rank, spread in enumerate(spreads):
            values[priority_rank == rank] = spread.quantile(values[priority_rank == rank])
        return values


def keeps_jobs_whole(rules: Rules, training_calls: pd.DataFrame, *, has_hospitals: bool) -> bool:
    """Whether the time from arrival to being free is drawn as one span, spent at the scene.

    That keeps the fleet as busy as it was, where the parts of a transport would have to be assumed.
    """
    is_set = any(rule is not None for rule in (rules.transport_share, rules.scene_s, rules.handover_s))
    counts = training_calls.reindex(
        columns=["after_arrival_s", "scene_before_transport_s", "handover_s"]
    ).count()
    is_whole_timed, *are_parts_timed = counts >= LEAST_RECORDS
    is_needed = not (has_hospitals and all(are_parts_timed))
    return rules.use_recorded_times and not is_set and is_whole_timed and is_needed


def fit_service_times(
    rules: Rules, training_calls: pd.DataFrame, priority_count: int, *, has_hospitals: bool = True
) -> ServiceTimes:
    """Take each quantity from the config, else the records, else a default.

    `training_calls` has `priority_rank`, and may have any of the quantities and the `block` of the day.
    """
    if keeps_jobs_whole(rules, training_calls, has_hospitals=has_hospitals):
        whole_s = training_calls["after_arrival_s"]
        training_calls = training_calls.assign(scene_without_transport_s=whole_s, transport_share=0 * whole_s)
    ranks = training_calls["priority_rank"].to_numpy(dtype=np.int64)
    spreads = {}
    for quantity, rule in (CORE_QUANTITIES | FURTHER_QUANTITIES).items():
        usable = rules.use_recorded_times and quantity in training_calls
        recorded = training_calls[quantity].to_numpy(dtype=float) if usable else np.full(len(ranks), np.nan)
        is_core = quantity in CORE_QUANTITIES
        if (configured := getattr(rules, rule)) is not None:
            spreads[quantity] = [Spread("config", configured if is_core else 0.0)] * priority_count
        else:
            usual = DEFAULT_DURATIONS.get(rule, DEFAULT_TRANSPORT_SHARE) if is_core else 0.0
            default = Spread("default", usual)
            pooled = _from_records("records of all priorities", recorded, default)
            spreads[quantity] = [
                _from_records("records", recorded[ranks == rank], pooled) for rank in range(priority_count)
            ]
    times = ServiceTimes(spreads, np.bincount(ranks, minlength=priority_count) / max(len(ranks), 1))
    if "block" in training_calls and spreads["dispatch_delay_s"][0].record_count:
        times = replace(times, delay_factors=_delay_factors(training_calls))
    return times


def _delay_factors(calls: pd.DataFrame) -> Floats:
    """Each block's mean delay over the whole day's, shrunk towards 1 by what chance would explain."""
    delay_s = calls["dispatch_delay_s"]
    ratio = delay_s / delay_s.groupby(calls["priority_rank"]).transform("mean")
    blocks = ratio.groupby(calls["block"]).agg(["mean", "count"]).reindex(range(BLOCKS_A_DAY))
    difference, chance = blocks["mean"] - 1, ratio.var() / blocks["count"]
    real = max((difference**2).mean() - chance.mean(), 0.0)
    return np.asarray((1 + difference * real / (real + chance)).fillna(1.0))


def describe(times: ServiceTimes, priorities: Sequence[str]) -> pd.DataFrame:
    """A row for each quantity and priority."""
    rows = [
        (quantity, priority, spread.source, spread.record_count, spread.mean)
        for quantity, spreads in times.spreads.items()
        for priority, spread in zip(priorities, spreads, strict=True)
    ]
    return pd.DataFrame(rows, columns=["quantity", "priority", "source", "records", "mean"])


def _from_records(source: str, recorded: Floats, fallback: Spread) -> Spread:
    known = np.sort(recorded[~np.isnan(recorded)])
    return Spread(source, known) if len(known) >= LEAST_RECORDS else fallback
