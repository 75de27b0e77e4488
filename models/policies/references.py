"""Which policies a saving is stated against, and which one is recommended. Nothing else decides either."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import pandas as pd

Key: TypeAlias = tuple[str, int]
"""A policy and a fleet size."""

AS_RECORDED = "as_recorded"
CURRENT_PLAN = "current_plan"
TODAYS_POLICIES = (AS_RECORDED, CURRENT_PLAN)
"""The policies that stand for today's practice. A service has at most one of them."""
BEST_SIMPLE = "best_simple"
BEST_BASELINE = "best_baseline"
RECOMMENDED = "recommended"
"""In results pooled over windows, the name for whichever policy was recommended in each."""
RANDOM = "random"

REFERENCE_NAMES = {
    AS_RECORDED: "today's practice",
    CURRENT_PLAN: "the current plan",
    BEST_SIMPLE: "the strongest simple method",
    BEST_BASELINE: "the best standard method",
}
"""Each reference in plain words."""

SIMPLE_KINDS = ("baseline", "simple")


def todays_policy(names: Iterable[str]) -> str | None:
    """The one of these policies that stands for today's practice, if any does."""
    known = set(names)
    return next((name for name in TODAYS_POLICIES if name in known), None)


def references(results: pd.DataFrame, size: int) -> dict[str, Key]:
    """The references that exist for a fleet size, by name, the one for a headline first.

    `results` has the columns of `policy_results`. Today's practice keeps its own fleet size. The others are
    the winners on the test days, which is the hardest test for a policy that was chosen without those days.
    """
    found = {}
    if today := todays_policy(results["policy"]):
        found[today] = (today, int(results.loc[results["policy"] == today, "fleet_size"].iloc[0]))
    fleet = results[results["fleet_size"] == size]
    for reference, rivals, order in (
        (BEST_SIMPLE, fleet[fleet["kind"].isin(SIMPLE_KINDS)], ["objective_s", "mean_response_s"]),
        (BEST_BASELINE, fleet[fleet["kind"] == "baseline"], ["mean_response_s"]),
    ):
        if not rivals.empty:
            found[reference] = (str(rivals.sort_values(order, kind="stable")["policy"].iloc[0]), int(size))
    return found


def training_ranks(objectives_s: Mapping[Key, float]) -> dict[Key, int]:
    """Each policy's place at its fleet size, from its objective on the training days. Rank 1 is recommended.

    A tie goes to today's practice, and then to the earlier policy, which in the registry is the simpler.
    Random posting is no advice, so it comes last.
    """
    order = sorted(
        objectives_s, key=lambda key: (key[0] == RANDOM, objectives_s[key], key[0] not in TODAYS_POLICIES)
    )
    return {key: [other for other in order if other[1] == key[1]].index(key) + 1 for key in objectives_s}
