"""The experiments of Tluli's chapter 7: the methods, the factors, and the volume of calls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Records
from ems_features.local_time import DAY_S
from ems_features.progress import Progress
from models.evaluation.replay import Trial, compare
from models.intervals import UNKNOWN
from models.policies.fitting import fit_policies
from models.policies.method import Fit
from models.policies.registry import METHODS
from models.policies.training import Training
from models.simulator.draws import draw_calls
from models.simulator.policy import Policy
from models.studies.critical_care.learner import Agent, Design, train
from models.studies.critical_care.settings import FACTORS, CriticalCareSettings, Factor
from models.studies.redeployment.robustness import hourly_rows
from models.studies.rows import Row, result_row

BASELINES = tuple(name for name, method in METHODS.items() if method.is_baseline)
NETWORK, RULE, MOVING_RULE, RECORDED = "score_network", "gain_rule", "gain_rule_move_up", "recorded"
DESIGNS = {NETWORK: Design(), "score_network_plain": Design(with_saving=False, rescores=False)}

Replay: TypeAlias = Callable[[Trial], pd.DataFrame]


@dataclass(frozen=True)
class ScaledTrial(Trial):
    """The test days at `scale` times their volume of calls, with all durations drawn anew.

    Below 1, calls are dropped at random. Above it, training calls are added at their own time of day. The
    forecast stays as it was, so no policy is told of the change. The what-ifs' `ScaledDemandTrial` differs:
    it keeps the draws of the calls that stay.
    """

    scale: float

    @cached_property
    def draws(self) -> list[Records]:
        """The calls of each replication, thinned or topped up."""
        streams = np.random.default_rng([self.seed, *b"volume"]).spawn(self.replications)
        return [self._draw(rng) for rng in streams]

    def _draw(self, rng: np.random.Generator) -> Records:
        world, (start_s, end_s) = self.world, self.day_edges_s[[0, -1]]
        first_s = max(start_s - world.rules.warm_up_s, 0)
        real, tested = world.sites_between(first_s, end_s), world.sites_between(start_s, end_s)
        # One test call always stays, so that there is something to score.
        kept = real[(rng.random(len(real)) < self.scale) | (real == rng.choice(tested))]
        days = np.arange(first_s // DAY_S, end_s // DAY_S + 1)
        added_per_day = max(self.scale - 1, 0) * len(tested) * DAY_S / (end_s - start_s)
        added = rng.choice(world.sites_between(0, start_s), rng.poisson(added_per_day * len(days)))
        added_s = world.received_s[added] % DAY_S + DAY_S * rng.choice(days, len(added))
        is_inside = (added_s >= first_s) & (added_s < end_s)
        received_s = np.r_[world.received_s[kept], added_s[is_inside]]
        calls = draw_calls(world, np.r_[kept, added[is_inside]], rng, received_s)
        calls["is_scored"] = calls["received_s"] >= start_s
        return calls


class StudyArm(NamedTuple):
    """One method at one fleet size, with the factors that its network sees."""

    method: str
    fleet_size: int
    factors: str = "none"


class CriticalCareResults(NamedTuple):
    """The study's rows, overall and by hour, and what each arm learned."""

    rows: list[Row]
    hours: list[Row]
    fits: dict[StudyArm, Fit]


@dataclass(frozen=True)
class _Fitted:
    fit: Fit
    replay: Replay


def run_study(
    training: Training,
    trial: Trial,
    recorded_s: Floats,
    settings: CriticalCareSettings,
    progress: Callable[[str], Progress],
) -> CriticalCareResults:
    """Fit and replay every arm.

    Both `training` and `trial` hold the cars' world. `recorded_s` is the recorded response at each site, or
    NaN.
    """
    sizes, smallest = training.fleet_sizes, min(training.fleet_sizes)
    methods = _fit_rules(training, progress)
    for size in sizes:
        for name, design in DESIGNS.items():
            methods |= _fit_network(training, name, size, design, settings, progress)
    ablated: dict[StudyArm, _Fitted] = {}
    for factors in _factor_sets(settings):
        ablated |= _fit_network(training, NETWORK, smallest, Design(factors), settings, progress)

    fitted, trials = methods | ablated, {1.0: trial}
    for scale in sorted(set(settings.call_scales) - {1.0}):
        trials[scale] = ScaledTrial(trial.world, trial.day_edges_s, trial.replications, trial.seed, scale)
    cases = [(arm, 1.0) for arm in fitted]
    cases += [(one, scale) for scale in list(trials)[1:] for one in methods if one.fleet_size == smallest]
    replays: dict[tuple[int, float], dict[StudyArm, pd.DataFrame]] = {}
    report = progress("Replaying the test days")
    for done, (arm, scale) in enumerate(cases, start=1):
        replays.setdefault((arm.fleet_size, scale), {})[arm] = fitted[arm].replay(trials[scale])
        report(done, len(cases))

    rows, hours = [], []
    for (size, scale), rivals in replays.items():
        best = min((StudyArm(name, size) for name in BASELINES), key=lambda one: _mean_s(rivals[one]))
        whole = StudyArm(NETWORK, size, "+".join(FACTORS))
        for arm in sorted(rivals, key=lambda one: (one in ablated, _mean_s(rivals[one]))):
            experiment = "factors" if arm in ablated else "methods" if scale == 1 else "volume"
            reference = whole if arm in ablated else best
            rows.append(_row(rivals, arm, reference) | {"experiment": experiment, "call_scale": scale})
        if scale == 1:
            rows += _recorded_rows(rivals, best, recorded_s, trial)
            for one in (whole, StudyArm(MOVING_RULE, size), best):
                hours += [row | one._asdict() for row in hourly_rows(rivals[one], trial)]
    return CriticalCareResults(rows, hours, {arm: one.fit for arm, one in fitted.items()})


def _factor_sets(settings: CriticalCareSettings) -> list[tuple[Factor, ...]]:
    counts = {"none": (), "each_left_out": (3,), "every_subset": (3, 2, 1)}[settings.ablation]
    return [factors for count in counts for factors in combinations(FACTORS, count)]


def _fit_rules(training: Training, progress: Callable[[str], Progress]) -> dict[StudyArm, _Fitted]:
    """The network moves idle cars, so `gain_rule` is also tuned and run with move-ups."""
    moving = replace(training, world=training.world.with_rules(move_up=True))

    def replay_moving(policy: Policy, trial: Trial) -> pd.DataFrame:
        return trial.with_world(rules=moving.world.rules).run(policy)

    fitted = {}
    for (name, size), fit in fit_policies(training, [*BASELINES, RULE], progress).items():
        policy = METHODS[name].build(training, size, fit.parameters)
        fitted[StudyArm(name, size)] = _Fitted(fit, partial(Trial.run, policy=policy))
    for size, fit in METHODS[RULE].fit(moving, progress(MOVING_RULE)).items():
        policy = METHODS[RULE].build(moving, size, fit.parameters)
        fitted[StudyArm(MOVING_RULE, size)] = _Fitted(fit, partial(replay_moving, policy))
    return fitted


def _fit_network(
    training: Training,
    name: str,
    size: int,
    design: Design,
    settings: CriticalCareSettings,
    progress: Callable[[str], Progress],
) -> dict[StudyArm, _Fitted]:
    arm = StudyArm(name, size, "+".join(design.factors))
    seeing = "" if design.factors == FACTORS else f", {arm.factors}"
    fit = train(training, size, settings, design, progress(f"{name}, {size} cars{seeing}"))
    agent = Agent.untrained(training, size, settings, design).load(fit.parameters)
    return {arm: _Fitted(fit, lambda trial: trial.test_calls(agent.play(trial.world, trial.draws)))}


def _mean_s(calls: pd.DataFrame) -> float:
    return float(calls["response_s"].mean())


def _row(rivals: Mapping[StudyArm, pd.DataFrame], arm: StudyArm, reference: StudyArm) -> Row:
    calls, reference_s = rivals[arm], _mean_s(rivals[reference])
    at_random = rivals[StudyArm("random", arm.fleet_size)]
    return result_row(calls, rivals[reference], **arm._asdict()) | {
        "reference": reference.method,
        "calls": round(len(calls) / calls["replication"].nunique()),
        "mean_response_change_share": _mean_s(calls) / reference_s - 1 if reference_s else np.nan,
        "change_from_random_s": compare(calls, at_random)["mean_response_change_s"],
    }


def _recorded_rows(
    rivals: Mapping[StudyArm, pd.DataFrame], best: StudyArm, recorded_s: Floats, trial: Trial
) -> list[Row]:
    """The row of the recorded responses, paired with the cars' on the calls that have one; else no row."""
    has_record = ~np.isnan(recorded_s[rivals[best]["site"]])
    if not has_record.any():
        return []
    known = {arm: calls[has_record] for arm, calls in rivals.items()}
    sites, arm = known[best]["site"], StudyArm(RECORDED, best.fleet_size)
    response_s = recorded_s[sites]
    known[arm] = known[best].assign(
        response_s=response_s, is_on_time=response_s <= trial.world.target_s[sites]
    )
    unrecorded = {"moves_per_call": UNKNOWN, "driven_per_call_km": np.nan}
    return [_row(known, arm, best) | unrecorded | {"experiment": "methods", "call_scale": 1.0}]
