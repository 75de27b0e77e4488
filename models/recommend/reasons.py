"""What each policy's figures mean."""

from models.policies import (
    as_recorded,
    dmexclp,
    gain_network,
    gain_rule,
    home_stations,
    posts,
    score_network,
    simple,
)
from models.simulator.policy import Policy

_SCORES: dict[object, str] = {
    simple.by_drive: "minus the drive in seconds",
    simple.by_fewest_units: "minus the units at or heading for the station",
    home_stations.by_home: "1 for the unit's home station",
    as_recorded.by_preference: "how well the station fits where units have waited, by the records",
    posts.by_vacancy: "1 where a station has fewer units than the plan gives it, for the number on duty",
    dmexclp.by_added_coverage: "the rise in the expected share of calls that have a unit within reach",
    posts.by_missing_post: "1 where the policy's list wants a unit next, for the number now available",
    score_network.by_network: "the network's preference, which has no unit; only its order counts",
    gain_rule.by_gain: "the logarithm of the gain, less a charge for the drive",
    gain_network.by_corrected_gain: "the gain's logarithm less a charge for the drive, times 10, plus a "
    "learned correction",
}
_GAINS = {
    "mean_response": "the seconds of response that a unit there is expected to save, per call in the region "
    "at its usual demand",
    "on_time_share": "the rise in the share of calls on time that a unit there is expected to bring, times "
    "the target in seconds, at the region's usual demand",
}


def score_meaning(policy: Policy) -> str:
    return _SCORES.get(policy.score, "the policy's preference; the highest wins")


def gain_meaning(policy: Policy, objective: str) -> str | None:
    return _GAINS[objective] if _gain_rule(policy) else None


def gains_s(policy: Policy) -> list[float] | None:
    """By station, as the policy's last kernel left them."""
    rule = _gain_rule(policy)
    return rule.work.gain.tolist() if rule else None


def move_worth_s(policy: Policy, origin: int, station: int) -> tuple[float, float] | tuple[None, None]:
    """The gain of the unit just chosen for a move at its old station and at its new, before the drive."""
    if not (rule := _gain_rule(policy)):
        return None, None
    gain, busy = rule.work.gain, rule.knobs.busy_fraction
    return gain[origin] / busy, gain[station] + (1 / busy - 1) * rule.work.shared[origin, station]


def move_reason(policy: Policy, staying_s: float | None, moving_s: float | None) -> str:
    if staying_s is not None:
        return f"Its gain is {moving_s:.1f} s there and {staying_s:.1f} s where it is posted now."
    if policy.move_up is posts.move_to_comply:
        return "The compliance table wants one more unit there, and this is the nearest that it can spare."
    return "The policy prefers it there."


def needs_home(policy: Policy) -> bool:
    return policy.score is home_stations.by_home


def _gain_rule(policy: Policy) -> gain_rule.Rule | None:
    parameters = policy.parameters
    rule = parameters.rule if isinstance(parameters, gain_network.Scorer) else parameters
    return rule if isinstance(rule, gain_rule.Rule) else None
