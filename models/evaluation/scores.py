"""A policy's response figures with all that their intervals need, so that its calls need not be kept."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from models.intervals import Estimate, jackknife_half_width, widened

FIGURES = ("mean_response_s", "p90_response_s", "on_time_share")
CHANGES = ("mean_response_change_s", "p90_response_change_s", "on_time_share_change")
ALL = "all"
"""The priority group that holds every call."""
DAYS = "days"
"""Among the sources of uncertainty, the chance of the test days and of the replications."""

_LEVEL_BOUNDS = ((0, np.inf), (0, np.inf), (0, 1))
_CHANGE_BOUNDS = ((-np.inf, np.inf), (-np.inf, np.inf), (-1, 1))


class Variant(NamedTuple):
    """Names the service refitted with one uncertain input at an end of its range."""

    uncertain_input: str
    number: int
    """From 1, among that input's variations."""


class Histogram(NamedTuple):
    """Response times to the nearest second."""

    response_s: Floats
    calls: Ints


@dataclass(frozen=True)
class Scores:
    """A policy's figures for one group of calls. The last axis of every array follows `FIGURES`."""

    calls: int
    """In one replication."""
    figures: Floats
    without_each_day: tuple[Floats, ...]
    """[day, figure] for each window, times the window's share of the calls."""
    histogram: Histogram
    varied: Mapping[Variant, Floats] = field(default_factory=dict)
    """The figures in each variation of the service."""
    without_each_window: Floats = field(default_factory=lambda: np.zeros((0, len(FIGURES))))

    def levels(self) -> dict[str, Estimate]:
        """The `FIGURES`, with intervals over the days or windows alone."""
        sampled = _sampled(self.figures, self.without_each_day, self.without_each_window)
        return _named(FIGURES, sampled, _LEVEL_BOUNDS)

    def changes(self, reference: "Scores") -> dict[str, Estimate]:
        """The paired change from a reference that met the same calls, under every source of uncertainty."""
        sources = self._by_source(reference)
        combined = [widened(sampled, others) for sampled, *others in zip(*sources.values(), strict=True)]
        return _named(CHANGES, combined, _CHANGE_BOUNDS)

    def changes_by_source(self, reference: "Scores") -> dict[str, dict[str, Estimate]]:
        """The same changes, with the range that each source of uncertainty gives alone."""
        sources = self._by_source(reference)
        return {source: _named(CHANGES, ranges, _CHANGE_BOUNDS) for source, ranges in sources.items()}

    def _by_source(self, reference: "Scores") -> dict[str, list[Estimate]]:
        change = self.figures - reference.figures
        days = zip(self.without_each_day, reference.without_each_day, strict=True)
        windows = self.without_each_window - reference.without_each_window
        sources = {DAYS: _sampled(change, [ours - theirs for ours, theirs in days], windows)}
        reached: dict[str, list[Floats]] = {}
        for variant, figures in self.varied.items():
            reached.setdefault(variant.uncertain_input, [change]).append(figures - reference.varied[variant])
        for name, values in reached.items():
            ends = np.column_stack([change, np.min(values, axis=0), np.max(values, axis=0)])
            sources[name] = [Estimate(*row) for row in ends.tolist()]
        return sources


Scorecard: TypeAlias = dict[str, Scores]
"""A policy's scores by priority group, `ALL` among them."""
Varied: TypeAlias = dict[str, dict[Variant, Floats]]
"""A policy's figures by priority group and variation."""


def _sampled(values: Floats, days: Iterable[Floats], windows: Floats) -> list[Estimate]:
    """The days of a window share a training, so windows are the independent units.

    A few windows can agree by luck, so the interval is never narrower than their days alone would make it.
    """
    within = np.sqrt(sum(jackknife_half_width(window) ** 2 for window in days))
    half = np.fmax(within, jackknife_half_width(windows))
    return [Estimate(*row) for row in np.column_stack([values, values - half, values + half]).tolist()]


def _named(
    names: Sequence[str], estimates: Sequence[Estimate], bounds: Sequence[tuple[float, float]]
) -> dict[str, Estimate]:
    return {name: one.clipped(*ends) for name, one, ends in zip(names, estimates, bounds, strict=True)}


def scorecard(calls: pd.DataFrame, varied: Varied) -> Scorecard:
    """Score calls with `response_s`, `is_on_time`, `day`, `replication` and `priority_group`."""
    replications = calls["replication"].nunique()
    return {group: _score(own, replications, varied.get(group, {})) for group, own in _groups(calls).items()}


def figures_by_group(calls: pd.DataFrame) -> dict[str, Floats]:
    """The `FIGURES` of each priority group, with no intervals."""
    return {
        group: _figures(own["response_s"].to_numpy(), own["is_on_time"].to_numpy())
        for group, own in _groups(calls).items()
    }


def _groups(calls: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return dict(iter(calls.groupby("priority_group", observed=True))) | {ALL: calls}


def _score(calls: pd.DataFrame, replications: int, varied: Mapping[Variant, Floats]) -> Scores:
    response_s, is_on_time, day = (calls[name].to_numpy() for name in ("response_s", "is_on_time", "day"))
    days = np.unique(day)
    kept = [day != left_out for left_out in days] if len(days) > 1 else []
    without_each = np.reshape(
        [_figures(response_s[rows], is_on_time[rows]) for rows in kept], (-1, len(FIGURES))
    )
    histogram = Histogram(*np.unique(response_s.round(), return_counts=True))
    return Scores(
        len(calls) // replications, _figures(response_s, is_on_time), (without_each,), histogram, varied
    )


def _figures(response_s: Floats, is_on_time: Floats) -> Floats:
    return np.array([response_s.mean(), np.quantile(response_s, 0.9), is_on_time.mean()])


def objective_s(card: Scorecard, objective: str, weights: Mapping[str, float], target_s: float) -> float:
    """The weighted mean cost of a call, as training counts it. Being late costs a whole target."""
    groups = [group for group in card if group != ALL] if weights else [ALL]
    mean_s, _, on_time = np.average(
        [card[group].figures for group in groups],
        axis=0,
        weights=[card[group].calls * weights.get(group, 1) for group in groups],
    )
    return float(mean_s if objective == "mean_response" else (1 - on_time) * target_s)


def pooled(windows: Sequence[Scorecard]) -> Scorecard:
    """One scorecard for the calls of all the windows."""
    groups = dict.fromkeys(group for card in windows for group in card)
    return {group: _pooled([card[group] for card in windows if group in card]) for group in groups}


def _pooled(windows: Sequence[Scores]) -> Scores:
    calls = sum(window.calls for window in windows)
    shares = [(window.calls / calls, window) for window in windows]
    figures = _pooled_figures(windows)
    others = [[*windows[:at], *windows[at + 1 :]] for at in range(len(windows))] if len(windows) > 1 else []
    # An input is taken to be wrong in the same way in every window, so its error does not average out.
    varied = {
        variant: figures
        + sum(share * (own.varied.get(variant, own.figures) - own.figures) for share, own in shares)
        for variant in dict.fromkeys(variant for window in windows for variant in window.varied)
    }
    days = tuple(share * part for share, own in shares for part in own.without_each_day)
    without_each = np.reshape([_pooled_figures(rest) for rest in others], (-1, len(FIGURES)))
    return Scores(calls, figures, days, _joined(windows), varied, without_each)


def _joined(windows: Sequence[Scores]) -> Histogram:
    return Histogram(*map(np.concatenate, zip(*(window.histogram for window in windows), strict=True)))


def _pooled_figures(windows: Sequence[Scores]) -> Floats:
    figures = np.average([own.figures for own in windows], axis=0, weights=[own.calls for own in windows])
    response_s, calls = _joined(windows)
    figures[FIGURES.index("p90_response_s")] = np.quantile(
        response_s, 0.9, weights=calls, method="inverted_cdf"
    )
    return np.asarray(figures)
