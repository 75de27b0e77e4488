"""The study `scenarios`: each scenario compared with the service as it is.

Replays are summed by day, so that two can be paired even where their calls differ.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats, Ints
from ems_features.errors import InputError
from ems_features.progress import Progress
from models.evaluation.replay import Trial
from models.intervals import Estimate, estimate
from models.studies.rows import Row, run_cases
from models.studies.what_ifs.adapting import AdaptablePolicies
from models.studies.what_ifs.settings import AS_IS, Scenario
from models.studies.what_ifs.variants import BaseService, make_variant


class DailyTotals(NamedTuple):
    """Each field is [test day], and a mean over the replications."""

    calls: Floats
    on_time: Floats
    timed_calls: Floats
    """Those that have a response time."""
    response_s: Floats
    """Their sum."""

    @classmethod
    def of(cls, replay: pd.DataFrame, trial: Trial) -> "DailyTotals":
        """Sum a replay's `is_on_time` and `response_s` by its `day`."""

        def total(values: pd.Series | None) -> Floats:
            return np.bincount(replay["day"], values, len(trial.day_edges_s) - 1) / trial.replications

        response_s = replay["response_s"]
        return cls(*map(total, (None, replay["is_on_time"], response_s.notna(), response_s.fillna(0))))

    def mean_response_s(self, days: Ints) -> float:
        """The mean response over those days, of the calls that have one."""
        return float(self.response_s[days].sum() / self.timed_calls[days].sum())

    def on_time_share(self, days: Ints) -> float:
        """The share of those days' calls that were on time."""
        return float(self.on_time[days].sum() / self.calls[days].sum())

    def late_per_day(self, days: Ints) -> float:
        """The mean number of late calls a day, over those days."""
        return float((self.calls - self.on_time)[days].mean())

    def estimate(self, statistic: Callable[[Ints], float]) -> Estimate:
        """The jackknife estimate of a statistic, which is given the numbers of some days that had calls."""
        days = np.flatnonzero(self.calls)
        with np.errstate(invalid="ignore"):
            return estimate(days.astype(float), days, lambda kept: statistic(kept.astype(np.int64)))

    def levels(self) -> dict[str, Estimate]:
        """The mean response and the share on time, with intervals over the days."""
        return {
            "mean_response_s": self.estimate(self.mean_response_s).clipped(0),
            "on_time_share": self.estimate(self.on_time_share).clipped(0, 1),
        }

    def changes(self, reference: "DailyTotals") -> dict[str, Estimate]:
        """The changes from a reference in response, share on time and late calls, paired by day."""

        def change(figure: Callable[[DailyTotals, Ints], float]) -> Estimate:
            either = self._replace(calls=self.calls + reference.calls)
            return either.estimate(lambda days: figure(self, days) - figure(reference, days))

        return {
            "mean_response_change_s": change(DailyTotals.mean_response_s),
            "on_time_share_change": change(DailyTotals.on_time_share).clipped(-1, 1),
            "late_per_day_change": change(DailyTotals.late_per_day),
        }


class ScenarioResult(NamedTuple):
    """What is kept of a variant, whose world is large."""

    fleet_size: int
    is_cut_off: Bools
    consequences: list[str]
    replays: dict[str, pd.DataFrame]
    """By policy."""


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put the scenario's name in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In scenarios.{name}: {error}") from None


def play(
    service: BaseService, scenario: Scenario, learned: AdaptablePolicies, policies: Sequence[str]
) -> ScenarioResult:
    """Replay the test days of one scenario under each policy. Raises `InputError` if no call is left."""
    variant = make_variant(service, scenario)
    is_timed = [~variant.is_cut_off[calls["site"][calls["is_scored"]]] for calls in variant.trial.draws]
    if not len(variant.training.world.received_s) or not np.concatenate(is_timed).any():
        raise InputError("no call is left to answer. Close fewer roads, or raise demand_change.")
    replays = {policy: variant.replay(learned, policy) for policy in policies}
    return ScenarioResult(variant.fleet_size, variant.is_cut_off, variant.consequences, replays)


def compare_scenarios(
    service: BaseService,
    scenarios: Mapping[str, Scenario],
    learned: AdaptablePolicies,
    policies: Sequence[str],
    progress: Progress,
) -> list[Row]:
    """A row for each scenario and policy, the reference's first."""
    scenarios, trial = {AS_IS: Scenario(), **scenarios}, service.trial

    def play_named(name: str, _: Progress) -> ScenarioResult:
        with blaming(name):
            return play(service, scenarios[name], learned, policies)

    played, rows = run_cases(scenarios, play_named, progress), []
    as_is, test_sites = played[AS_IS], trial.world.sites_between(*trial.day_edges_s[[0, -1]])
    for name, own in played.items():
        for policy in policies:
            days, usual = DailyTotals.of(own.replays[policy], trial), as_is.replays[policy]
            # Unless the reference leaves out the same places, losing remote calls looks like a gain.
            usual = usual.assign(response_s=usual["response_s"].mask(own.is_cut_off[usual["site"]]))
            labels = {
                "scenario": name,
                "policy": policy,
                "fleet_size": own.fleet_size,
                "is_reference": name == AS_IS,
                "changes": "; ".join(_changes(scenarios[name], own, as_is.fleet_size)) or "no change",
                "calls_per_day": days.calls.mean(),
                "cut_off_calls": int(own.is_cut_off[test_sites].sum()),
            }
            rows.append(labels | days.levels() | days.changes(DailyTotals.of(usual, trial)))
    return rows


def usual_scenarios(service: BaseService) -> dict[str, Scenario]:
    """The default scenarios, for a config that names none: the common questions that fit this service."""
    world, size = service.trial.world, service.deployment.size
    scenarios = {"demand_up": Scenario(demand_change=0.1)}
    if world.has_hospitals:
        scenarios["slow_handover"] = Scenario(extra_handover_s=600)
    busiest, room = int(service.training.station_demand.argmax()), world.fleet.capacity
    if room.sum() - room[busiest] >= max(size, len(world.fleet.roster.homes) if world.fleet.roster else 0):
        scenarios["busiest_closed"] = Scenario(close_stations=(world.station_ids[busiest],))
    if not world.fleet.roster and size < room.sum():
        scenarios["one_unit_more"] = Scenario(extra_units=1)
    if not world.fleet.roster and size > 1:
        scenarios["one_unit_fewer"] = Scenario(extra_units=-1)
    return scenarios


def _changes(scenario: Scenario, played: ScenarioResult, usual_size: int) -> Iterator[str]:
    yield from played.consequences
    for new in scenario.open_stations:
        yield f"{new.name} opened"
    if share := scenario.demand_change:
        yield f"{abs(share) * 100:g}% {'more' if share > 0 else 'fewer'} calls"
    if extra_s := scenario.extra_handover_s:
        yield f"handovers {abs(extra_s) / 60:.3g} min {'longer' if extra_s > 0 else 'shorter'}"
    if scenario.shifts or scenario.current_plan:
        yield "another roster" if scenario.shifts else "another plan"
    if played.fleet_size != usual_size:
        yield f"a fleet of {played.fleet_size} in place of {usual_size}"
