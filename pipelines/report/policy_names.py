"""What each policy is called in the report, and what it does. One that is not listed keeps its own name."""

import pandas as pd

from models.references import AS_RECORDED, BEST_BASELINE, BEST_SIMPLE, CURRENT_PLAN
from pipelines.report.wording import plain

REFERENCE_NAMES = {
    AS_RECORDED: "today's practice",
    CURRENT_PLAN: "the current plan",
    BEST_SIMPLE: "the strongest simple method",
    BEST_BASELINE: "the best standard method",
}

_POLICIES = {
    "as_recorded": (
        "Today's practice",
        "posts each free ambulance as nearly as the records show is done today",
    ),
    "current_plan": ("Current plan", "sends each free ambulance back to the station where it is based today"),
    "random": ("Random station", "sends each free ambulance to a station drawn by lot"),
    "nearest_station": ("Nearest station", "sends each free ambulance to the station nearest to it"),
    "least_ambulances": ("Emptiest station", "sends each free ambulance to the station that has fewest"),
    "mclp": (
        "Fixed coverage plan",
        "gives each ambulance a home station, chosen to put the most calls within reach",
    ),
    "mexclp": (
        "Fixed backup plan",
        "gives each ambulance a home station, chosen to keep calls within reach when some are busy",
    ),
    "ertm": (
        "Fixed shortest-drive plan",
        "gives each ambulance a home station, chosen to keep the average drive to a call short",
    ),
    "dmexclp": ("Live coverage", "sends each free ambulance where it brings the most calls within reach"),
    "dmexclp_tuned": (
        "Tuned live coverage",
        "sends each free ambulance where it brings the most calls within a reach tuned to this region",
    ),
    "vacancy_plan": (
        "Vacant-post plan",
        "sends each free ambulance to the nearest vacant post of a fixed plan",
    ),
    "vacancy_plan_tuned": (
        "Tuned vacant-post plan",
        "sends each free ambulance to the nearest vacant post of a fixed plan improved by simulation",
    ),
    "compliance_table_tuned": (
        "Tuned compliance table",
        "follows a printed table, improved by simulation, of the stations to fill for each number of "
        "free ambulances",
    ),
    "compliance_table": (
        "Compliance table",
        "follows a printed table of the stations to fill for each number of free ambulances",
    ),
    "priority_list": (
        "Priority list",
        "sends each free ambulance to the first gap on a ranked list of posts",
    ),
    "score_network": (
        "Score network",
        "sends each free ambulance to the station that a neural network trained on past calls rates highest",
    ),
    "gain_rule": (
        "Gain rule",
        "sends each free ambulance to the station where it most shortens the expected wait for the next "
        "calls, allowing for the drive there",
    ),
    "gain_network": (
        "Gain network",
        "sends each free ambulance to the station where it most shortens the expected wait for the next "
        "calls, allowing for the drive there, with corrections learned from past calls",
    ),
}


def policy_name(policy: str) -> str:
    return _POLICIES[policy][0] if policy in _POLICIES else plain(policy)


def reference_words(comparison: pd.Series) -> str:
    """Such as 'the strongest simple method (Compliance table)'."""
    words, policy = REFERENCE_NAMES[comparison["reference"]], comparison["reference_policy"]
    return words if policy == comparison["reference"] else f"{words} ({policy_name(policy)})"


def policy_action(policy: str) -> str:
    """Follows 'It'."""
    return _POLICIES[policy][1] if policy in _POLICIES else "chooses a station for each free ambulance"
