"""The experiments of Tluli's chapter 7: the methods, the factors, and the volume of calls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.progress import Progress
from models.critical_care.learner import Agent, Design, train
from models.critical_care.settings import FACTORS, CriticalCareSettings, Factor
from models.critical_care.volume import ScaledTrial
from models.evaluation import Trial, compare
from models.intervals import UNKNOWN
from models.policies.fitting import fit_policies
from models.policies.method import Fit
from models.policies.registry import METHODS
from models.policies.training import Training
from models.simulator.policy import Policy
from models.studies.robustness import hourly_rows
from models.studies.rows import Row, result_row

BASELINES = tuple(name for name, method in METHODS.items() if method.is_baseline)
NETWORK, RULE, MOVING_RULE, RECORDED = "score_network", "gain_rule", "gain_rule_move_up", "recorded"
DESIGNS = {NETWORK: Design(), "score_network_plain": Design(with_saving=False, rescores=False)}

Replay: TypeAlias = Callable[[Trial], pd.DataFrame]


class Entrant(NamedTuple):
    method: str
    fleet_size: int
    factors: str = "none"


class Findings(NamedTuple):
    rows: list[Row]
    hours: list[Row]
    fits: dict[Entrant, Fit]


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
) -> Findings:
    """Both `training` and `trial` hold the cars' world. `recorded_s` is [site], NaN where there is none."""
    sizes, smallest = training.fleet_sizes, min(training.fleet_sizes)
    methods = _fit_rules(training, progress)
    for size in sizes:
        for name, design in DESIGNS.items():
            methods |= _fit_network(training, name, size, design, settings, progress)
    ablated: dict[Entrant, _Fitted] = {}
    for factors in factor_sets(settings):
        ablated |= _fit_network(training, NETWORK, smallest, Design(factors), settings, progress)

    fitted, trials = methods | ablated, {1.0: trial}
    for scale in sorted(set(settings.call_scales) - {1.0}):
        trials[scale] = ScaledTrial(trial.world, trial.day_edges_s, trial.replications, trial.seed, scale)
    cases = [(entrant, 1.0) for entrant in fitted]
    cases += [(one, scale) for scale in list(trials)[1:] for one in methods if one.fleet_size == smallest]
    replays: dict[tuple[int, float], dict[Entrant, pd.DataFrame]] = {}
    report = progress("Replaying the test days")
    for done, (entrant, scale) in enumerate(cases, start=1):
        replays.setdefault((entrant.fleet_size, scale), {})[entrant] = fitted[entrant].replay(trials[scale])
        report(done, len(cases))

    rows, hours = [], []
    for (size, scale), rivals in replays.items():
        best = min((Entrant(name, size) for name in BASELINES), key=lambda one: _mean_s(rivals[one]))
        whole = Entrant(NETWORK, size, "+".join(FACTORS))
        for entrant in sorted(rivals, key=lambda one: (one in ablated, _mean_s(rivals[one]))):
            experiment = "factors" if entrant in ablated else "methods" if scale == 1 else "volume"
            reference = whole if entrant in ablated else best
            rows.append(_row(rivals, entrant, reference) | {"experiment": experiment, "call_scale": scale})
        if scale == 1:
            rows += _recorded_rows(rivals, best, recorded_s, trial)
            for one in (whole, Entrant(MOVING_RULE, size), best):
                hours += [row | one._asdict() for row in hourly_rows(rivals[one], trial)]
    return Findings(rows, hours, {entrant: one.fit for entrant, one in fitted.items()})


def factor_sets(settings: CriticalCareSettings) -> list[tuple[Factor, ...]]:
    counts = {"none": (), "each_left_out": (3,), "every_subset": (3, 2, 1)}[settings.ablation]
    return [factors for count in counts for factors in combinations(FACTORS, count)]


def _fit_rules(training: Training, progress: Callable[[str], Progress]) -> dict[Entrant, _Fitted]:
    """The network moves idle cars, so `gain_rule` is also tuned and run with move-ups."""
    rules = training.world.rules.model_copy(update={"move_up": True})
    moving = replace(training, world=replace(training.world, rules=rules))

    def replay_moving(policy: Policy, trial: Trial) -> pd.DataFrame:
        return replace(trial, world=replace(trial.world, rules=rules)).run(policy)

    fitted = {}
    for (name, size), fit in fit_policies(training, [*BASELINES, RULE], progress).items():
        policy = METHODS[name].build(training, size, fit.parameters)
        fitted[Entrant(name, size)] = _Fitted(fit, partial(Trial.run, policy=policy))
    for size, fit in METHODS[RULE].fit(moving, progress(MOVING_RULE)).items():
        policy = METHODS[RULE].build(moving, size, fit.parameters)
        fitted[Entrant(MOVING_RULE, size)] = _Fitted(fit, partial(replay_moving, policy))
    return fitted


def _fit_network(
    training: Training,
    name: str,
    size: int,
    design: Design,
    settings: CriticalCareSettings,
    progress: Callable[[str], Progress],
) -> dict[Entrant, _Fitted]:
    entrant = Entrant(name, size, "+".join(design.factors))
    seeing = "" if design.factors == FACTORS else f", {entrant.factors}"
    fit = train(training, size, settings, design, progress(f"{name}, {size} cars{seeing}"))
    agent = Agent.untrained(training, size, settings, design).load(fit.parameters)
    return {entrant: _Fitted(fit, lambda trial: trial.test_calls(agent.play(trial.world, trial.draws)))}


def _mean_s(calls: pd.DataFrame) -> float:
    return float(calls["response_s"].mean())


def _row(rivals: Mapping[Entrant, pd.DataFrame], entrant: Entrant, reference: Entrant) -> Row:
    calls, reference_s = rivals[entrant], _mean_s(rivals[reference])
    at_random = rivals[Entrant("random", entrant.fleet_size)]
    return result_row(calls, rivals[reference], **entrant._asdict()) | {
        "reference": reference.method,
        "calls": round(len(calls) / calls["replication"].nunique()),
        "mean_response_change_share": _mean_s(calls) / reference_s - 1 if reference_s else np.nan,
        "change_from_random_s": compare(calls, at_random)["mean_response_change_s"],
    }


def _recorded_rows(
    rivals: Mapping[Entrant, pd.DataFrame], best: Entrant, recorded_s: Floats, trial: Trial
) -> list[Row]:
    """Paired with the cars on the calls that have a record; no row if none has."""
    has_record = ~np.isnan(recorded_s[rivals[best]["site"]])
    if not has_record.any():
        return []
    known = {entrant: calls[has_record] for entrant, calls in rivals.items()}
    sites, entrant = known[best]["site"], Entrant(RECORDED, best.fleet_size)
    response_s = recorded_s[sites]
    known[entrant] = known[best].assign(
        response_s=response_s, is_on_time=response_s <= trial.world.target_s[sites]
    )
    unrecorded = {"moves_per_call": UNKNOWN, "driven_per_call_km": np.nan}
    return [_row(known, entrant, best) | unrecorded | {"experiment": "methods", "call_scale": 1.0}]
